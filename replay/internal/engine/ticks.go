package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// runTick runs the next tick, and returns the difference if an output differs.
func (e *engine) runTick() *difference {
	e.now++
	var failed *difference
	k := *e.at(e.now)
	if k.event != nil {
		e.passTime(k.event)
	}
	switch k.kind {
	case tickEvent:
		e.runEvent(&k)
		e.at(e.now).outcome = k.outcome
	case tickEnter:
		e.begin(k.op)
	case tickCommand:
		e.reachCommand(k.op, k.send)
	case tickSend:
		e.reach(k.op, driver.StepResolve)
		if k.op.spansLoss && k.send.state().transaction == nil {
			e.missSend(k.event)
		}
	case tickAllocated:
		e.reach(k.op, driver.StepAllocate)
	case tickFreed:
		e.reach(k.op, driver.StepFree)
	case tickWritten:
		e.reach(k.op, driver.StepWritten)
	case tickExit:
		failed = e.finish(k.op)
	case tickDeferredEnd:
		e.hurry(!e.workQueueRunsAgain())
	}
	if e.world.Value.overdue {
		e.hurry(!e.marks.deferred)
	}
	if failed == nil {
		e.runTimed(e.now + 1)
	}
	if o := e.world.Value.strayed; o != nil {
		if e.world.Edit(e.driver).strayed = nil; failed == nil {
			failed = &difference{op: o, field: "marks", depends: onOrder, stray: true}
		}
	}
	if failed != nil {
		failed.at = e.now
	}
	return failed
}

// stray notes that an op has missed a mark, or has used the allocator without
// one. That is no output, but it is the first sign of a wrong order.
func (e *engine) stray(o *op) {
	w := e.world.Edit(e.driver)
	if w.strayAt = e.now; !o.mayStray && !o.spansLoss && !e.strayExplained(o) {
		w.strayed = o
	}
}

// strayExplained says that an op may have used a buffer or a target that the driver lacks.
func (e *engine) strayExplained(o *op) bool {
	return o.open.state.Value.gapAt != 0 || o.open.state.Value.bufferGap != Verified || o.call.Thread() != nil && queueUnknown(o.call.Thread())
}

// missSend follows a transaction that the driver has not run. It will be delivered all the same.
func (e *engine) missSend(event *record) {
	for _, o := range [...]*open{e.openFor(event), e.peerOf(event)} {
		if o != nil && e.processOf(o) != nil && !o.isPartial() {
			e.doubtOpen(o, e.missingStart())
		}
	}
}

func (e *engine) runEvent(k *tick) {
	switch event := k.event; event.Kind {
	case binder.KindDevice:
		e.deviceFor(event.Device, event.DeviceInfo.Name)
	case binder.KindProcess:
		if e.filter.active {
			e.noteRenaming(event.PID)
		}
	case binder.KindOpen:
		e.processOf(k.open)
	case binder.KindMmap:
		if k.open != nil {
			e.mmap(k)
		}
	case binder.KindUnmap:
		if k.open != nil {
			e.processOf(k.open)
			k.open.state.Edit(e.driver).unmapped = true
		}
	case binder.KindState:
		if !e.world.Value.seeded {
			e.world.Edit(e.driver).seeded = true
			e.seed(e.now)
		}
	case binder.KindLoss:
		e.doubtEverything(LostEvents)
	case binder.KindEnd:
		if k.outcome = nil; !e.lossAhead(e.now, event.Time) {
			if m := e.lostWakeUpAtEnd(event.Time); m != nil {
				k.outcome = &Outcome{Mismatch: m}
			}
		}
	case binder.KindFlush, binder.KindRelease:
		p := e.processOf(k.open)
		if event.Kind == binder.KindFlush {
			k.open.state.Edit(e.driver).flushedAt = event.Time
		}
		if e.rust && event.Kind == binder.KindFlush {
			break // see [engine.arrangeWork]
		}
		begin := p.BeginFlush
		if event.Kind == binder.KindRelease {
			begin = p.BeginRelease
		}
		k.op.run.Init(e.driver, progress{work: begin()})
		if e.active.Push(e.driver, k.op); e.hasGap() && event.Kind == binder.KindRelease {
			e.spreadFromRelease(k.op)
		}
		if !e.marks.deferred {
			e.hurry(true)
		}
	case binder.KindSend:
		if k.send == nil || k.send.op.spansLoss && k.send.state().transaction == nil {
			e.missSend(event)
		}
	}
}

func (e *engine) begin(o *op) {
	p := e.processOf(o.open)
	if o.open.isPartial() && e.showsMatch(o) {
		e.noteMatch(o)
	}
	event, arg := o.enter, []byte(nil)
	if event != nil && !event.Prior {
		arg = event.Arg
	} else {
		event, arg = e.reconstruct(o)
		p.AddThread(o.tid)
	}
	if t := p.Thread(o.tid); t != nil {
		if earlier := opOf(t); earlier != nil {
			// The new op's tick has come, but its call is still that of an earlier pass.
			o.stepping = true
			e.adopt(earlier, resolution{reason: e.missingStart()})
			o.stepping = false
			t.DropReturns()
			e.doubtThread(t)
			e.doubtStack(t)
		} else if o.open.isPartial() && (o.enter == nil || o.enter.Prior) {
			e.doubtStack(t)
		}
	}
	caller := driver.Caller{PID: event.PID, TID: o.tid, UID: event.UID, NonBlocking: event.NonBlocking, Memory: (*memory)(o), Files: (*files)(o), Tag: o}
	if o.call == nil {
		o.call = e.newCall()
	}
	o.call.Clear()
	p.BeginIn(o.call, &caller, e.protocol.WireRequest(event.Request), arg)
	run := progress{}
	if event.Request == binder.IoctlWriteRead {
		// Finding the thread changes nothing that others can see.
		o.call.Step()
		run.mustReturn = o.call.Thread() != nil && o.call.Thread().MustReturn()
		run.readFrom, run.written = int32(min(o.call.WriteRead().ReadConsumed, 1<<30)), o.next() > driver.StepWritten
	}
	if o.run.Init(e.driver, run); e.hasGap() && (event.Request != binder.IoctlWriteRead || o.call.Thread() != nil) {
		e.spreadDoubt(o)
	}
	if !run.written {
		e.active.Push(e.driver, o)
		if e.isEager(o) {
			e.hurryOne(o)
		}
	}
}

// reconstruct makes up the start of an ioctl that is known by its return. Its
// write is over, so only its read is run.
func (e *engine) reconstruct(o *op) (event *record, arg []byte) {
	if event = o.enter; event == nil {
		event = o.exit
	}
	if event.Request != binder.IoctlWriteRead {
		return event, event.Arg
	}
	const libbinderReadSize = 256
	io, err := e.protocol.ParseWriteRead(event.Arg)
	if err != nil {
		io.ReadSize = libbinderReadSize
	}
	return event, e.protocol.AppendWriteRead(nil, binder.WriteRead{ReadSize: io.ReadSize, ReadBuffer: io.ReadBuffer})
}

// reach runs an op through the step that a barrier stands for. If the driver
// never gets there, the op's return will show it.
func (e *engine) reach(o *op, step driver.Step) {
	for o.status() == driver.Running {
		next := o.next()
		if o.run.Value.written && (step != driver.StepFree || next >= driver.StepSpawn) {
			break
		}
		// A send that was brought forward is past its barrier already.
		if s := o.sending(); step == driver.StepResolve && next != step && s != nil && s.at == e.now {
			break
		}
		// The driver may lack the buffer that a mark frees. The send after it has its own time.
		if s := o.sending(); next == driver.StepWritten && step != next || step == driver.StepFree && next == driver.StepResolve && s != nil && e.isBarrierAhead(s) {
			e.stray(o)
			break
		}
		if e.step(o, true); next == step && (step != driver.StepResolve || o.sending() == nil || o.sending().at >= e.now) {
			break
		}
	}
	o.run.Edit(e.driver).barriersPassed++
	e.afterStep()
}

func (e *engine) isBarrierAhead(s *send) bool { return s.at > e.now && e.at(s.at).kind == tickSend }

// reachCommand runs an op up to a transaction, but not into it.
func (e *engine) reachCommand(o *op, s *send) {
	for o.status() == driver.Running && o.next() < driver.StepWritten && o.sending() != s {
		e.step(o, true)
	}
	o.run.Edit(e.driver).barriersPassed++
	e.afterStep()
}

// hurry runs the active ops that no barrier will force in time.
func (e *engine) hurry(deferredToo bool) {
	if e.world.Value.overdue {
		e.world.Edit(e.driver).overdue = false
	}
	for _, o := range slices.Clone(e.active.Items()) {
		if o.deferred != nil && (deferredToo || o.run.Value.due) || o.deferred == nil && e.isEager(o) {
			e.hurryOne(o)
		}
	}
}

// isEager says that an ioctl has a write with no mark at its end. The next
// barrier may then be hours away.
func (e *engine) isEager(o *op) bool {
	return !e.marks.written && o.call.Request == binder.IoctlWriteRead
}

func (e *engine) hurryOne(o *op) {
	if o.deferred != nil {
		o.run.Edit(e.driver).due = true
	}
	for e.mayStep(o) && (o.deferred != nil || !o.run.Value.written) {
		if !e.step(o, false) {
			e.world.Edit(e.driver).overdue = true
			return
		}
	}
	// No mark will bring back an op that its timing holds.
	if notBefore, _ := e.plan(o); notBefore > e.now && (o.deferred == nil || !e.marks.deferred) {
		e.world.Edit(e.driver).overdue = true
	}
}

// finish runs an ioctl to its return and gives the verdict on it, unless it differs
// and has not been resolved yet.
func (e *engine) finish(o *op) *difference {
	lostWakeUp := e.lostWakeUp(o, o.exit.Time)
	if lostWakeUp == nil && e.emulated {
		lostWakeUp = e.wrongSleeper(o)
	}
	if o.resolution.adopt {
		e.adopt(o, o.resolution)
		o.outcome = o.resolution.outcome
	} else {
		e.runToReturn(o)
		switch d := e.compare(o); {
		case d == nil:
			o.outcome = Outcome{Unverified: e.unverified(o), Mismatch: lostWakeUp}
		case o.resolution.keep:
			o.outcome = o.resolution.outcome
		default:
			return d
		}
	}
	if e.options.Emulate {
		o.outcome.Emulated = e.emulatedReturn(o)
	}
	e.noteReturn(o)
	return nil
}

func (e *engine) runToReturn(o *op) {
	// A read that keeps finding only silent work has to end somewhere.
	const maxSteps = 1 << 20
	for i := 0; i < maxSteps && o.status() != driver.Done; i++ {
		switch {
		case o.status() == driver.Running:
			e.step(o, true)
		case o.interrupted():
			o.call.Interrupt()
		case o.next() == driver.StepFreezeCheck:
			o.call.Expire()
		default:
			i = maxSteps
		}
	}
	e.active.Remove(e.driver, o)
}

// noteReturn keeps what later verdicts need to know of an ioctl.
func (e *engine) noteReturn(o *op) {
	if t := o.call.Thread(); t != nil && t.Tag() != nil && doubtOfThread(t).resultGuessed != Verified && !t.HasError() && o.returns(binder.BRFailedReply) {
		editThread(t, func(d *threadDoubt) { d.resultGuessed = Verified })
	}
	if o.exit.Errno == binder.EFAULT && o.run.Value.assumed == GuessedInput {
		// The read has lost whatever it had taken by the time of the fault.
		e.doubtEverything(GuessedInput)
	}
	if o.interrupted() {
		o.open.state.Edit(e.driver).interruptedAt = o.exit.Time
	}
	if !e.hasGap() && !o.indistinct {
		return
	}
	if o.open.state.Value.poolUnknown && !o.call.OwnWorkOnly() {
		o.open.state.Edit(e.driver).lastIdleExit = e.now
	}
	e.endDoubts(o)
	if o.indistinct {
		e.doubtOpen(o.open, Indistinct)
	}
}
