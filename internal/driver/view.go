package driver

import (
	"iter"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// These are read-only views for front ends. A slice is valid until the next step.

// Process is the open that the call was made on.
func (c *Call) Process() *Process { return c.process }

// Thread is nil before [StepEnter].
func (c *Call) Thread() *Thread { return c.thread }

// WriteRead is the argument of BINDER_WRITE_READ with the counts so far.
func (c *Call) WriteRead() binder.WriteRead { return c.io }

// Command is the BC_ command that was fetched last, and its offset from the
// first that the call ran.
func (c *Call) Command() (*binder.Command, uint64) { return &c.command, c.commandAt }

// Sending is the transaction in hand, from its [StepCommand] until its
// [StepSent] or [StepFail].
func (c *Call) Sending() *Transaction { return c.send.transaction }

// Failure is the reason that a transaction of this call failed, if one has.
// There can be only one, since it ends the write.
func (c *Call) Failure() (Failure, bool) { return c.failure, c.failure.Cause != 0 }

// Freeing is the buffer that the coming [StepFree] will free.
func (c *Call) Freeing() *Buffer { return c.disposal.buffer }

// Stream is what the call has put in the read buffer so far.
func (c *Call) Stream() []byte { return c.stream }

// Peek is the work that [StepDequeue] would take now, given room.
func (c *Call) Peek() (Work, bool) {
	if q := c.source(); q != nil {
		return q.items[0], true
	}
	return Work{}, false
}

// Receiving is the transaction that the call has dequeued, and whether it has
// been reported yet.
func (c *Call) Receiving() (t *Transaction, received bool) {
	return c.read.transaction, c.read.received
}

// Call is the thread's ioctl in progress, if any.
func (t *Thread) Call() *Call { return t.call }

// Queue is the work that only this thread may take.
func (t *Thread) Queue() []Work { return t.todo.items }

// Stack is the innermost call that the thread is making or serving.
func (t *Thread) Stack() *Transaction { return t.stack }

// Serving says that the thread owes a reply to its innermost call.
func (t *Thread) Serving() bool { return t.stack != nil && t.stack.server == t }

// Polls says that the thread has used poll.
func (t *Thread) Polls() bool { return t.looper&looperPolls != 0 }

// Queue is the work that any idle thread may take.
func (p *Process) Queue() []Work { return p.todo.items }

// Threads are in order of tid.
func (p *Process) Threads() []*Thread { return p.threads.items }

// Thread returns nil for a tid that the driver does not know.
func (p *Process) Thread(tid binder.TID) *Thread {
	_, t := p.findThread(tid)
	return t
}

// Nodes are in order of pointer.
func (p *Process) Nodes() []*Node { return slices.Collect(p.nodes.all()) }

// Refs are in order of handle.
func (p *Process) Refs() []*Ref { return slices.Collect(p.refs.all()) }

// Ref returns nil for a handle that the process lacks.
func (p *Process) Ref(h binder.Handle) *Ref { return p.findRef(h, false) }

// Buffers lists what is allocated in the process's mapping, in order of offset.
func (p *Process) Buffers() []*Buffer {
	var buffers []*Buffer
	for _, s := range p.space.spans.items {
		if s.buffer != nil {
			buffers = append(buffers, s.buffer)
		}
	}
	return buffers
}

// Dead says that the process's release has begun.
func (p *Process) Dead() bool { return p.dead }

// Frozen says that BINDER_FREEZE is in force.
func (p *Process) Frozen() bool { return p.frozen }

// Strong says that the handle can be called.
func (r *Ref) Strong() bool { return r.strong > 0 }

// Watched says which notifications have been asked for and not cleared.
func (r *Ref) Watched() (death, freeze bool) { return r.death != nil, r.freeze != nil }

// Owner is nil for a dead node.
func (n *Node) Owner() *Process { return n.owner }

// Owner is the process in whose mapping the buffer lies.
func (b *Buffer) Owner() *Process { return b.owner }

// DetectsSpam says that the process has asked for BR_ONEWAY_SPAM_SUSPECT.
func (p *Process) DetectsSpam() bool { return p.spamDetection }

// ManagerNode returns nil if there is no context manager.
func (x *Context) ManagerNode() *Node { return x.manager }

// Node returns nil for a pointer that is no node of the process.
func (p *Process) Node(pointer binder.Address) *Node { return p.findNode(pointer) }

// FreeHandle is the lowest handle from lowest on that the process does not have.
func (p *Process) FreeHandle(lowest binder.Handle) binder.Handle {
	if lowest == 0 && p.findRef(0, false) == nil {
		return 0
	}
	return binder.Handle(p.refs.lowestUnused(uint64(max(lowest, p.takenUpTo+1))))
}

// Busy says that a freeze of the process would fail or wait.
func (p *Process) Busy() bool { return p.busy() }

// Mapping is where the process's buffer is. Its size is 0 if it was never mapped.
func (p *Process) Mapping() binder.Mapping {
	return binder.Mapping{Address: p.space.base, Size: p.space.size}
}

// Buffer returns the buffer that starts at an address, or nil.
func (p *Process) Buffer(address binder.Address) *Buffer { return p.space.find(address) }

// Span is a part of a mapping: a buffer, or with none a hole.
type Span struct {
	Offset, Size uint64
	Buffer       *Buffer
}

// Spans yields the parts of the mapping in order, from the one that holds an offset.
func (p *Process) Spans(from uint64) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		a := &p.space
		for _, s := range a.spans.items[max(a.spanIndex(from+1)-1, 0):] {
			size := a.tree.holes.items[s.hole].size
			if s.buffer != nil {
				size = s.buffer.Size
			}
			if !yield(Span{s.offset, size, s.buffer}) {
				return
			}
		}
	}
}

// HasRoom says that b, whose sizes are set, could be allocated.
func (p *Process) HasRoom(b *Buffer) bool {
	size := b.Room(p.d)
	return (!b.oneway || size <= p.space.onewayRoom) && p.space.size != 0 && p.space.tree.bestFit(size) != 0
}

// Room is the space that a buffer of these sizes takes, or 0 if they overflow.
func (b *Buffer) Room(d *Driver) uint64 { return roomFor(b, d.word) }

// Delivered says that the owner has been given the buffer, and may free it.
func (b *Buffer) Delivered() bool { return b.delivered }

// Spam says that the buffer's sender was found to be flooding its owner.
func (b *Buffer) Spam() bool { return b.spam }

// Target is the node that the buffer's call holds, or nil.
func (b *Buffer) Target() *Node { return b.node }

// Transaction is the one that the buffer was allocated for, if any.
func (b *Buffer) Transaction() *Transaction { return b.transaction }

// Outstanding says that the transaction has been queued, and is unread or unanswered.
func (t *Transaction) Outstanding() bool { return t.counted }

// Caller is the thread that waits for the reply, if there is one.
func (t *Transaction) Caller() *Thread { return t.caller }

// Counts are what the process and its buffers hold of the ref.
func (r *Ref) Counts() (strong, weak int) { return r.strong, r.weak }

// Holder is the process that has the ref.
func (r *Ref) Holder() *Process { return r.holder }

// Refs are the handles that processes have for the node, oldest first.
func (n *Node) Refs() []*Ref { return n.refs.oldestFirst() }

// HasRef says that one of the node's refs passes a test.
func (n *Node) HasRef(passes func(*Ref) bool) bool {
	for r := range n.refs.all() {
		if passes(r) {
			return true
		}
	}
	return false
}

// RefOf returns nil if the process has no handle for the node.
func (n *Node) RefOf(p *Process) *Ref { return n.refOf(p) }

// Told says which references the owner has been told to hold.
func (n *Node) Told() (strong, weak bool) { return n.toldStrong, n.toldWeak }

// Held says which kinds of hold there are on the node.
func (n *Node) Held() (strong, weak bool) { return n.strong(), n.weak() }

// OnewayBusy says that a oneway call to the node would wait behind another.
func (n *Node) OnewayBusy() bool { return n.onewayBusy }

// InPool says that the thread has entered or registered as a looper.
func (t *Thread) InPool() bool { return t.inPool() }

// HasError says that the thread has a failure to read.
func (t *Thread) HasError() bool { return t.errorQueued[sendSlot] || t.errorQueued[replySlot] }

// Dead says that the thread has left the driver for good.
func (t *Thread) Dead() bool { return t.dead }

// Idle says that the call is a read that may take the work of its process, and
// has none yet.
func (c *Call) Idle() bool {
	waiting := c.next == StepWait || c.next == StepWake
	return waiting && c.read.idle && c.thread.idle()
}

// TakesProcessWork says that the call has begun a read that may take the work of its process.
func (c *Call) TakesProcessWork() bool { return c.read.idle }

// OwnWorkOnly says that the call is a read that takes only its thread's work.
func (c *Call) OwnWorkOnly() bool { return c.next > StepRead && !c.read.idle }

// HasWork says that [StepWait] would not go to sleep.
func (c *Call) HasWork() bool { return c.thread.hasWork(c.read.idle) || c.d.rust && c.Full() }

// WantsThread says that [StepSpawn] would ask for a thread.
func (c *Call) WantsThread() bool { return c.process.wantsThread(c.thread) }

// Pinned is the node that a due [StepUnpin] lets go of.
func (c *Call) Pinned() *Node { return c.pinned }

// Freezing is the open that a BINDER_FREEZE has got to.
func (c *Call) Freezing() *Process { return c.freeze.targets[0] }

// NextCommand is the command that a due [StepCommand] will run, or nil if it will fail.
func (c *Call) NextCommand() *binder.Command {
	if _, errno := c.fetch(); errno != 0 {
		return nil
	}
	return &c.command
}

// NextObject is the object that a due [StepTranslate] will take, as it was sent.
func (c *Call) NextObject() (binder.Object, bool) {
	b := &c.send.transaction.buffer
	at := c.d.protocol.Word(c.offsets[uint64(len(b.Objects))*c.d.word:])
	if at > b.DataSize {
		return binder.Object{}, false
	}
	o, cause := c.loadObject(at, b.DataSize-at)
	return o.Object, cause == 0
}

// Releasing is the object that a due [StepReleaseObject] lets go of.
func (c *Call) Releasing() *Object { return &c.disposal.buffer.Objects[c.disposal.object] }

// Silent says that reading the work would report nothing.
func (w Work) Silent() bool {
	var room [2]binder.Op
	switch n := w.Node; {
	case n != nil && n.d.rust:
		return len(w.newsRust(room[:0])) == 0
	case n != nil:
		return len(n.releases(n.acquisitions(room[:0]))) == 0
	case w.Notice != nil && w.Notice.reminds != nil:
		return w.Notice.reminds.findWatch(w.Notice.Cookie).news() == 0
	}
	return w.Notice != nil && w.Notice.report == 0
}

// Report is the command that the notice becomes when it is read, if that is decided.
func (n *Notice) Report() binder.Op { return n.report }

// Idle says that the thread may take the work of its process.
func (t *Thread) Idle() bool { return t.idle() }

// HasOwnWork says that the thread's queue holds something that a read returns for.
func (t *Thread) HasOwnWork() bool { return t.pending && !t.todo.empty() }

// MustReturn says that the thread's read ends even if it has nothing to report.
func (t *Thread) MustReturn() bool { return t.mustReturn }
