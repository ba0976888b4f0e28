package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// A doubted object does no harm until something is done to it. A write that lets
// go of one may queue work that the driver does not foresee, so the queue that
// would get it is doubted until a read has found it drained.

// spreadDoubt looks at an ioctl as it begins. The kernel may have run a step long
// before the replay does.
func (e *engine) spreadDoubt(o *op) {
	switch {
	case o.enter != nil && e.outlastsSnapshot(o.enter):
		e.doubtListed(o.open)
	case o.enter == nil || o.enter.Prior:
	case o.enter.Request == binder.IoctlFreeze:
		e.doubtFreeze(o)
	case o.enter.Request == binder.IoctlWriteRead:
		for _, c := range e.protocol.Commands(o.enter.Stream) {
			e.spreadFromCommand(o, &c)
		}
	}
}

func (e *engine) spreadFromCommand(o *op, c *binder.Command) {
	p, state := o.process(), &o.open.state.Value
	switch c.Op {
	case binder.BCRelease, binder.BCDecRefs:
		e.spreadFromHandle(o, c.Handle, c.Op == binder.BCRelease)
	case binder.BCFreeBuffer:
		e.spreadFromBuffer(o, c.Pointer)
	case binder.BCIncRefsDone, binder.BCAcquireDone:
		if n := p.Node(c.Pointer); n == nil && state.unseenNodes || n != nil && e.mayBeUnheld(n) {
			e.doubtQueue(o.open, e.writtenBy(o))
		}
	case binder.BCIncRefs, binder.BCAcquire:
		if c.Handle == 0 && p.Context.ManagerNode() == nil {
			e.doubtHandlesFrom(o.open, 0)
		}
		if r := p.Ref(c.Handle); r != nil && c.Op == binder.BCAcquire && doubtOfRef(r).atLeast > 0 {
			noteRaised(r)
		}
	case binder.BCRegisterLooper:
		if state.poolLearnt {
			o.open.state.Edit(e.driver).poolUnknown = true
		}
	case binder.BCRequestDeathNotification:
		// The node may be dead, or the ref have a request already.
		if r := p.Ref(c.Handle); e.isDoubtedHandle(o.open, c.Handle) || r != nil && stateOf(openOf(r.Node.Owner())).statusUnknown {
			e.doubtQueue(o.open, e.writtenBy(o))
		}
	case binder.BCClearDeathNotification, binder.BCDeadBinderDone:
		if state.gap != Verified && !e.foreseesConfirmation(o, c) {
			e.doubtQueue(o.open, e.writtenBy(o))
			e.doubtThread(o.call.Thread())
		}
	case binder.BCRequestFreezeNotification, binder.BCClearFreezeNotification, binder.BCFreezeNotificationDone:
		if r := p.Ref(c.Handle); state.gap != Verified || r != nil && stateOf(openOf(r.Node.Owner())).gap != Verified {
			e.doubtQueue(o.open, e.writtenBy(o))
			e.doubtThread(o.call.Thread())
		}
	}
}

func (e *engine) isDoubtedHandle(in *open, h binder.Handle) bool {
	if r := in.state.Value.process.Ref(h); r != nil {
		return doubtOfRef(r).reason != Verified
	}
	return h >= in.state.Value.handlesKnown
}

// foreseesConfirmation says that the driver knows whether a command leads to
// BR_CLEAR_DEATH_NOTIFICATION_DONE.
func (e *engine) foreseesConfirmation(o *op, c *binder.Command) bool {
	r := o.process().Ref(c.Handle)
	if c.Op == binder.BCDeadBinderDone || r == nil {
		return false
	}
	if watched, _ := r.Watched(); !watched {
		// A process does not clear what it never asked for, as a rule.
		if r.Node.Owner() != nil {
			r.SetDeathCookie(c.Cookie)
		}
		return false
	}
	return doubtOfRef(r).reason == Verified
}

// spreadFromHandle follows a fall in one of the counts of a ref.
func (e *engine) spreadFromHandle(o *op, h binder.Handle, strong bool) {
	r := o.process().Ref(h)
	if r != nil && doubtOfRef(r).reason != Verified {
		d := doubtOfRef(r)
		if strong {
			d.atLeast, d.loweredUntil = max(d.atLeast-1, 0), max(d.loweredUntil, e.writtenBy(o))
			r.SetTag(d)
		}
		if d.atLeast > 0 {
			return
		}
	}
	if e.isDoubtedHandle(o.open, h) {
		e.doubtHandlesFrom(o.open, h)
		if r == nil || isGuessed(r) {
			e.doubtEveryQueue(e.writtenBy(o))
		}
		// A notice goes with its ref.
		e.doubtQueue(o.open, e.writtenBy(o))
	}
	if r != nil && doubtOfNode(r.Node).reason != Verified {
		if o.open.state.Edit(e.driver).releasingUntil = e.writtenBy(o); e.mayBeUnheldBut(r.Node, r) {
			e.doubtQueue(openOf(r.Node.Owner()), e.writtenBy(o))
		}
	}
}

func (e *engine) spreadFromBuffer(o *op, address binder.Address) {
	p := o.process()
	b := p.Buffer(address)
	if o.open.state.Value.gapAt != 0 && (b == nil || b.Transaction() == nil) {
		// It may have held anything.
		for _, r := range p.Refs() {
			if d := doubtOfRef(r); d.reason != Verified {
				d.atLeast, d.loweredUntil = 0, e.writtenBy(o)
				r.SetTag(d)
			}
		}
		e.doubtHandlesFrom(o.open, 0)
		e.doubtEveryQueue(e.writtenBy(o))
		o.open.state.Edit(e.driver).queue.anyWork = true
	}
	if b == nil {
		return
	}
	if n := b.Target(); n != nil && e.mayBeUnheld(n) {
		e.doubtQueue(o.open, e.writtenBy(o))
	}
	for _, object := range b.Objects {
		if isHandle(object.Type) {
			e.spreadFromHandle(o, object.Handle, object.Type == binder.TypeHandle)
		} else if n := p.Node(object.Pointer); isBinder(object.Type) && n != nil && e.mayBeUnheld(n) {
			e.doubtQueue(o.open, e.writtenBy(o))
		}
	}
}

func isHandle(t binder.ObjectType) bool { return t == binder.TypeHandle || t == binder.TypeWeakHandle }

func isBinder(t binder.ObjectType) bool { return t == binder.TypeBinder || t == binder.TypeWeakBinder }

// doubtFreeze allows for unseen watchers, and for unseen calls that make a freeze fail.
func (e *engine) doubtFreeze(o *op) {
	for _, target := range e.opensOf(o.subjectPID()) {
		if state := &target.state.Value; state.gap != Verified {
			e.doubtEveryQueue(e.writtenBy(o))
			if state.gapAt != 0 {
				target.state.Edit(e.driver).statusUnknown = true
			}
		}
	}
}

// spreadFromRelease follows the death of a process.
func (e *engine) spreadFromRelease(o *op) {
	doubted := func(r *driver.Ref) bool { return doubtOfNode(r.Node).reason != Verified }
	if o.open.state.Value.gap != Verified || slices.ContainsFunc(o.process().Refs(), doubted) {
		e.doubtEveryQueue(min(e.deadline(o), e.now+8*farReach))
	}
}

func (e *engine) opensOf(pid binder.PID) (opens []*open) {
	for _, p := range e.driver.Processes() {
		if o := openOf(p); o != nil && p.PID == pid && !p.Dead() {
			opens = append(opens, o)
		}
	}
	return opens
}

// writtenBy is a place by which an ioctl has done all but its read.
func (e *engine) writtenBy(o *op) position {
	for i := 0; e.marks.written; i++ {
		for i == len(o.barriers) && o.exit == nil && !o.abandoned && e.lookFurther() {
		}
		if i == len(o.barriers) {
			break
		}
		if kind := o.barriers[i].kind; kind == tickWritten || kind == tickExit {
			return o.barriers[i].at
		}
	}
	if e.knowsExit(o) {
		return min(o.exitAt, e.now+farReach)
	}
	return e.now + farReach
}

// endDoubts takes what the return of an ioctl shows, once its verdict is in.
func (e *engine) endDoubts(o *op) {
	t := o.call.Thread()
	switch {
	case t == nil:
	case o.exit.Request == binder.IoctlFreeze:
		e.learnFreeze(o)
	case o.exit.Request == binder.IoctlSetMaxThreads && o.open.state.Value.poolLearnt:
		o.open.state.Edit(e.driver).poolUnknown = true
	case o.exit.Request == binder.IoctlWriteRead && o.exit.Errno == 0 && len(o.recordedStream()) > 0:
		if o.open.state.Value.gap != Verified && (o.open.isPartial() || !e.inGap(o.open)) {
			e.endThreadDoubts(o, t)
			e.endQueueDoubt(o)
		}
		if o.open.state.Value.gap != Verified {
			e.doubtRepeatedRelease(o)
		}
	}
}

// doubtRepeatedRelease follows a read that was told to release a node for which the
// driver has a release queued again. The read may have been given an earlier one
// that only the driver had, and this may be the one that it really got.
func (e *engine) doubtRepeatedRelease(o *op) {
	for _, c := range e.protocol.Commands(o.recordedStream()) {
		if c.Op != binder.BRRelease {
			continue
		}
		if n := o.process().Node(c.Pointer); n != nil && isToldStrong(n) {
			e.doubtNode(n, e.gapOf(o.open))
			e.doubtQueue(o.open, e.now)
		}
	}
}

func (e *engine) endThreadDoubts(o *op, t *driver.Thread) {
	// A thread that takes a call which any thread could have had has an empty stack.
	tookFromPool := o.received != nil && o.received.state().forAnyThread
	finished := t.Stack() == nil && len(o.recordedStream()) > 4 && !slices.ContainsFunc(o.sends, (*send).isReply) && o.delivery.op != binder.BRTransaction
	if stackUnknown(t) && (tookFromPool || finished) {
		editThread(t, func(d *threadDoubt) { d.stackKnownAt = e.now })
	}
	if queueUnknown(t) && !o.filledBuffer() && (t.Stack() == nil || t.Serving()) {
		editThread(t, func(d *threadDoubt) { d.queueKnownAt = e.now })
	}
	if s := o.received; s != nil && s.state().transaction != nil && !e.inGap(o.open) && s.at >= o.open.state.Value.gapAt {
		if x := s.state().transaction; x.Oneway() && x.Node != nil && doubtOfNode(x.Node).onewaysUnknown {
			editNode(x.Node, func(d *nodeDoubt) { d.onewaysUnknown = false })
		}
	}
}

// filledBuffer says that the read may have stopped for want of room.
func (o *op) filledBuffer() bool {
	const largestCommand = 80
	return o.delivery.op == 0 && o.call.WriteRead().ReadSize < uint64(len(o.exit.Stream))+largestCommand
}

// endQueueDoubt needs a read that got past the place of the doubted work.
func (e *engine) endQueueDoubt(o *op) {
	q := o.open.state.Value.queue
	if !q.set || !o.call.TakesProcessWork() || e.filter.active || !hasOnlyCalls(o.process()) {
		return
	}
	past := o.enterAt
	switch {
	case o.received != nil && o.received.state().forAnyThread:
		past = o.received.at
	case o.delivery.op != 0 || o.filledBuffer() || o.returns(binder.BRDeadBinder) || o.returns(binder.BRFrozenBinder):
		return
	}
	// The doubted work may have woken another thread, which has yet to take it.
	mayBeWoken := func(t *driver.Thread) bool {
		other := opOf(t)
		if other == nil || other.enterAt > q.until || other.call.OwnWorkOnly() || t.Stack() != nil || !e.knowsExit(other) || other.interrupted() {
			return false
		}
		return other.received == nil || other.hasNews() || other.received.at <= q.until
	}
	if past > q.until && !slices.ContainsFunc(o.process().Threads(), mayBeWoken) {
		o.open.state.Edit(e.driver).queue = queueDoubt{}
	}
}

// endQueueDoubtInTime goes by a looper that has slept for so long that no work can be waiting.
func (e *engine) endQueueDoubtInTime(o *op, now binder.Time) {
	state := &o.open.state.Value
	if state.queue.set && !e.filter.active && !e.inGap(o.open) && !o.spansLoss && o.enter != nil && len(o.process().Queue()) == 0 &&
		now-max(state.queue.time, o.enter.Time) >= longWait && !stackUnknown(o.call.Thread()) && !o.process().Frozen() {
		o.open.state.Edit(e.driver).queue = queueDoubt{}
	}
}

func hasOnlyCalls(p *driver.Process) bool {
	return !slices.ContainsFunc(p.Queue(), func(w driver.Work) bool { return w.Transaction == nil })
}
