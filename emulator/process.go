package emulator

import (
	"encoding/binary"
	"fmt"
	"math"
	"path"
	"slices"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// Process is an emulated process. Its code is whatever goroutines use its devices.
type Process struct {
	kernel *Kernel
	pid    binder.PID
	uid    binder.UID
	label  []byte

	devices []*device
	files   fileTable
	// hasMain says that a thread has been given the pid as its tid.
	hasMain bool
	dead    bool
	// stopped is the cgroup freezer's half of a freeze. The threads in held
	// were woken meanwhile.
	stopped bool
	held    []*thread
}

// NewProcess starts a process. The name is for recordings. Pids count up from 100.
func (k *Kernel) NewProcess(name string, uid binder.UID) *Process {
	k.mu.Lock()
	defer k.unlock()
	return k.newProcess(name, uid)
}

func (k *Kernel) newProcess(name string, uid binder.UID) *Process {
	k.lastPID++
	p := &Process{kernel: k, pid: k.lastPID, uid: uid, label: []byte(driver.DefaultLabel), dead: k.closed}
	p.files.process = p
	if k.closed {
		return p
	}
	k.processes = append(k.processes, p)
	if k.recorder != nil {
		k.recorder.Describe(p.pid, binder.Process{Name: name, UID: uid})
	}
	return p
}

// PID is what those whom the process calls see.
func (p *Process) PID() binder.PID { return p.pid }

// SetSecurityContext sets the label that nodes which ask for one get with the
// process's calls. It is "kernel" at first.
func (p *Process) SetSecurityContext(label string) {
	p.kernel.mu.Lock()
	defer p.kernel.unlock()
	p.label = append([]byte(label), 0)
}

// Open opens a device by its name or path, such as "binder" or "/dev/vndbinder".
// Any name is a device, with a context manager of its own. It fails with
// [binder.ESRCH] once the process is dead.
func (p *Process) Open(name string) (binder.Device, error) {
	p.kernel.mu.Lock()
	defer p.kernel.unlock()
	if p.dead {
		return nil, fmt.Errorf("emulator: open %s: process %d is dead: %w", name, p.pid, binder.ESRCH)
	}
	return p.open(path.Base(name)), nil
}

func (p *Process) open(name string) *device {
	k := p.kernel
	if k.contexts[name] == nil {
		k.contexts[name] = k.driver.NewContext(binder.DeviceID(len(k.contexts)+1), name)
	}
	k.lastOpen++
	d := &device{process: p}
	d.open = k.contexts[name].Open(k.lastOpen, p.pid, d)
	p.devices = append(p.devices, d)
	return d
}

// Kill closes the process's devices and descriptors, as its exit would. By the
// time that it returns, the driver has told everyone who has to know.
func (p *Process) Kill() {
	p.kernel.mu.Lock()
	defer p.kernel.unlock()
	p.kill()
}

func (p *Process) kill() {
	p.dead = true
	for len(p.devices) > 0 {
		p.devices[0].close()
	}
	p.files.closeAll()
	p.kernel.processes = slices.DeleteFunc(p.kernel.processes, func(other *Process) bool { return other == p })
}

// Freeze does what Android does to a cached app. Calls to the process fail with
// BR_FROZEN_REPLY, oneway calls queue, and each of its threads stops at its
// present or next ioctl. Freeze waits up to timeout for the calls that the
// process is serving; if it is still part of any, that is [binder.EAGAIN]. A
// process with no open device is [binder.EINVAL].
func (p *Process) Freeze(timeout time.Duration) error { return p.setFrozen(true, timeout) }

// Thaw undoes [Process.Freeze].
func (p *Process) Thaw() error { return p.setFrozen(false, 0) }

func (p *Process) setFrozen(frozen bool, timeout time.Duration) error {
	k := p.kernel
	k.mu.Lock()
	if len(p.devices) == 0 {
		k.unlock()
		return binder.EINVAL
	}
	if k.freezer == nil {
		k.freezer = k.newProcess("freezer", 1000).open(p.devices[0].open.Context.Name)
	}
	t := k.freezer.newThread()
	k.unlock()
	defer t.Close()

	arg := make([]byte, binder.IoctlFreeze.ArgSize())
	binary.LittleEndian.PutUint32(arg, uint32(p.pid))
	if frozen {
		arg[4] = 1
		binary.LittleEndian.PutUint32(arg[8:], uint32(min(max(timeout.Milliseconds(), 0), math.MaxUint32)))
	}
	err := t.Ioctl(binder.IoctlFreeze, arg)

	k.mu.Lock()
	defer k.unlock()
	if p.stopped = frozen && err == nil; !p.stopped {
		k.runnable, p.held = append(k.runnable, p.held...), nil
		k.thawed.Broadcast()
	}
	return err
}

// Usage counts what the driver holds for a process, on all its devices.
type Usage struct {
	// Nodes are its objects that others may know, and Refs its handles.
	Nodes, Refs int
	// Buffers are transactions that it has not freed, whether read or not.
	Buffers int
	// Files are its open descriptors.
	Files int
}

// Usage is zero for a dead process.
func (p *Process) Usage() Usage {
	p.kernel.mu.Lock()
	defer p.kernel.unlock()
	u := Usage{Files: p.files.count()}
	for _, d := range p.devices {
		u.Nodes += len(d.open.Nodes())
		u.Refs += len(d.open.Refs())
		u.Buffers += len(d.open.Buffers())
	}
	return u
}
