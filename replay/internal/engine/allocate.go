package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// allocate runs [driver.StepAllocate], unless the receiver's memory has gone.
func (e *engine) allocate(o *op) {
	t, s := o.call.Sending(), o.sending()
	target := openOf(t.To)
	switch {
	case target == nil:
	case e.rust && e.pageRefused(o, s, target):
		o.call.Refuse(driver.CauseNoPage)
		return
	case !e.rust && e.memoryGone(o, s, target):
		o.call.Refuse(driver.CauseUnmapped)
		return
	case s != nil && e.refuseEarly(o, s):
		return
	}
	learns := s != nil && stateOf(target).bufferGap != Verified
	if learns {
		e.learnRoom(o, s, target)
	}
	o.call.Step()
	failure, _ := o.call.Failure()
	if s == nil || target == nil {
		return
	}
	if learns && t.Buffer().Owner() != nil {
		e.learnAddress(s, target)
	}
	e.allocateResized(s, target, failure)
}

// arrangeRefusals has the transactions that were seen to fail look for room
// while there is none. Only an allocation that succeeds leaves a mark.
func (e *engine) arrangeRefusals() {
	failsNow := func(o *op) bool { return e.findsNoRoom(o) && e.mayStep(o) }
	for {
		if i := slices.IndexFunc(e.active.Items(), failsNow); i < 0 || !e.step(e.active.Items()[i], false) {
			return
		}
	}
}

// findsNoRoom says that an op's next step would fail for want of room, and was seen to fail.
func (e *engine) findsNoRoom(o *op) bool {
	if o.deferred != nil || o.next() != driver.StepAllocate || o.sending() == nil {
		return false
	}
	t := o.call.Sending()
	return !t.To.HasRoom(t.Buffer()) && e.refused(o.sending())
}

// memoryGone settles a race that no event shows exactly: an exiting process
// loses its memory a little before the driver unmaps it, and the event for
// that comes a little before its effect.
func (e *engine) memoryGone(o *op, s *send, target *open) bool {
	marked := e.marks.allocator && e.nextBarrier(o).kind == tickAllocated
	switch {
	case s != nil && s.receiver != nil:
		return false
	case s != nil && e.meetsExit(s):
		return true
	case marked && o.timing.covers(e.now), target.state.Value.unmapped && e.findsNoRoom(o):
		return false
	case target.state.Value.unmapped && !marked:
		return e.marks.allocator || s == nil || !e.knowsExit(o) || o.refusedLast(s) || o.call.Sending().Reply
	case s == nil || e.marks.allocator && !o.freesAtOnce(e):
		return false
	case e.knowsReceiver(s) || !e.knowsExit(o) || !o.call.Sending().Reply && (!o.refusedLast(s) || !o.returns(binder.BRDeadReply)):
		return false
	}
	if o.call.Sending().Reply && !o.stoppedAfter(s) {
		return false
	}
	return e.isExiting(target, s) && (!o.call.Sending().Reply || !e.refused(s))
}

// pageRefused is [engine.memoryGone] for the Rust driver, which fails a
// transaction to an exiting process only if it needs a page that is not there.
func (e *engine) pageRefused(o *op, s *send, target *open) bool {
	if s == nil || s.receiver != nil {
		return false
	}
	return e.meetsExit(s) || !o.call.Sending().Reply && e.knowsExit(o) && o.refusedLast(s) && o.returns(binder.BRFailedReply) &&
		!e.findsNoRoom(o) && e.isExiting(target, s)
}

// isExiting says that a process may have lost its memory by the time that a
// transaction needed it. It lasts as long as any of its threads does.
func (e *engine) isExiting(target *open, s *send) bool {
	for target.unmapAt == never && e.lookFurther() {
	}
	needed := s.op.exitAt
	if i := slices.IndexFunc(s.op.barriers, func(b barrier) bool { return b.at > s.at }); i >= 0 {
		needed = s.op.barriers[i].at
	}
	// A capture can end between the last thread's exit and the unmapping.
	p := target.state.Value.process
	cutShort := e.ended && e.end()-needed < 2*nearReach && p != nil && !slices.ContainsFunc(p.Threads(), e.neverReturns)
	return (target.unmapAt != never || cutShort) && target.activeAt < needed
}

// neverReturns says that a thread is in the driver to the end of the capture.
func (e *engine) neverReturns(t *driver.Thread) bool {
	return opOf(t) != nil && !e.knowsExit(opOf(t))
}

// tryExits has each recent transaction to an exiting process find its memory gone.
// Linux 6.1 fails that inside the allocator, where the marks show only a success.
func (e *engine) tryExits(d *difference) bool {
	for p := d.at; p >= max(e.first, min(d.op.enterAt, d.at-farReach)) && !e.exhausted(); p-- {
		s := e.at(p).send
		if s == nil || s.metExit || !e.mayMeetExit(s) {
			continue
		}
		s.metExit = true
		if e.getsPast(d, s.op.enterAt) {
			return true
		}
		s.metExit = false
		e.rewind(s.op.enterAt)
	}
	return false
}

// meetsExit says that a search has had a transaction find its receiver's memory gone.
func (e *engine) meetsExit(s *send) bool {
	return s.metExit || s.op.timing.meetsExit && s.op.timing.covers(e.now) && e.mayMeetExit(s)
}

func (e *engine) mayMeetExit(s *send) bool {
	peer := e.peerOf(s.event)
	return peer != nil && !e.knowsReceiver(s) && !e.wasAccepted(s) && e.isExiting(peer, s)
}

// wasAccepted says that a call's ioctl returned its completion. A reply gets one even if it fails.
func (e *engine) wasAccepted(s *send) bool {
	o := s.op
	return !s.isReply() && e.knowsExit(o) && len(o.sends) == 1 && o.returns(binder.BRTransactionComplete)
}

// freesAtOnce says that the buffer about to be allocated is freed by its sender.
func (o *op) freesAtOnce(e *engine) bool {
	next := int(o.run.Value.barriersPassed)
	for len(o.barriers) < next+2 && o.exit == nil && !o.abandoned && e.lookFurther() {
	}
	if len(o.barriers) < next+2 || o.barriers[next].kind != tickAllocated {
		return len(o.barriers) > next && o.barriers[next].kind == tickWritten
	}
	return o.barriers[next+1].kind == tickFreed
}

// stoppedAfter says that the driver consumed nothing of the write after a send.
func (o *op) stoppedAfter(s *send) bool {
	before, _ := o.engine.protocol.ParseWriteRead(o.enter.Arg)
	after, _ := o.engine.protocol.ParseWriteRead(o.exit.Arg)
	return after.WriteConsumed-before.WriteConsumed == uint64(s.event.Transaction.At)+uint64(len(s.event.Stream))
}
