//go:build linux && (amd64 || arm64)

package supervisor

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

func (s *supervisor) ioctl(t *thread, d descriptor, n *notification) {
	t.stopPolling()
	p := t.process
	if privileged {
		p.readUID()
	}
	request := binder.Request(n.args[1])
	t.argAt = binder.Address(n.args[2])
	arg := s.fetchArgument(t, request)
	// What a killed thread asked for may be unreadable. It is held to have died
	// just before the call, and not to have erred.
	if t.memory.gone || s.recorder != nil && !s.listener.waiting(t.id) {
		t.releaseOutgoing()
		return
	}
	if s.recorder != nil && (p.described.Name == "" || p.described.UID != p.uid) {
		s.describe(p)
	}
	if t.call == nil {
		t.call = new(driver.Call)
	}
	t.file, t.slept = d.file, false
	t.file.calls++
	t.calls++
	caller := driver.Caller{PID: p.pid, TID: t.tid, UID: p.uid, Memory: &t.memory, Files: t, NonBlocking: d.flags&unix.O_NONBLOCK != 0, Tag: t}
	d.file.open.BeginIn(t.call, &caller, uint32(request), arg)
	s.advance(t)
}

// advance steps a call as far as it goes.
func (s *supervisor) advance(t *thread) {
	if t.file == nil || t.held {
		return
	}
	c := t.call
	for ; c.Status() == driver.Running; c.Step() {
		switch c.Next() {
		case driver.StepResolve:
			cmd, _ := c.Command()
			t.memory.prepareParcel(remote{cmd.Data, cmd.DataSize}, remote{cmd.Offsets, cmd.OffsetsSize})
			if cmd.Handle == 0 && (cmd.Op == binder.BCTransaction || cmd.Op == binder.BCTransactionSG) {
				s.expectManager(t.file.device)
			}
		case driver.StepAllocate:
			if s.faults != nil && s.inject(t) {
				return
			}
		case driver.StepFail:
			// The kernel would have finished the send. Now its caller hears of the death.
			// After a whole snapshot the kill has taken nothing away, so the failure is the call's own.
			if t.memory.gone && !t.memory.snapshotted {
				c.Refuse(driver.CauseTargetDied)
			}
		}
	}
	t.releaseOutgoing()
	if f := t.file; f.closed || f.readable || len(f.pollers)+len(f.epollers) > 0 {
		s.touch(f)
	}
	if c.Status() == driver.Done {
		t.file.calls--
		t.file, s.finished = nil, append(s.finished, t)
		return
	}
	if !t.slept {
		t.slept, t.since, t.due = true, s.ticks, s.ticks+2
		if call := t.calls; c.Timeout() != 0 {
			s.after(time.Duration(c.Timeout())*time.Millisecond, func() {
				if t.file != nil && t.calls == call {
					c.Expire()
				}
			})
		}
	}
}

// interrupt makes a thread's call end soon, if it is in one.
func (s *supervisor) interrupt(t *thread) {
	if t.file != nil {
		t.held = false
		t.call.Interrupt()
		s.runnable = append(s.runnable, t)
	}
}

// abandon ends the call of a thread that is no more.
func (s *supervisor) abandon(t *thread) {
	s.interrupt(t)
	t.stopPolling()
	s.runAll()
}

// The bit of a request that says that the driver writes its argument.
const requestReturns = 1 << 31

func (s *supervisor) answerIoctl(t *thread) {
	// The tid of a thread that was killed while it slept may be another's by now, and after an exec it is at once.
	if t.slept && (s.ticks != t.since || s.threads[t.tid] != t) && !s.listener.waiting(t.id) {
		return
	}
	c := t.call
	errno := unix.Errno(c.Errno())
	if c.Errno() == binder.ERESTARTSYS {
		errno = unix.EINTR
	}
	if c.Request&requestReturns != 0 && (errno == 0 || c.Request == binder.IoctlWriteRead) && !t.memory.flush(t.argAt, c.Arg()) {
		if errno = unix.EFAULT; c.Request == binder.IoctlVersion {
			errno = unix.EINVAL
		}
	}
	s.listener.answer(t.id, errno)
	if c.Request == binder.IoctlThreadExit && s.threads[t.tid] == t {
		delete(s.threads, t.tid)
	}
}
