package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// adopt ends an ioctl as it was recorded, whatever the driver would have done, and
// doubts what that changes.
func (e *engine) adopt(o *op, r resolution) {
	e.active.Remove(e.driver, o)
	returned := o.exit != nil && o.exitAt <= e.now
	for returned && o.status() == driver.Running && !o.run.Value.written && o.call.Request == binder.IoctlWriteRead {
		e.step(o, true)
	}
	for s := o.received; returned && s != nil && !s.state().placed && s.op.enterAt <= e.now && s.op.status() == driver.Running && !s.op.run.Value.written; {
		e.step(s.op, true)
	}
	if r.scope == scopeMapping {
		// No buffer is unseen. They are only in other places.
		o.open.state.Edit(e.driver).bufferGap = r.reason
	} else {
		e.noteGap(o.open, r.reason)
	}
	reported := len(o.call.Stream())
	o.call.SkipRead()
	o.run.Edit(e.driver).written = true
	if t := o.call.Thread(); returned && t != nil && !t.Dead() && o.call.Request == binder.IoctlWriteRead {
		e.adoptRead(o, t, reported)
	}
	for _, s := range o.sends {
		e.adoptSend(o, s, r.reason)
	}
	if returned && o.exit.Errno == 0 {
		e.adoptManager(o)
	}
	switch r.scope {
	case scopeTouched:
		if r.reason == SearchBound || r.reason == UnorderedRelease {
			e.doubtQueue(o.open, e.now)
		}
	case scopeOpen:
		e.doubtOpen(o.open, r.reason)
	case scopeEverything:
		e.doubtEverything(r.reason)
	}
}

func (e *engine) adoptManager(o *op) {
	if request := o.exit.Request; request != binder.IoctlSetContextMgr && request != binder.IoctlSetContextMgrExt {
		return
	}
	object, _ := e.protocol.ParseObject(o.exit.Arg) // the older request names the node 0
	assumeManager(e.assumeNode(o.process(), object.Pointer, object.Cookie, 0))
}

// adoptRead applies the recorded commands, of which the driver has reported some bytes already.
func (e *engine) adoptRead(o *op, t *driver.Thread, reported int) {
	p, recorded := t.Process, o.recordedStream()
	tookProcessWork := o.call.TakesProcessWork()
	if e.showsIdleThread(o) && stackUnknown(t) {
		for tookProcessWork = true; t.Stack() != nil && reported <= 4; {
			t.PopStack()
		}
		if o.open.state.Value.unseenNodes {
			t.JoinPool()
		}
	}
	for at, c := range e.protocol.Commands(recorded) {
		// The first word is rewritten at the end of a read.
		if at == 0 || at >= reported || c.Op.Delivers() {
			e.adoptCommand(o, t, &c)
		}
	}
	switch {
	case o.exit.Errno != 0:
	case len(recorded) > 0:
		t.DropReturns()
		e.dismiss(o, t.Queue, t.DropWork)
		if tookProcessWork {
			e.dismiss(o, p.Queue, p.DropWork)
		}
	case len(o.sends) > 0 && !o.stoppedAfter(o.sends[len(o.sends)-1]) && t.HasError():
		t.DropReturns()
	}
}

// showsIdleThread says that a read returned what only a thread with an empty stack is given.
func (e *engine) showsIdleThread(o *op) bool {
	if s := o.received; s != nil {
		return s.state().forAnyThread
	}
	if o.delivery.op != 0 {
		return o.delivery.op != binder.BRReply && o.deliveryCommand().Flags&binder.FlagOneway != 0
	}
	return o.returns(binder.BRRelease) || o.returns(binder.BRDeadBinder) || o.returns(binder.BRFrozenBinder)
}

func (e *engine) adoptCommand(o *op, t *driver.Thread, c *binder.Command) {
	switch c.Op {
	case binder.BRSpawnLooper:
		t.Process.SetThreadRequested()
	case binder.BRDeadReply, binder.BRFailedReply, binder.BRFrozenReply:
		// Unless the driver failed the call as well, it is still on the stack.
		if call := t.Stack(); !t.HasError() && call != nil && !t.Serving() {
			e.withdraw(call)
			t.PopStack()
		}
	case binder.BRIncRefs, binder.BRAcquire, binder.BRRelease, binder.BRDecRefs:
		e.adoptCount(o.open, c)
	case binder.BRDeadBinder, binder.BRClearDeathNotificationDone, binder.BRFrozenBinder, binder.BRClearFreezeNotificationDone:
		if t.SetNoticeRead(c); c.Op == binder.BRClearDeathNotificationDone && mayBeUnseenLooper(o) && !o.call.TakesProcessWork() {
			t.JoinPool()
		}
	case binder.BRTransaction, binder.BRTransactionSecCtx, binder.BRReply:
		e.adoptDelivery(o, t, c)
	}
}

// dismiss drops the work at the head of a queue that will never be seen read.
func (e *engine) dismiss(o *op, queue func() []driver.Work, dropFirst func()) {
	for len(queue()) > 0 && !e.awaited(o.process(), queue()[0], o) {
		w := queue()[0]
		if w.Transaction != nil && w.Transaction.Outstanding() {
			e.withdraw(w.Transaction)
			continue
		}
		silent := w.Silent()
		if dropFirst(); w.Node == nil || w.Node.Owner() == nil {
			continue
		}
		n := w.Node
		if silent && !n.Unused() {
			continue
		}
		// The owner keeps what it holds, so somebody unseen is using it.
		e.doubtNode(n, e.gapOf(o.open))
		toldStrong, toldWeak := n.Told()
		strong, _ := n.Held()
		holdUnseen(n, toldStrong && (doubtOfNode(n).unseenStrong || !strong), toldWeak)
		strong, weak := n.Held()
		n.SetTold(strong, strong || weak)
	}
}

// withdraw takes back a transaction that is not seen to arrive. It may still be
// there in the kernel, with all that it holds.
func (e *engine) withdraw(x *driver.Transaction) {
	target := openOf(x.To)
	if !x.Outstanding() || x.Buffer().Delivered() || target == nil {
		return
	}
	e.doubtBytesFrom(target, x.Buffer().Offset)
	e.doubtObjects(x.Buffer())
	if x.Node != nil {
		e.doubtNode(x.Node, e.gapOf(target))
		editNode(x.Node, func(d *nodeDoubt) { d.onewaysUnknown = true })
	}
	e.doubtQueue(target, e.now)
	if caller := x.Caller(); caller != nil {
		e.doubtThread(caller)
	}
	x.Withdraw()
}

// doubtObjects doubts the counts that a buffer has a part in.
func (e *engine) doubtObjects(b *driver.Buffer) {
	p := b.Owner()
	o := openOf(p)
	for _, object := range b.Objects {
		if r := p.Ref(object.Handle); isHandle(object.Type) && r != nil {
			e.doubtRef(r, e.gapOf(o), doubtOfRef(r).guessed)
			e.doubtHandlesFrom(o, r.Handle)
			e.doubtQueue(openOf(r.Node.Owner()), e.now)
		} else if n := p.Node(object.Pointer); isBinder(object.Type) && n != nil {
			e.doubtNode(n, e.gapOf(o))
			e.doubtQueue(o, e.now)
		}
	}
}

func (e *engine) adoptCount(o *open, c *binder.Command) {
	p := o.state.Value.process
	n := e.assumeNode(p, c.Pointer, c.Cookie, 0)
	toldStrong, toldWeak := n.Told()
	strong, _ := n.Held()
	foreseen := c.Op == binder.BRIncRefs && !toldWeak || c.Op == binder.BRAcquire && !toldStrong ||
		c.Op == binder.BRRelease && !strong && toldStrong || c.Op == binder.BRDecRefs && n.Unused()
	if !foreseen {
		e.doubtNode(n, e.gapOf(o))
	}
	switch c.Op {
	case binder.BRIncRefs, binder.BRAcquire:
		n.Tell(c.Op)
	case binder.BRRelease:
		if d := doubtOfNode(n); d.unseenStrong {
			holdUnseen(n, false, d.unseenWeak)
		}
		if n.SetTold(false, toldWeak); n.Unused() {
			n.Enqueue()
		}
	case binder.BRDecRefs:
		if n == p.Context.ManagerNode() {
			return
		}
		// Whatever still names the node is out of date.
		for _, r := range n.Refs() {
			e.doubtRef(r, e.gapOf(o), true)
			e.doubtHandlesFrom(openOf(r.Holder()), r.Handle)
		}
		n.Disown()
	}
}

func (e *engine) adoptDelivery(o *op, t *driver.Thread, c *binder.Command) {
	p := t.Process
	e.assumeMapping(p, c.Data)
	var x *driver.Transaction
	if o.received != nil {
		x = o.received.state().transaction
	}
	held, received := o.call.Receiving()
	received = received && held == x
	if x == nil || x.To != p || x.Reply != c.Op.IsReply() || !received && !x.Unqueue() {
		x, received = e.assumeTransaction(o, t, c), false
	}
	b := x.Buffer()
	if p.Buffer(c.Data) != b {
		e.doubtBytesFrom(o.open, min(b.Offset, uint64(c.Data-p.Mapping().Address)))
		e.assumeAddress(b, c.Data)
	}
	if sendOf(x) == nil {
		// The size of its buffer objects and its label is not known.
		e.doubtBuffer(b)
	}
	if objects := o.objects(); !slices.EqualFunc(b.Objects, objects, sameReference) {
		e.adoptObjects(b, objects)
	}
	if !received {
		if x.Oneway() && x.Node != nil {
			x.SetRunning()
		}
		x.SetReceiver(t)
	}
	o.run.Edit(e.driver).adopted = x
}

// assumeTransaction makes up one whose sending the driver has not run.
func (e *engine) assumeTransaction(o *op, t *driver.Thread, c *binder.Command) *driver.Transaction {
	p, recorded := t.Process, &o.exit.Transaction
	if !c.Op.IsReply() {
		n := e.assumeNode(p, c.Pointer, c.Cookie, recorded.Node)
		if c.Flags&binder.FlagOneway == 0 {
			e.doubtStack(t)
		}
		return p.NewTransaction(t, recorded.ID, c, n)
	}
	// A reply ends the innermost call that the thread made, and all within it.
	for t.Serving() && stackUnknown(t) {
		t.PopStack()
	}
	if call := t.Stack(); call != nil && !t.Serving() {
		e.withdraw(call)
		t.PopStack()
	}
	return p.NewTransaction(t, recorded.ID, c, nil)
}

func sameReference(a, b driver.Object) bool {
	return a.Type == b.Type && a.Handle == b.Handle && (a.Type == binder.TypeBuffer || a.Pointer == b.Pointer)
}

// adoptObjects has a buffer hold what was seen in it. What it held stays held, and in doubt.
func (e *engine) adoptObjects(b *driver.Buffer, seen []driver.Object) {
	p := b.Owner()
	o := openOf(p)
	e.doubtObjects(b)
	for i, object := range seen {
		strong := bit(object.Type == binder.TypeBinder || object.Type == binder.TypeHandle)
		switch {
		case i < len(b.Objects) && sameReference(b.Objects[i], object):
		case isBinder(object.Type):
			n := e.assumeNode(p, object.Pointer, object.Cookie, 0)
			e.doubtNode(n, e.gapOf(o))
			n.AddLocal(strong, 1-strong)
		case isHandle(object.Type):
			r := p.Ref(object.Handle)
			if r == nil {
				r = e.assumeRef(p, object.Handle, e.assumeNamelessNode(e.strangerOf(p.Context)), true)
			}
			e.doubtRef(r, e.gapOf(o), true)
			hasStrong, hasWeak := r.Counts()
			r.RaiseCounts(hasStrong+strong, hasWeak+1-strong)
		}
	}
	b.SetObjects(seen)
}

// adoptSend takes back a transaction that the kernel refused, and doubts the
// receiver of one that only the emulator did.
func (e *engine) adoptSend(o *op, s *send, reason Reason) {
	x, target := s.state().transaction, e.peerOf(s.event)
	_, failed := o.call.Failure()
	switch {
	case o.refusedLast(s) && x != nil && x.To != nil:
		e.withdraw(x)
	case o.refusedLast(s) || target == nil || target.isPartial():
	case x == nil || failed:
		e.doubtOpen(target, reason)
	}
}

// awaited says that queued work will be seen to be read by another ioctl.
func (e *engine) awaited(p *driver.Process, w driver.Work, asking *op) bool {
	if w.Transaction != nil {
		s := sendOf(w.Transaction)
		return e.knowsReceiver(s) && s.receiver.exitAt > e.now
	}
	var want binder.Command
	for _, t := range p.Threads() {
		if o := opOf(t); o != nil && o != asking && o.run.Value.written && o.wanted(&want) && o.yields(w, &want) {
			return true
		}
	}
	// Work that came too late for this read is soon read by another.
	for at := e.now + 1; at < e.now+horizon && (at < e.end() || e.lookFurther()); at++ {
		if k := e.at(at); k.kind == tickExit && k.op.open == asking.open {
			for _, c := range e.protocol.Commands(k.event.Stream) {
				if nameOfReport(&c, nil) == nameOf(w) {
					return true
				}
			}
		}
	}
	return false
}
