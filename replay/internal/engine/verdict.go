package engine

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// The count is honest because [engine.excuse] and [engine.unverified] ask the same
// questions. Whatever would excuse a wrong output of an ioctl makes that ioctl
// unverified even when its outputs match, and the answers come from the replay's
// state and not from the outputs.
//
// There is one exception. After a gap, a capture may show an object that the replay
// has not met: a delivery with an id whose send is missing, a buffer or a node
// (see learn_*.go), or behind a filter a BR_SPAWN_LOOPER or the confirmation of a
// cleared death notice. That is accepted unless the process's own commands refute it.

// unverified says why an ioctl whose outputs match does not count as compared.
func (e *engine) unverified(o *op) Reason {
	reason := cmp.Or(o.run.Value.assumed, e.doubtOfCommands(o))
	if t := o.call.Thread(); t != nil && t.Tag() != nil && o.returns(binder.BRFailedReply) {
		reason = cmp.Or(reason, doubtOfThread(t).resultGuessed)
	}
	if s := o.received; s != nil {
		run := &s.run.Value
		reason = cmp.Or(reason, run.nodeDoubt, run.bufferDoubt, run.handleDoubt)
	}
	switch {
	case reason != Verified:
		return reason
	case o == e.showedRust:
		return FirstUse
	case o.exit.Transaction.Omitted&binder.OmittedUnreadable != 0 && !o.hasAllObjects():
		return Unreadable
	}
	return e.doubtOfOrder(o)
}

// excuse says what the replay lacked that could explain a difference.
func (e *engine) excuse(d *difference) Reason {
	o := d.op
	if reason := e.doubtOfRecord(o); reason != Verified {
		return reason
	}
	sent := &sendProgress{}
	if o.received != nil {
		sent = o.received.state()
	}
	switch d.depends {
	case onNothing:
		return Verified
	case onNode:
		return sent.nodeDoubt
	case onBuffers:
		return sent.bufferDoubt
	case onHandles:
		return sent.handleDoubt
	}
	if reason := cmp.Or(e.doubtOfThread(o), e.doubtOfDelivery(o, d), e.unseenDelivery(o)); reason != Verified {
		return reason
	}
	if e.takenUnseen(d) || e.showsUnseenPast(d) {
		return e.gapOf(o.open)
	}
	if o.call.Request == binder.IoctlGetExtendedError {
		return e.excuseExtendedError(o)
	}
	if o.setsManager() && o.call.Errno() == 0 {
		// An earlier manager's uid may have the right to the role, or an unseen one the role.
		if errno := o.exit.Errno; errno == binder.EPERM && !e.emulated || errno == binder.EBUSY && e.hasGap() {
			return e.missingStart()
		}
	}
	if reason := e.doubtOfQueue(o); reason != Verified && e.queueExplains(d) {
		return reason
	}
	return e.doubtOfQuery(o)
}

// doubtOfCommands says why the driver cannot tell which commands an ioctl returns.
func (e *engine) doubtOfCommands(o *op) Reason {
	reason := e.doubtOfRecord(o)
	if o.call.Request == binder.IoctlGetExtendedError && o.call.Thread() != nil {
		reason = cmp.Or(reason, doubtOfThread(o.call.Thread()).errorGuessed)
	}
	if reason != Verified || !e.hasGap() {
		return reason
	}
	return cmp.Or(e.doubtOfThread(o), e.doubtOfDelivery(o, nil), e.unseenDelivery(o), e.doubtOfQueue(o), e.doubtOfQuery(o))
}

// doubtOfRecord covers an ioctl, or the send of what it delivers, that was not recorded whole.
func (e *engine) doubtOfRecord(o *op) Reason {
	s := o.received
	switch {
	case o.spansLoss:
		return LostEvents
	case o.lacksInput || s != nil && s.op.lacksInput:
		return Unreadable
	case o.enter == nil:
		return e.missingStart()
	case o.exit.Errno == binder.ENOMEM && o.call.Request == binder.IoctlWriteRead:
		// It follows a full descriptor table, and loses work.
		return GuessedInput
	case o.withheld:
		return Filtered
	case o.indistinct:
		return Indistinct
	case s != nil && s.state().transaction == nil && s.op.spansLoss:
		return LostEvents
	}
	return Verified
}

func (e *engine) doubtOfThread(o *op) Reason {
	t := o.call.Thread()
	if t == nil || o.call.Request != binder.IoctlWriteRead {
		return Verified
	}
	reads := o.call.WriteRead().ReadSize > 0
	// The result of a call does not depend on what lies under it on the stack.
	calls := slices.ContainsFunc(o.sends, func(s *send) bool { return !s.isReply() })
	switch {
	case o.enter.Prior && (!doubtOfThread(t).asleepAtStart || o.open.state.Value.gapAt != 0):
	case o.open.isPartial() && (o.open.splitsWrites || reads && len(o.sends) == 0):
	case queueUnknown(t) && (reads || !o.open.isPartial()):
	case stackUnknown(t) && !calls && (reads || len(o.sends) > 0):
	default:
		return Verified
	}
	return e.gapOf(o.open)
}

// doubtOfDelivery covers a transaction that the driver may have given to the wrong
// thread, or at the wrong time. It may be the recorded one or the emulated one.
func (e *engine) doubtOfDelivery(o *op, d *difference) Reason {
	doubt := func(x *driver.Transaction) Reason {
		switch {
		case x == nil:
			return Verified
		case x.Oneway() && x.Node != nil && doubtOfNode(x.Node).onewaysUnknown:
			return e.gapOf(o.open)
		case sendOf(x) != nil:
			return sendOf(x).state().routeDoubt
		}
		return Verified
	}
	reason := Verified
	if state := &o.open.state.Value; state.gap != Verified && o.emulatesOp(binder.BRFrozenBinder) {
		// It says whether a process is frozen, which may be one of unknown status.
		reason = state.gap
	}
	if o.received != nil && reason == Verified {
		reason = doubt(o.received.state().transaction)
	}
	if d != nil {
		reason = cmp.Or(reason, doubt(d.transaction))
	}
	return reason
}

// unseenDelivery covers a transaction whose send fell in a gap.
func (e *engine) unseenDelivery(o *op) Reason {
	if o.delivery.op != 0 && o.received == nil && (o.exit.Transaction.ID != 0 || e.madeUpIDs) {
		return o.open.state.Value.gap
	}
	return Verified
}

// showsUnseenPast says that a process which has been through a gap acts on a
// recorded command, or ignores an emulated one, so that the gap may be the cause.
func (e *engine) showsUnseenPast(d *difference) bool {
	o, recorded, emulated := d.op, &d.commands[0], &d.commands[1]
	switch failure, _ := o.call.Failure(); {
	case o.open.state.Value.gap == Verified:
		return false
	case failure.Cause == driver.CauseNothingToAnswer && len(o.sends) > 0 && o.sends[len(o.sends)-1].event.Transaction.PeerOpen != 0:
		// The kernel found a caller for the reply, so the call fell in the gap.
		return true
	case recorded.Op == binder.BRClearDeathNotificationDone:
		return o.open.isPartial() || !o.unaskedConfirmation && mayBeUnseenLooper(o)
	case recorded.Op.Delivers() && emulated.Op.Delivers():
		// The rules judge the order of oneway calls, and where replies go.
		return o.open.state.Value.gapAt != 0 && o.received != nil && sendOf(d.transaction) != o.received
	}
	if isRequest(recorded) && !o.emulates(recorded) && e.confirmsNext(o, recorded) {
		// No gap explains a node whose whole life was seen.
		n := o.process().Node(recorded.Pointer)
		return n == nil || doubtOfNode(n).reason != Verified
	}
	return isRequest(emulated) && !o.reports(emulated.Op, emulated.Pointer) && !e.confirmsNext(o, emulated)
}

// isRequest says that a command asks the owner of a node to hold it.
func isRequest(c *binder.Command) bool { return c.Op == binder.BRIncRefs || c.Op == binder.BRAcquire }

func mayBeUnseenLooper(o *op) bool {
	t := o.process().Thread(o.tid)
	return o.open.state.Value.unseenNodes && (t == nil || !t.InPool())
}

// confirmsNext says that a thread confirms a BR_INCREFS or BR_ACQUIRE before it reads again.
func (e *engine) confirmsNext(o *op, request *binder.Command) bool {
	confirmation := binder.BCIncRefsDone
	if request.Op == binder.BRAcquire {
		confirmation = binder.BCAcquireDone
	}
	return e.writesLater(o, func(later *op, c *binder.Command) (found, over bool) {
		own := later.tid == o.tid
		return own && c.Op == confirmation && c.Pointer == request.Pointer && c.Cookie == request.Cookie, own && (c.Op == binder.BRNoop || c.Op == binder.BRSpawnLooper)
	})
}

// takenUnseen says that the emulator's work goes to a read whose start was not seen.
func (e *engine) takenUnseen(d *difference) bool {
	unseen := func(o *op) bool {
		return o != d.op && o.open == d.op.open && (o.startUnseen() || d.commands[1].Op == binder.BRClearDeathNotificationDone && mayBeUnseenLooper(o))
	}
	if d.op.open.state.Value.gapAt == 0 {
		return false
	}
	if s := sendOf(d.transaction); e.knowsReceiver(s) && unseen(s.receiver) {
		return true
	}
	for at := e.now + 1; at < e.now+witnessReach && (at < e.end() || e.lookFurther()); at++ {
		if k := e.at(at); k.kind == tickExit && unseen(k.op) && k.op.hasNews() {
			for _, c := range e.protocol.Commands(k.event.Stream) {
				if c == d.commands[1] {
					return true
				}
			}
		}
	}
	return false
}

func (e *engine) doubtOfQueue(o *op) Reason {
	if o.call.TakesProcessWork() && (o.open.state.Value.queue.set || e.filter.active) {
		return e.gapOf(o.open)
	}
	return Verified
}

// queueExplains says that other work in the process's queue could make a difference.
func (e *engine) queueExplains(d *difference) bool {
	o, state := d.op, &d.op.open.state.Value
	if d.field == "result" && o.exit.Errno != 0 && o.exit.Errno != binder.EAGAIN {
		return false
	}
	var previous binder.Command
	for _, c := range e.protocol.Commands(o.recordedStream()) {
		if c == previous && c.Pointer != 0 {
			return false
		}
		switch previous = c; c.Op {
		case binder.BRTransactionComplete, binder.BRTransactionPendingFrozen, binder.BROnewaySpamSuspect,
			binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply, binder.BRReply:
			return false // these are for one thread
		case binder.BRIncRefs, binder.BRAcquire, binder.BRRelease, binder.BRDecRefs:
			n := o.process().Node(c.Pointer)
			if n != nil && n.Cookie != c.Cookie && !state.unseenNodes {
				return false
			}
			if emulated := &d.commands[1]; n == nil && !state.unseenNodes && !o.emulates(&c) && emulated.Op == c.Op {
				return false
			}
		}
	}
	return !o.unaskedConfirmation || state.queue.anyWork || e.filter.active
}

// doubtOfQuery covers the ioctls other than BINDER_WRITE_READ that depend on state.
func (e *engine) doubtOfQuery(o *op) Reason {
	if !e.hasGap() {
		return Verified
	}
	state, doubted := &o.open.state.Value, false
	switch request := o.call.Request; request {
	case binder.IoctlFreeze, binder.IoctlGetFrozenInfo:
		opens := e.opensOf(o.subjectPID())
		doubted = len(opens) == 0 || e.filter.active || slices.ContainsFunc(opens, func(target *open) bool {
			return target.state.Value.gapAt != 0 || target.state.Value.gap != Verified && request == binder.IoctlGetFrozenInfo
		})
	case binder.IoctlSetContextMgr, binder.IoctlSetContextMgrExt:
		doubted = slices.ContainsFunc(e.driver.Processes(), func(p *driver.Process) bool {
			other := stateOf(openOf(p))
			return p.Context == o.process().Context && p != o.process() && other.gap != Verified && (other.unseenNodes || len(p.Nodes()) > 0)
		})
	case binder.IoctlGetNodeInfoForRef:
		r := o.process().Ref(binder.Handle(o.subjectPID()))
		doubted = o.process().Context.Manager() != o.process() || r == nil && state.gap != Verified || r != nil && doubtOfNode(r.Node).reason != Verified
	case binder.IoctlGetNodeDebugInfo:
		doubted = state.gap != Verified
	case binder.IoctlGetExtendedError:
		doubted = o.call.Thread() != nil && state.gap != Verified && doubtOfThread(o.call.Thread()).errorKnownAt <= state.gapAt
	}
	if doubted {
		return e.gapOf(o.open)
	}
	return Verified
}

// excuseExtendedError allows a refusal whose cause was guessed any cause outside the driver.
func (e *engine) excuseExtendedError(o *op) Reason {
	outside := []binder.Errno{binder.EPERM, binder.EACCES, binder.ENOMEM, binder.EFAULT, binder.EBADF, binder.EOPNOTSUPP}
	if t := o.call.Thread(); t != nil && len(o.exit.Arg) >= 12 {
		errno := binder.Errno(-int32(le.Uint32(o.exit.Arg[8:])))
		if guessed := doubtOfThread(t).errorGuessed; guessed != Verified && (slices.Contains(outside, errno) || guessed == Unreadable || e.hasGap() || !e.marks.allocator) {
			return guessed
		}
	}
	return e.doubtOfQuery(o)
}

// emulates says that the driver's read has a command.
func (o *op) emulates(wanted *binder.Command) bool {
	for _, c := range o.engine.protocol.Commands(o.emulatedStream()) {
		if c == *wanted {
			return true
		}
	}
	return false
}

func (o *op) emulatesOp(wanted binder.Op) bool {
	for _, c := range o.engine.protocol.Commands(o.emulatedStream()) {
		if c.Op == wanted {
			return true
		}
	}
	return false
}
