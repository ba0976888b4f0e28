package emulator

import (
	"slices"
	"sync/atomic"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// device is one open.
type device struct {
	process *Process
	open    *driver.Process
	closed  atomic.Bool
	// threads are all that there have been. The spare ones have been closed, and
	// are handed out again as Go's runtime would reuse an OS thread.
	threads, spare []*thread
	// pollable is closed and dropped to wake the threads that poll.
	pollable chan struct{}
}

// mapAddress is where every process has its receive buffer.
const mapAddress = 0xf000_0000

func (d *device) Map(size int) (binder.Address, []byte, error) {
	k := d.process.kernel
	k.mu.Lock()
	defer k.unlock()
	if d.closed.Load() {
		return 0, nil, binder.EBADF
	}
	m := driver.Mapping{Mapping: binder.Mapping{Address: mapAddress, Size: uint64(max(size, 0))}, PID: d.process.pid}
	if d.open.CanMap(m) == 0 {
		m.Store = make([]byte, k.driver.MappedSize(m.Size))
	}
	if errno := d.open.Map(m); errno != 0 {
		return 0, nil, errno
	}
	return mapAddress, m.Store, nil
}

func (d *device) NewThread() (binder.Thread, error) {
	k := d.process.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	if d.closed.Load() {
		return nil, binder.EBADF
	}
	return d.newThread(), nil
}

func (d *device) newThread() *thread {
	if last := len(d.spare) - 1; last >= 0 {
		t := d.spare[last]
		d.spare, t.spare = d.spare[:last], false
		return t
	}
	p := d.process
	tid := p.pid
	if p.hasMain {
		p.kernel.lastPID++
		tid = p.kernel.lastPID
	}
	p.hasMain = true
	t := &thread{device: d, done: make(chan struct{}, 1), memory: newLoans(p.kernel.protocol)}
	t.caller = driver.Caller{PID: p.pid, TID: binder.TID(tid), UID: p.uid, Memory: &t.memory, Files: &p.files, Tag: t}
	d.threads = append(d.threads, t)
	return t
}

func (d *device) Files() binder.Files { return userFiles{&d.process.files} }

func (d *device) Close() error {
	k := d.process.kernel
	k.mu.Lock()
	defer k.unlock()
	d.close()
	return nil
}

// close goes in the order of an exit: threads, mapping, descriptor, file.
func (d *device) close() {
	if d.closed.Swap(true) {
		return
	}
	// Every thread is interrupted before any runs, or one could hand work to the next.
	for _, t := range d.threads {
		if t.waiting {
			t.call.Interrupt()
		}
	}
	for _, t := range d.threads {
		if t.waiting {
			t.call.Run()
			t.waiting = false
			t.done <- struct{}{}
		}
	}
	d.open.Unmap()
	d.open.BeginFlush().Run()
	d.open.BeginRelease().Run()
	d.wakePollers()
	p := d.process
	p.devices = slices.DeleteFunc(p.devices, func(other *device) bool { return other == d })
	p.kernel.thawed.Broadcast()
}

func (d *device) wakePollers() {
	if d.pollable != nil {
		close(d.pollable)
		d.pollable = nil
	}
}
