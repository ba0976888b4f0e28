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
	// waiting says that the goroutine is owed a value on done, which comes when
	// its call is over.
	waiting bool
	done    chan struct{}
	spare   bool
}

func (t *thread) WriteRead(write, read []byte) (written, filled int, err error) {
	io := binder.WriteRead{WriteSize: uint64(len(write)), ReadSize: uint64(len(read))}
	io.WriteBuffer, io.ReadBuffer = t.memory.setStreams(write, read)
	if !t.enter() {
		return 0, 0, binder.EBADF
	}
	if t.device.open.BeginWriteRead(&t.call, &t.caller, &io); !t.run() {
		return 0, 0, binder.EBADF
	}
	counts := t.call.WriteRead()
	return int(counts.WriteConsumed), int(counts.ReadConsumed), t.result()
}

func (t *thread) Ioctl(request binder.Request, arg []byte) error {
	if !t.enter() {
		return binder.EBADF
	}
	if t.device.open.BeginIn(&t.call, &t.caller, t.device.process.kernel.protocol.WireRequest(request), arg); !t.run() {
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

// run sees a call to its end, gives up the lock that enter took, and reports
// false if the device was closed.
func (t *thread) run() bool {
	d := t.device
	k := d.process.kernel
	if t.call.Run() == driver.Done {
		k.unlock()
		return true
	}
	t.waiting = true
	var cancel func()
	if timeout := t.call.Timeout(); timeout != 0 {
		cancel = t.expireAfter(time.Duration(timeout) * time.Millisecond)
	}
	k.unlock()
	if <-t.done; cancel != nil {
		cancel()
	}
	return !d.closed.Load()
}

// enter takes the lock once the process may run, unless the device is closed.
func (t *thread) enter() bool {
	d := t.device
	k := d.process.kernel
	k.mu.Lock()
	for d.process.stopped && !d.closed.Load() {
		k.thawed.Wait()
	}
	if d.closed.Load() {
		k.unlock()
		return false
	}
	return true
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
		if !t.enter() {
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
