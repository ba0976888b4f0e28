package retrace

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// foundFrozen says whether a call was seen to find its receiver frozen, if the
// sender's read can tell.
func (e *engine) foundFrozen(s *send) (frozen, known bool) {
	o, t := s.op, s.run.Value.transaction
	if t.Reply || t.Oneway() && !e.driver.Profile().PendingFrozen || !e.knowsExit(o) || s != o.sends[len(o.sends)-1] {
		return false, false
	}
	if t.Oneway() {
		frozen = o.returns(binder.BRTransactionPendingFrozen)
		return frozen, frozen || o.returns(binder.BRTransactionComplete)
	}
	frozen = o.returns(binder.BRFrozenReply)
	return frozen, frozen || e.knowsReceiver(s)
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

// arrangeFrozen brings forward the freeze or thaw that a call was seen to meet,
// and reports whether the call would now meet it.
func (e *engine) arrangeFrozen(s *send) bool {
	if s == nil {
		return true
	}
	for _, freezer := range e.freezers() {
		frozen, known := e.foundFrozen(s)
		target := s.run.Value.transaction.To
		if arg := freezer.call.Arg(); !known || len(arg) < 4 || binder.PID(binder.Protocol7.Word(arg)) != target.PID {
			continue
		}
		for !e.advance(freezer, func() bool { return target.Frozen() == frozen }) && freezer.status() == driver.Blocked {
			// How long it waited is an input.
			if !e.knowsExit(freezer) || freezer.exit.Errno == 0 {
				break
			} else if freezer.interrupted() {
				freezer.call.Interrupt()
			} else {
				freezer.call.Expire()
			}
		}
		// A oneway call would keep the freeze from succeeding.
		if frozen && s.run.Value.transaction.Oneway() && e.knowsExit(freezer) && freezer.exit.Errno == 0 && !target.Busy() {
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
	target := freezer.call.Peers()[0]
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

// arrangeFreeze lets the target's calls drain, if the freeze is seen to succeed.
func (e *engine) arrangeFreeze(o *op) {
	if !e.knowsExit(o) || o.exit.Errno != 0 {
		return
	}
	target := o.call.Peers()[0]
	for _, t := range target.Threads() {
		if reader := opOf(t); reader != nil && target.Busy() && reader.run.Value.written && e.knowsExit(reader) && reader.received != nil && reader.received.state().placed {
			e.advance(reader, func() bool { return reader.next() == driver.StepSpawn })
		}
	}
	for target.Busy() && e.produce(o, target) {
	}
}
