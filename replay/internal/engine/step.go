package engine

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// constraint holds an op's step back until another op has run one of its own,
// or else until some work is queued in an open.
type constraint struct {
	step      int32
	other     *op
	otherStep int32
	first     workName
	in        *open
	// until keeps a constraint that has lost its meaning from holding for ever.
	until position
}

// mayStep says whether an op's next step could have run by now.
func (e *engine) mayStep(o *op) bool {
	if o.stepping || o.enterAt > e.now || o.status() != driver.Running {
		return false
	}
	if o.timing.isSet() {
		if notBefore, _ := e.plan(o); e.now < notBefore {
			return false
		}
	}
	next := o.next()
	switch b := e.nextBarrier(o); b.kind {
	case tickCommand:
		return next != driver.StepWritten && (o.sending() == nil || o.sending().at < b.at)
	case tickSend, tickAllocated:
		return next != driver.StepAllocate && next != driver.StepWritten
	case tickFreed:
		return next != driver.StepFree && next != driver.StepWritten
	case tickWritten:
		return next != driver.StepWritten
	}
	return true
}

// step runs one step, after whatever has to come before it. Unless a barrier
// makes the step due, it may decline.
func (e *engine) step(o *op, due bool) bool {
	o.stepping = true
	// A timing overrules what an earlier search settled on, since that may be the mistake.
	allowed := len(o.after) == 0 || o.timing.covers(e.now) || e.honour(o) || due
	if allowed {
		allowed = e.guide(o, due) || due
	}
	o.stepping = false
	if !allowed || o.status() != driver.Running {
		return false
	}
	if e.tracing && e.noteStep(o) && e.watched != nil {
		e.runWatched(o)
	} else {
		e.runStep(o)
	}
	e.afterStep()
	return true
}

func (e *engine) runStep(o *op) {
	run := o.run.Edit(e.driver)
	run.steps++
	if o.deferred != nil {
		if run.work.Step() == driver.Done {
			e.active.Remove(e.driver, o)
		}
		return
	}
	switch o.next() {
	case driver.StepCommand:
		o.call.Step()
		e.noteSending(o)
	case driver.StepResolve:
		e.resolveTarget(o)
	case driver.StepAllocate:
		e.allocate(o)
	case driver.StepTranslate:
		e.translate(o)
	case driver.StepDeliver, driver.StepFail:
		e.deliver(o)
	case driver.StepClaim:
		if o.open.state.Value.bufferGap != Verified {
			e.learnFree(o)
		}
		o.call.Step()
	case driver.StepFree:
		if e.marks.allocator && e.at(e.now).kind != tickFreed {
			e.stray(o)
			// A write that began in a gap is recorded at its send, and its earlier commands may be long past.
			if o.open.state.Value.gapAt != 0 {
				e.doubtOpen(o.open, e.gapOf(o.open))
			}
		}
		e.freeResized(o.call.Freeing())
		o.call.Step()
	case driver.StepWritten:
		o.call.Step()
		run.written = true
		e.active.Remove(e.driver, o)
	default:
		o.call.Step()
	}
	// A thread was put to sleep only for the step that has just run.
	for _, sleeper := range e.sleepers {
		sleeper.call.CancelSleep()
	}
	e.sleepers = e.sleepers[:0]
}

// resolveTarget runs [driver.StepResolve], under the id that the kernel gave.
func (e *engine) resolveTarget(o *op) {
	s := o.sending()
	e.noteError(o.call.Thread(), Verified)
	if s == nil {
		o.call.Step()
		return
	}
	if e.hasGap() {
		e.learnTarget(o, s)
	}
	if id := uint32(s.event.Transaction.ID); id == 0 {
		o.call.Step()
	} else {
		// The counter never goes back, so that no two nodes share an id.
		next := e.driver.SetNextID(id)
		o.call.Step()
		e.driver.SetNextID(max(next, id+1))
	}
	e.learnThread(o, s)
}

// translate runs [driver.StepTranslate].
func (e *engine) translate(o *op) {
	var object binder.Object
	if s := o.sending(); s != nil && e.hasGap() {
		object, _ = o.call.NextObject()
		e.learnObject(o, s)
		if reason := e.doubtOfHandle(o); reason != Verified {
			e.learnHandle(o, s, reason)
		}
	}
	b := o.call.Sending().Buffer()
	translated := len(b.Objects)
	if o.call.Step(); object.Type != 0 && len(b.Objects) > translated && b.Objects[translated].Type == binder.TypeHandle && e.knowsReceiver(o.sending()) {
		noteRaised(b.Owner().Ref(b.Objects[translated].Handle))
	}
	if e.filter.active {
		e.doubtTranslated(o, object)
	}
	if n := o.run.Value.pinned; n != nil {
		o.run.Edit(e.driver).pinned = nil
		n.Unpin()
	}
}

// deliver runs [driver.StepDeliver] or [driver.StepFail].
func (e *engine) deliver(o *op) {
	s := o.sending()
	if s == nil {
		o.call.Step()
		return
	}
	if o.next() == driver.StepDeliver && e.refuseLate(o, s) {
		return
	}
	o.call.Step()
	s.run.Edit(e.driver).placed = true
}

// honour runs the steps that a search has put before the op's next.
func (e *engine) honour(o *op) bool {
	for _, c := range o.after {
		if c.step != o.run.Value.steps || e.now > c.until {
			continue
		}
		if c.other == nil {
			if queued := func() bool { return c.first.isQueued(c.in) }; !queued() && !e.bringAbout(queued) {
				return false
			}
			continue
		}
		for other := c.other; other.enterAt > e.now || other.run.Value.steps <= c.otherStep && other.status() != driver.Done; {
			if !e.mayStep(other) || !e.step(other, false) {
				return false
			}
		}
	}
	return true
}

// guide prepares a step, and reports whether there is a point in running it yet.
func (e *engine) guide(o *op, due bool) bool {
	switch o.next() {
	case driver.StepEnter:
		e.arrangeNoManager(o)
	case driver.StepResolve:
		e.arrangeManager(o)
	case driver.StepTranslate:
		e.arrangeNode(o)
		return e.arrangeHandle(o) || e.hasGap() && e.doubtOfHandle(o) != Verified
	case driver.StepCommand, driver.StepReleaseObject:
		e.arrangeRelease(o)
	case driver.StepFree:
		e.arrangeRefusals()
	case driver.StepDeliver:
		if s := o.sending(); s != nil && (e.hasGap() || s.state().bufferDoubt != Verified) {
			e.learnStatus(o, s)
		}
		if ready := e.arrangeFrozen(o.sending()) && e.arrangeDeadTarget(o); !ready && !due {
			return false
		}
		e.arrangeDelivery(o)
	case driver.StepWait, driver.StepWake:
		e.arrangeWork(o)
		return o.call.HasWork() || o.interrupted()
	case driver.StepDequeue:
		e.arrangeWork(o)
		return o.hidesExit() || e.fits(o)
	case driver.StepReceive:
		return e.arrangeLostCaller(o)
	case driver.StepSpawn:
		e.learnPool(o)
		return e.arrangeSpawn(o)
	case driver.StepFreeze, driver.StepThaw:
		e.settleSends(o)
	case driver.StepFreezeCheck:
		e.settleSends(o)
		return e.arrangeFreeze(o)
	case driver.StepMarkDead:
		e.arrangeDeath(o.process())
	case driver.StepDropThread:
		if threads := o.process().Threads(); len(threads) > 0 {
			e.arrangeLastCall(threads[0])
		}
	}
	return true
}

// noteSending ties a transaction that has just been fetched to its record.
func (e *engine) noteSending(o *op) {
	if t := o.call.Sending(); t != nil {
		_, offset := o.call.Command()
		if s := e.sendAt(o, offset); s != nil {
			t.SetTag(s)
			*s.run.Edit(e.driver) = sendProgress{transaction: t}
		}
	}
}

// advance runs an op until done says so, and reports whether it got there.
func (e *engine) advance(o *op, done func() bool) bool {
	const maxSteps = 1 << 16
	for range maxSteps {
		if done() {
			return true
		}
		if !e.mayStep(o) || !e.step(o, false) {
			break
		}
	}
	return false
}

// afterStep runs what a search has made as early as it can be.
func (e *engine) afterStep() {
	e.runTimed(e.now)
	for _, h := range e.earlyRuns {
		if e.now <= h.until && !h.op.timing.covers(e.now) {
			e.runEarly(h)
		}
	}
	for _, t := range e.silentReads {
		if p := t.open.state.Value.process; p != nil && t.from <= e.now && e.now <= t.until {
			for len(p.Queue()) > 0 && p.Queue()[0].Silent() && e.takeElsewhere(p, p.Queue()[0], nil) {
			}
		}
	}
}
