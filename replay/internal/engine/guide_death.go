package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// A release has no result of its own, so the results of the ioctls beside it date its steps.

// arrangeDeath first runs the ioctls that were seen to find a process alive.
func (e *engine) arrangeDeath(p *driver.Process) {
	for _, o := range slices.Clone(e.active.Items()) {
		if o.deferred != nil {
			continue
		}
		if s := o.sending(); s != nil && o.call.Sending().To == p && e.wasAccepted(s) {
			e.advance(o, func() bool { return s.state().placed })
		} else if o.setsManager() && o.process().Context.Manager() == p && e.knowsExit(o) && o.exit.Errno == binder.EBUSY {
			e.advance(o, func() bool { return o.next() != driver.StepEnter })
		}
	}
}

// arrangeLastCall has a dying thread's call read first, if it came with the caller's pid.
func (e *engine) arrangeLastCall(t *driver.Thread) {
	s := sendOf(t.Stack())
	if s == nil || t.Stack().Caller() != t || !e.knowsReceiver(s) {
		return
	}
	if reader := s.receiver; reader.enterAt <= e.now && e.now <= reader.exitAt && reader.deliveryCommand().SenderPID != 0 {
		e.advance(reader, func() bool { return reader.next() > driver.StepReceive })
	}
}

// arrangeLostCaller has the caller die first, if a call came without its pid.
func (e *engine) arrangeLostCaller(reader *op) (ready bool) {
	t, _ := reader.call.Receiving()
	if t.Caller() == nil || openOf(t.Caller().Process) == nil || openOf(t.Caller().Process).unmapAt >= reader.exitAt || reader.deliveryCommand().SenderPID != 0 {
		return true
	}
	return e.releaseUntil(t.Caller().Process, func() bool { return t.Caller() == nil })
}

// arrangeDeadTarget has the receiver die first, if a call was refused for that reason.
func (e *engine) arrangeDeadTarget(o *op) (ready bool) {
	t, s := o.call.Sending(), o.sending()
	if s == nil || t.Reply || t.To.Dead() || e.knowsReceiver(s) || !o.refusedLast(s) || !o.returns(binder.BRDeadReply) {
		return true
	}
	return t.ToThread != nil && t.ToThread.Dead() || e.releaseUntil(t.To, t.To.Dead)
}

// releaseUntil advances a process's release, if that has been asked for.
func (e *engine) releaseUntil(p *driver.Process, done func() bool) bool {
	for _, o := range e.active.Items() {
		if o.deferred != nil && o.deferred.Kind == binder.KindRelease && o.process() == p {
			return e.advance(o, done)
		}
	}
	return false
}
