package emulator

import (
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// thread is a goroutine's part in a device.
type thread struct {
	device *device
	caller driver.Caller
	memory loans
	call   driver.Call
	arg    [48]byte
	// waiting says that the goroutine is owed a value on done, which comes when
	// its call is over.
	waiting bool
	done    chan struct{}
	spare   bool
}

func (t *thread) WriteRead(write, read []byte) (written, filled int, err error) {
	protocol := t.device.process.kernel.protocol
	io := binder.WriteRead{WriteSize: uint64(len(write)), ReadSize: uint64(len(read))}
	io.WriteBuffer, io.ReadBuffer = t.memory.setStreams(write, read)
	if !t.run(binder.IoctlWriteRead, protocol.AppendWriteRead(t.arg[:0], io)) {
		return 0, 0, binder.EBADF
	}
	counts := t.call.WriteRead()
	return int(counts.WriteConsumed), int(counts.ReadConsumed), t.result()
}

func (t *thread) Ioctl(request binder.Request, arg []byte) error {
	if !t.run(request, arg) {
		return binder.EBADF
	}
	copy(arg, t.call.Arg())
	return t.result()
}

func (t *thread) result() error {
	if errno := t.call.Errno(); errno != 0 {
		return errno
	}
	return nil
}

// run makes an ioctl, and reports false if the device was closed.
func (t *thread) run(request binder.Request, arg []byte) bool {
	d := t.device
	k := d.process.kernel
	k.mu.Lock()
	if !t.awaitThaw() {
		k.unlock()
		return false
	}
	d.open.BeginIn(&t.call, &t.caller, k.protocol.WireRequest(request), arg)
	if t.call.Run() == driver.Done {
		k.unlock()
		return true
	}
	t.waiting = true
	if timeout := t.call.Timeout(); timeout != 0 {
		defer t.expireAfter(time.Duration(timeout) * time.Millisecond)()
	}
	k.unlock()
	<-t.done
	return !d.closed.Load()
}

// awaitThaw reports false if the device was closed.
func (t *thread) awaitThaw() bool {
	d := t.device
	for d.process.stopped && !d.closed.Load() {
		d.process.kernel.thawed.Wait()
	}
	return !d.closed.Load()
}

// expireAfter times the present call out, and returns what cancels that.
func (t *thread) expireAfter(timeout time.Duration) (cancel func()) {
	k, cancelled := t.device.process.kernel, false
	timer := time.AfterFunc(timeout, func() {
		k.mu.Lock()
		defer k.unlock()
		if !cancelled && t.waiting {
			t.call.Expire()
		}
	})
	return func() {
		timer.Stop()
		k.mu.Lock()
		defer k.unlock()
		cancelled = true
	}
}

func (t *thread) Poll(cancel <-chan struct{}) (bool, error) {
	d := t.device
	k := d.process.kernel
	for {
		k.mu.Lock()
		if !t.awaitThaw() {
			k.unlock()
			return false, binder.EBADF
		}
		if d.open.Poll(t.caller.TID) {
			k.unlock()
			return true, nil
		}
		if d.pollable == nil {
			d.pollable = make(chan struct{})
		}
		pollable := d.pollable
		k.unlock()
		select {
		case <-pollable:
		case <-cancel:
			return false, nil
		}
	}
}

func (t *thread) Lend(b []byte) binder.Address { return t.memory.lend(b) }

func (t *thread) Reclaim() { t.memory.reclaim() }

func (t *thread) Close() {
	d := t.device
	d.process.kernel.mu.Lock()
	defer d.process.kernel.mu.Unlock()
	if !t.spare {
		t.memory.reclaim()
		t.spare, d.spare = true, append(d.spare, t)
	}
}
