package engine

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// Where a step turns on something that is in doubt, the replay takes it from the
// recording just before the step runs. The ioctl that showed it is unverified.

// learnTarget makes a transaction go where it was seen to go.
func (e *engine) learnTarget(o *op, s *send) {
	x, thread := o.call.Sending(), o.call.Thread()
	target := e.peerOf(s.event)
	if target == nil && e.knowsReceiver(s) {
		target = s.receiver.open
	}
	if target != nil && (target == o.open || target.device != o.open.device || e.processOf(target).Dead()) {
		target = nil
	}
	if x.Reply {
		e.learnCaller(o, s, target)
		return
	}
	if !x.Oneway() && (stackUnknown(thread) || o.open.isPartial()) {
		assumeCanCall(thread)
	}
	if target != nil {
		e.learnNode(o, s, target)
		return
	}
	// It failed early, as it would if its handle or its target had gone.
	command, _ := o.call.Command()
	n := o.process().Context.ManagerNode()
	if r := o.process().Ref(command.Handle); command.Handle != 0 && r != nil {
		n = r.Node
	}
	if e.isDoubtedHandle(o.open, command.Handle) || n == nil || stateOf(openOf(n.Owner())).statusUnknown {
		e.doubtThread(thread)
		s.run.Edit(e.driver).routeDoubt = e.gapOf(o.open)
	}
}

func (e *engine) learnCaller(o *op, s *send, target *open) {
	thread, tid := o.call.Thread(), s.event.Transaction.PeerTID
	if tid == 0 && e.knowsReceiver(s) {
		tid = s.receiver.tid
	}
	top := thread.Stack()
	unseenCall := o.open.state.Value.gapAt != 0 && (top == nil || sendOf(top) == nil)
	if !stackUnknown(thread) && !o.open.isPartial() && !unseenCall && (top == nil || !stackUnknown(top.From)) {
		return
	}
	if target == nil || tid == 0 {
		e.doubtThread(thread)
		return
	}
	if caller := e.processOf(target).AddThread(tid); assumeServing(thread, caller) {
		s.run.Edit(e.driver).routeDoubt = e.gapOf(o.open)
		e.doubtStack(thread)
		e.doubtStack(caller)
		e.doubtThread(caller)
	}
}

// learnNode settles which node a call's handle names.
func (e *engine) learnNode(o *op, s *send, target *open) {
	p, to := o.process(), e.processOf(target)
	command, _ := o.call.Command()
	kernelID := s.event.Transaction.Node
	var n *driver.Node
	var sure bool
	switch r := p.Ref(command.Handle); {
	case command.Handle == 0:
		n = p.Context.ManagerNode()
		sure = n != nil && n.Owner() == to && !isNameless(n)
	case !e.isDoubtedHandle(o.open, command.Handle) && (r == nil || !isNameless(r.Node)):
		if r == nil {
			return
		}
		n, sure = r.Node, true
	case r != nil:
		n = r.Node
		// The probes' id for the node is no output, so it may settle a guess.
		sameID := kernelID != 0 && doubtOfNode(n).kernelID == kernelID && !isNameless(n)
		sure = n.Owner() == to && (sameID || !isGuessed(r) && !o.open.isPartial())
	}

	var seen binder.Command
	if (!sure || doubtOfNode(n).flagsUnknown) && e.knowsReceiver(s) {
		seen = s.receiver.deliveryCommand()
	}
	if !sure {
		s.run.Edit(e.driver).nodeDoubt = e.gapOf(o.open)
		if seen.Op != 0 {
			n = e.assumeNode(to, seen.Pointer, seen.Cookie, kernelID)
			if doubtOfNode(n).reason != Verified {
				editNode(n, func(d *nodeDoubt) { d.kernelID = kernelID })
			}
		} else if n == nil || n.Owner() != to {
			n = e.assumeNamelessNode(to)
		}
	}
	switch {
	case command.Handle == 0 && !sure:
		assumeManager(n)
	case command.Handle != 0 && (!sure || e.isDoubtedHandle(o.open, command.Handle)):
		e.noteHeld(e.assumeRef(p, command.Handle, n, !sure && seen.Op == 0))
	}
	if doubtOfNode(n).flagsUnknown && seen.Op != 0 {
		flags := n.Flags &^ binder.ObjectSecurityContext
		if seen.Op == binder.BRTransactionSecCtx {
			flags |= binder.ObjectSecurityContext
		}
		n.SetIdentity(n.ID, n.Cookie, flags)
		editNode(n, func(d *nodeDoubt) { d.flagsUnknown = false })
		s.run.Edit(e.driver).nodeDoubt = e.gapOf(target)
	}
}

// learnThread follows [driver.StepResolve]. A call goes to a waiting thread if it is
// nested in that thread's call, which a gap may have hidden.
func (e *engine) learnThread(o *op, s *send) {
	x, run := s.state().transaction, s.run.Edit(e.driver)
	if x.Reply || x.To == nil {
		return
	}
	run.forAnyThread = x.ToThread == nil
	if x.Oneway() || o.open.state.Value.gapAt == 0 && stateOf(openOf(x.To)).gapAt == 0 {
		return
	}
	tid := s.event.Transaction.PeerTID
	if !e.namesThreads {
		// With no word from the probes, a receiver that awaits a reply shows it.
		if run.forAnyThread = run.forAnyThread && !stackUnknown(o.call.Thread()); !e.knowsReceiver(s) {
			return
		}
		if t := x.To.Thread(s.receiver.tid); t != nil && t.Stack() != nil && !t.Serving() && opOf(t) != nil {
			tid = t.TID
		} else if x.ToThread != nil && x.ToThread == t || !stackUnknown(o.call.Thread()) {
			return
		}
	}
	var thread *driver.Thread
	if tid != 0 {
		thread = x.To.AddThread(tid)
	}
	if run.forAnyThread = tid == 0 && e.namesThreads; thread != x.ToThread {
		x.SetToThread(thread)
		run.routeDoubt = e.gapOf(o.open)
		if thread != nil {
			e.doubtStack(thread)
		}
	}
}

// learnStatus comes before [driver.StepDeliver], and settles whether the receiver is frozen.
func (e *engine) learnStatus(o *op, s *send) {
	x := o.call.Sending()
	target := openOf(x.To)
	if x.Reply || target == nil {
		return
	}
	// The sender may have asked to hear of spam, and the receiver have unseen buffers.
	unseenBuffers := s.state().bufferDoubt != Verified && s.state().bufferDoubt != UnorderedAllocator
	if space := x.To.Space(); unseenBuffers && target.state.Value.unseenBuffers >= 0 {
		// The starting state says how much room they can take.
		unseenBuffers = space.OnewayFree < target.listedBytes+space.Size/5
	}
	if x.Oneway() && (unseenBuffers || x.Buffer().Spam() && o.open.state.Value.gap != Verified) {
		e.doubtThread(o.call.Thread())
	}
	if !target.state.Value.statusUnknown {
		return
	}
	if x.Oneway() && e.has(driver.PendingFrozen) || !e.knowsReceiver(s) {
		e.doubtThread(o.call.Thread())
	}
	if frozen, known := e.foundFrozen(s); known {
		x.To.SetFrozen(frozen)
		if len(e.freezers()) == 0 && !e.inGap(target) && !e.filter.active && !e.filter.otherDevices && (frozen || e.knowsReceiver(s)) && !e.unseenFreezeGoesOn() {
			target.state.Edit(e.driver).statusUnknown = false
		}
	}
}

// unseenFreezeGoesOn says that a BINDER_FREEZE that began in a gap has yet to return.
func (e *engine) unseenFreezeGoesOn() bool {
	for e.end()-e.now < witnessReach && e.lookFurther() {
	}
	return e.unseenFreezeEnd > e.now
}

// learnFreeze leaves a process frozen or not as the result of a BINDER_FREEZE says.
func (e *engine) learnFreeze(o *op) {
	if len(o.exit.Arg) < 8 {
		return
	}
	opens := e.opensOf(binder.PID(le.Uint32(o.exit.Arg)))
	for _, target := range opens {
		if target.state.Value.statusUnknown {
			target.state.Value.process.SetFrozen(o.exit.Errno == 0 && le.Uint32(o.exit.Arg[4:]) != 0)
		}
	}
}

// learnPool comes before [driver.StepSpawn], and settles whether the pool may grow.
func (e *engine) learnPool(o *op) {
	state, t := &o.open.state.Value, o.call.Thread()
	if !state.poolLearnt || !e.knowsExit(o) || len(o.exit.Stream) < 4 {
		return
	}
	// A process that sets a limit on its pool starts the threads that it is asked for.
	spawns := o.spawns() && !e.neverRegisters(o)
	if !t.InPool() && (state.unseenNodes || state.partial) && (spawns || o.call.TakesProcessWork() && len(o.exit.Stream) > 4) {
		t.JoinPool()
	}
	switch {
	case !t.InPool():
	case state.poolUnknown:
		t.Process.SetMayGrow(spawns)
		// Behind a filter the request is a choice, since no sleeper need show.
		if spawns || !state.partial && e.longSleeper(o) == nil && !e.neverRegisters(o) {
			o.run.Edit(e.driver).assumed = e.gapOf(o.open)
		}
		if !e.inGap(o.open) && (spawns || !e.mayHaveSleeper(o)) {
			o.open.state.Edit(e.driver).poolUnknown = false
		}
	case spawns && e.registersLater(o):
		// A sleeper that the replay has never met had kept the driver from asking.
		t.Process.SetMayGrow(true)
		o.run.Edit(e.driver).assumed = e.gapOf(o.open)
	}
}

// neverRegisters says that a process lives on for long after an ioctl, and starts no pool thread.
func (e *engine) neverRegisters(o *op) bool {
	for e.lastTime()-o.exit.Time < longWait && e.lookFurther() {
	}
	return !o.open.isPartial() && e.lastTime()-o.exit.Time >= longWait && o.open.registeredAt < o.enterAt &&
		o.open.unmapAt == never && !slices.ContainsFunc(e.losses, func(g gap) bool { return g.at > o.exitAt })
}

// mayHaveSleeper says that another thread may have been waiting for work as a read ended.
func (e *engine) mayHaveSleeper(o *op) bool {
	since := o.enterAt
	if o.received != nil {
		since = max(since, o.received.at)
	}
	if o.open.state.Value.lastIdleExit > since {
		return true
	}
	// A later reader may have gone to sleep before this one asked.
	for at := e.now + 1; at < o.exitAt; at++ {
		if k := e.at(at); k.kind == tickEnter && k.op.open == o.open {
			return true
		}
	}
	return slices.ContainsFunc(o.process().Threads(), func(t *driver.Thread) bool {
		other := opOf(t)
		if other == nil {
			return t.InPool() && queueUnknown(t)
		}
		return other != o && (t.Stack() == nil || other.call.TakesProcessWork() || stackUnknown(t))
	})
}

func (e *engine) registersLater(o *op) bool {
	return e.writesLater(o, func(_ *op, c *binder.Command) (found, over bool) { return c.Op == binder.BCRegisterLooper, false })
}

// witnessReach is how far after an ioctl its process's commands are looked at.
const witnessReach = 4096

// writesLater offers the commands that a process writes and reads after an ioctl,
// until one is found or the search is over.
func (e *engine) writesLater(o *op, match func(*op, *binder.Command) (found, over bool)) bool {
	// It escapes to the heap, so all share one.
	var command binder.Command
	for at := max(o.exitAt+1, e.first); at-o.exitAt < witnessReach && (at < e.end() || e.lookFurther()); at++ {
		k := e.at(at)
		switch {
		case k.event == nil:
		case k.event.Kind == binder.KindLoss:
			return false
		case (k.kind == tickEnter || k.kind == tickExit) && k.op.open == o.open:
			later := k.op
			for _, command = range e.protocol.Commands(k.event.Stream) {
				if found, over := match(later, &command); found || over {
					return found
				}
			}
		}
	}
	return false
}

// noteError keeps track of what the sender's extended error rests on.
func (e *engine) noteError(t *driver.Thread, guessed Reason) {
	if d := doubtOfThread(t); d.errorGuessed != guessed || e.hasGap() && d.errorKnownAt <= stateOf(openOf(t.Process)).gapAt {
		d.errorGuessed, d.errorKnownAt = guessed, cmp.Or(e.now, 1)
		t.SetTag(d)
	}
}
