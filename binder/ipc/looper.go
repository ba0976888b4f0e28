package ipc

import (
	"context"
	"errors"

	"github.com/bindertrace/bindertrace/binder"
)

// DefaultMaxThreads is libbinder's limit for [Process.StartThreadPool].
const DefaultMaxThreads = 15

// StartThreadPool starts one thread that serves calls, and lets the driver ask
// for up to extra more when all are busy. They end with the process.
func (p *Process) StartThreadPool(extra int) error {
	if err := p.ioctl(binder.IoctlSetMaxThreads, le.AppendUint32(nil, uint32(max(extra, 0)))); err != nil {
		return err
	}
	p.spawnLooper(binder.BCEnterLooper)
	return nil
}

func (p *Process) spawnLooper(how binder.Op) {
	p.loopers.Add(1)
	go func() {
		defer p.loopers.Add(-1)
		if err := p.loop(how); err != nil {
			// The driver and we no longer agree. Callers are better told of a
			// death than left waiting.
			p.Close()
		}
	}()
}

// Serve serves calls on the calling goroutine until the process is closed, and
// then returns nil.
func (p *Process) Serve() error {
	p.loopers.Add(1)
	defer p.loopers.Add(-1)
	return p.loop(binder.BCEnterLooper)
}

func (p *Process) loop(how binder.Op) error {
	t, err := p.enter()
	if err == nil {
		defer t.exitLooper()
		t.queue(&binder.Command{Op: how})
	}
	for err == nil {
		err = t.handleWork()
	}
	if errors.Is(err, ErrClosed) {
		return nil
	}
	return err
}

// handleWork waits for one read's worth of commands and acts on them.
func (t *thread) handleWork() error {
	filled, err := t.writeRead(t.readBuffer[:])
	if err != nil {
		return err
	}
	t.in = t.readBuffer[:filled]
	return t.drain()
}

// exitLooper makes the driver forget the thread, since Go will reuse it.
func (t *thread) exitLooper() {
	t.queue(&binder.Command{Op: binder.BCExitLooper})
	if t.flush() == nil {
		_ = t.device.Ioctl(binder.IoctlThreadExit, make([]byte, 4))
	}
	t.leave()
}

// Poller serves calls on a goroutine that has other things to do as well. Only
// the goroutine that made it may use it.
type Poller struct {
	thread *thread
}

// NewPoller makes the calling goroutine a polling thread until [Poller.Close].
// It should be the process's only thread that serves: another could take the
// work that it was woken for, and leave it blocked.
func (p *Process) NewPoller() (*Poller, error) {
	t, err := p.enter()
	if err != nil {
		return nil, err
	}
	p.loopers.Add(1)
	// Its calls between polls must find the thread, as a handler's do.
	t.beginHandling()
	t.queue(&binder.Command{Op: binder.BCEnterLooper})
	return &Poller{t}, nil
}

// Poll waits until there is work and does it, or returns ctx's error.
func (poller *Poller) Poll(ctx context.Context) error {
	t := poller.thread
	if err := errors.Join(t.drain(), t.flush()); err != nil {
		return err
	}
	switch ready, err := t.device.Poll(ctx.Done()); {
	case err != nil:
		return driverError(binder.IoctlWriteRead, err)
	case !ready:
		return ctx.Err()
	}
	if err := t.handleWork(); err != nil {
		return err
	}
	return t.flush()
}

// Close ends the polling.
func (poller *Poller) Close() {
	if t := poller.thread; t != nil {
		poller.thread = nil
		t.endHandling()
		t.process.loopers.Add(-1)
		t.exitLooper()
	}
}
