package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// foundFrozen says whether a call was seen to find its receiver frozen, if the
// sender's read can tell.
func (e *engine) foundFrozen(s *send) (frozen, known bool) {
	o, t := s.op, s.run.Value.transaction
	if t.Reply || !e.knowsExit(o) || s != o.sends[len(o.sends)-1] {
		return false, false
	}
	if t.Oneway() {
		frozen = o.returns(binder.BRTransactionPendingFrozen)
		return frozen, frozen || e.has(driver.PendingFrozen) && o.returns(binder.BRTransactionComplete)
	}
	frozen = o.returns(binder.BRFrozenReply)
	return frozen, frozen || e.wasAccepted(s) || e.knowsReceiver(s)
}

// freezers lists the BINDER_FREEZE ioctls that are under way.
func (e *engine) freezers() (found []*op) {
	for _, o := range e.active.Items() {
		if o.deferred == nil && o.call.Request == binder.IoctlFreeze {
			found = append(found, o)
		}
	}
	return found
}

// stuckFreezer returns a freeze that is known to fail, but finds nothing to fail for.
func (e *engine) stuckFreezer() *op {
	for _, o := range e.freezers() {
		if o.next() == driver.StepFreezeCheck && e.knowsExit(o) && o.exit.Errno != 0 && !o.call.Freezing().Busy() {
			return o
		}
	}
	return nil
}

// arrangeFrozen brings forward the freeze or thaw that a call was seen to meet,
// and reports whether the call would now meet it.
func (e *engine) arrangeFrozen(s *send) bool {
	if s == nil {
		return true
	}
	for _, freezer := range e.freezers() {
		frozen, known := e.foundFrozen(s)
		target := s.run.Value.transaction.To
		if !known || freezer.frozenPID() != target.PID {
			continue
		}
		e.advance(freezer, func() bool { return target.Frozen() == frozen })
		// The check is made while it comes out as it did. The target may not stay
		// busy for a freeze that failed, and a oneway call would make it so.
		if frozen && e.knowsExit(freezer) && target.Busy() == (freezer.exit.Errno != 0) && (target.Busy() || s.run.Value.transaction.Oneway()) {
			e.advance(freezer, func() bool { return freezer.next() != driver.StepFreezeCheck })
		}
	}
	// With no freezer about, looking ahead is worth it only for a frozen target.
	target := s.run.Value.transaction.To
	if !target.Frozen() && len(e.active.Items()) < 2 {
		return true
	}
	frozen, known := e.foundFrozen(s)
	return !known || frozen == target.Frozen()
}

// settleSends runs the calls that were seen to find a process as it is now,
// before a step that may change that.
func (e *engine) settleSends(freezer *op) {
	target := freezer.call.Freezing()
	for _, o := range slices.Clone(e.active.Items()) {
		if o.deferred != nil || o.stepping || o.sending() == nil || o.call.Sending().To != target {
			continue
		}
		s := o.sending()
		if frozen, known := e.foundFrozen(s); known && frozen == target.Frozen() {
			// A call that outlasted a freeze that succeeded came after the thaw.
			if !frozen && e.knowsExit(freezer) && freezer.exit.Errno == 0 && s.receivedAt() > freezer.exitAt {
				continue
			}
			e.advance(o, func() bool { return s.run.Value.placed })
		}
	}
}

// arrangeFreeze has the target's calls drain or not, as they were seen to, and
// reports whether they have. How long the freeze waited is an input.
func (e *engine) arrangeFreeze(o *op) bool {
	if !e.knowsExit(o) {
		return false
	}
	target, failed := o.call.Freezing(), o.exit.Errno != 0
	fits := func() bool { return target.Busy() == failed }
	for _, t := range target.Threads() {
		if reader := opOf(t); reader != nil && !failed && !fits() && reader.run.Value.written && e.knowsExit(reader) && reader.received != nil && reader.received.state().placed {
			e.advance(reader, func() bool { return reader.next() == driver.StepSpawn })
		}
	}
	if !fits() && !e.bringAbout(fits) {
		return false
	}
	if o.interrupted() {
		o.call.Interrupt()
	} else if failed {
		o.call.Expire()
	}
	return true
}

// frozenPID is the subject of a BINDER_FREEZE, or 0 for any other ioctl.
func (o *op) frozenPID() binder.PID {
	if o.enter == nil || o.enter.Request != binder.IoctlFreeze {
		return 0
	}
	return o.subjectPID()
}

// subjectPID is the first field of either of the freezer's ioctls.
func (o *op) subjectPID() binder.PID {
	if o.enter == nil || len(o.enter.Arg) < 4 {
		return 0
	}
	return binder.PID(le.Uint32(o.enter.Arg))
}
