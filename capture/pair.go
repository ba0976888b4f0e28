package capture

import (
	"hash/maphash"
	"maps"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// pairer gives sends ids of its own and finds each delivery's send, for the back
// end that sees only system calls. The driver hands on a transaction's code,
// flags and bytes unchanged, so these are the key. Among equal sends, it goes by
// where their handles lead, which it learns from the objects that it sees pass.
type pairer struct {
	lastID   binder.TransactionID
	pending  map[content][]*pendingSend
	count    int
	threads  map[binder.TID]*pairedThread
	spaces   map[*open]*handleSpace
	managers map[*device]target
	hash     maphash.Hash
	parents  []bool
}

// content is what is the same in a send and its delivery.
type content struct {
	device                *device
	reply, unread         bool
	code                  uint32
	flags                 binder.Flags
	dataSize, offsetsSize uint64
	hash                  uint64
}

// target is a node. It is zero if unknown.
type target struct {
	open    *open
	pointer binder.Address
}

type handleSpace struct {
	handles map[binder.Handle]target
	// nodeIDs holds the driver's ids for the nodes of the snapshot, and ours for the rest.
	nodeIDs map[binder.Address]binder.NodeID
}

type pendingSend struct {
	content
	id     binder.TransactionID
	from   *open
	pid    binder.PID
	tid    binder.TID
	uid    binder.UID
	handle binder.Handle
	to     target
	// caller is the call that a reply answers, and answer the converse.
	caller, answer *pendingSend
	// carried has the node behind each object.
	carried []target
}

type pairedThread struct {
	open *open
	// certain is how much of the present write buffer cannot but be consumed.
	certain uint32
	// began is the write_consumed that the ioctl came with.
	began uint64
	// unacknowledged are the sends whose acceptance or failure it has yet to read.
	unacknowledged []*pendingSend
	// outgoing and incoming are its stacks of calls; nil stands for an unknown one.
	outgoing, incoming []*pendingSend
}

const (
	// firstPairedID is far from the driver's own ids, which the snapshot has.
	firstPairedID = 1 << 31
	// maxPending bounds the sends that are never delivered and never seen to fail.
	maxPending = sentSlots
)

func newPairer() *pairer {
	return &pairer{
		lastID: firstPairedID, pending: map[content][]*pendingSend{}, threads: map[binder.TID]*pairedThread{},
		spaces: map[*open]*handleSpace{}, managers: map[*device]target{},
	}
}

func (p *pairer) space(o *open) *handleSpace {
	if p.spaces[o] == nil {
		p.spaces[o] = &handleSpace{map[binder.Handle]target{}, map[binder.Address]binder.NodeID{}}
	}
	return p.spaces[o]
}

func (p *pairer) thread(tid binder.TID) *pairedThread {
	if p.threads[tid] == nil {
		p.threads[tid] = &pairedThread{}
	}
	return p.threads[tid]
}

func (p *pairer) seed(prior []*priorOpen, opens []*open) {
	targets := map[binder.NodeID]target{}
	for i, o := range prior {
		if o.section != nil {
			for id, pointer := range o.section.nodes() {
				targets[id], p.space(opens[i]).nodeIDs[pointer] = target{opens[i], pointer}, id
			}
		}
	}
	for i, o := range prior {
		if o.section != nil {
			for handle, id := range o.section.refs() {
				p.learn(opens[i], handle, targets[id])
			}
		}
	}
}

func (p *pairer) learn(o *open, handle binder.Handle, to target) {
	if handle != 0 {
		p.space(o).handles[handle] = to
	} else if to.open != nil {
		p.managers[o.device] = to
	}
}

func (p *pairer) resolve(o *open, handle binder.Handle) target {
	to := p.managers[o.device]
	if handle != 0 {
		to = p.space(o).handles[handle]
	} else if p.spaces[to.open] == nil {
		return target{} // That manager is gone, and there may be another.
	}
	return to
}

func (p *pairer) release(o *open) {
	delete(p.spaces, o)
	maps.DeleteFunc(p.threads, func(_ binder.TID, t *pairedThread) bool { return t.open == o })
	p.discard(func(send *pendingSend) bool { return send.to.open == o })
}

// forgetThreads is for after a loss, when their stacks are in doubt.
func (p *pairer) forgetThreads() { clear(p.threads) }

func (p *pairer) discard(doomed func(*pendingSend) bool) {
	for _, sends := range p.pending {
		for _, send := range slices.Clone(sends) {
			if doomed(send) {
				p.remove(send)
			}
		}
	}
}

func (p *pairer) remove(send *pendingSend) {
	if send == nil {
		return
	}
	sends := p.pending[send.content]
	switch i := slices.Index(sends, send); {
	case i < 0:
		return
	case len(sends) == 1:
		delete(p.pending, send.content)
	default:
		p.pending[send.content] = slices.Delete(sends, i, i+1)
	}
	p.count--
}

// contentOf hashes a payload but for what the driver rewrites: the objects, and
// the buffers that hold pointers or descriptors.
func (p *pairer) contentOf(d *device, c *binder.Command, payload *binder.Payload) content {
	key := content{device: d, reply: c.Op.IsReply(), code: c.Code, flags: c.Flags, dataSize: c.DataSize, offsetsSize: c.OffsetsSize}
	if key.unread = payload.Omitted&binder.OmittedUnreadable != 0; key.unread {
		return key
	}
	p.hash.Reset()
	count := len(payload.Offsets) / protocol.WordSize()
	p.parents = append(p.parents[:0], make([]bool, count)...)
	at, size := uint64(0), uint64(len(payload.Data))
	for offset, object := range payload.AllObjects(protocol) {
		_, _ = p.hash.Write(payload.Data[at:max(at, min(offset, size))])
		at = min(offset+uint64(protocol.ObjectSize(object.Type)), size)
		child := object.Type == binder.TypeFDArray || object.Type == binder.TypeBuffer && object.Flags&binder.BufferHasParent != 0
		if child && object.Parent < uint64(count) {
			p.parents[object.Parent] = true
		}
	}
	_, _ = p.hash.Write(payload.Data[at:])
	for _, buffer := range payload.Buffers {
		if !p.parents[buffer.Index] {
			_, _ = p.hash.Write(buffer.Data)
		}
	}
	key.hash = p.hash.Sum64()
	return key
}

// enter works out how far the driver is sure to get: it stops at a command that
// fails, and takes nothing while an earlier failure is unread.
func (p *pairer) enter(e *binder.Event) {
	if len(e.Stream) == 0 {
		return
	}
	t := p.thread(e.TID)
	buffers, _ := protocol.ParseWriteRead(e.Arg)
	t.certain, t.began = 0, buffers.WriteConsumed
	if len(t.unacknowledged) > 0 {
		return
	}
	for at, c := range protocol.Commands(e.Stream) {
		switch c.Op {
		case binder.BCFreeBuffer, binder.BCIncRefs, binder.BCAcquire, binder.BCRelease, binder.BCDecRefs,
			binder.BCIncRefsDone, binder.BCAcquireDone, binder.BCDeadBinderDone:
		default:
			t.certain = uint32(at) + 1
			return
		}
	}
}

func pop(stack *[]*pendingSend) (top *pendingSend) {
	if last := len(*stack) - 1; last >= 0 {
		top, *stack = (*stack)[last], (*stack)[:last]
	}
	return top
}

func (p *pairer) send(e *binder.Event, c *binder.Command, o *open) {
	if p.count >= maxPending {
		p.discard(func(old *pendingSend) bool { return p.lastID-old.id > maxPending/2 })
	}
	p.lastID = (p.lastID + 1) | firstPairedID
	t, thread := &e.Transaction, p.thread(e.TID)
	send := &pendingSend{content: p.contentOf(o.device, c, &t.Payload), id: p.lastID, from: o, pid: e.PID, tid: e.TID, uid: e.UID, handle: c.Handle}
	if !c.Op.IsReply() {
		send.to = p.resolve(o, c.Handle)
		if c.Flags&binder.FlagOneway == 0 {
			thread.outgoing = append(thread.outgoing, send)
		}
	} else if send.caller = pop(&thread.incoming); send.caller != nil {
		send.to.open, send.caller.answer, t.PeerTID = send.caller.from, send, send.caller.tid
	}
	t.ID = send.id
	if space := p.spaces[send.to.open]; space != nil {
		t.PeerOpen, t.PeerPID = send.to.open.id, send.to.open.owner
		if !c.Op.IsReply() {
			if t.Node = space.nodeIDs[send.to.pointer]; t.Node == 0 {
				t.Node = binder.NodeID(send.id)
				space.nodeIDs[send.to.pointer] = t.Node
			}
		}
	}
	for _, object := range t.AllObjects(protocol) {
		var node target
		switch object.Type {
		case binder.TypeBinder, binder.TypeWeakBinder:
			node = target{o, object.Pointer}
		case binder.TypeHandle, binder.TypeWeakHandle:
			node = p.resolve(o, object.Handle)
		}
		send.carried = append(send.carried, node)
	}
	p.space(o)
	thread.open, thread.unacknowledged = o, append(thread.unacknowledged, send)
	p.pending[send.content] = append(p.pending[send.content], send)
	p.count++
}

// delivered learns from a delivery, whose send is nil if it was not found.
func (p *pairer) delivered(e *binder.Event, c *binder.Command, o *open, send *pendingSend) {
	p.remove(send)
	p.space(o)
	thread := p.thread(e.TID)
	thread.open = o
	if !c.Op.IsReply() {
		if send != nil && p.spaces[send.from] != nil {
			p.learn(send.from, send.handle, target{o, c.Pointer})
		}
		if c.Flags&binder.FlagOneway == 0 {
			thread.incoming = append(thread.incoming, send)
		}
	}
	index := 0
	for _, object := range e.Transaction.AllObjects(protocol) {
		if object.Type == binder.TypeHandle || object.Type == binder.TypeWeakHandle {
			var node target
			if send != nil && index < len(send.carried) {
				node = send.carried[index]
			}
			p.learn(o, object.Handle, node)
		}
		index++
	}
}

// exit follows what a thread is told of its sends.
func (p *pairer) exit(e *binder.Event, o *open) {
	if e.Errno == 0 && (e.Request == binder.IoctlSetContextMgr || e.Request == binder.IoctlSetContextMgrExt) {
		object, _ := protocol.ParseObject(e.Arg)
		p.space(o)
		p.learn(o, 0, target{o, object.Pointer})
	}
	t := p.thread(e.TID)
	for _, c := range protocol.Commands(e.Stream) {
		switch c.Op {
		case binder.BRTransactionComplete, binder.BROnewaySpamSuspect, binder.BRTransactionPendingFrozen:
			t.unacknowledged = slices.Delete(t.unacknowledged, 0, min(1, len(t.unacknowledged)))
		case binder.BRReply:
			pop(&t.outgoing)
		case binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply:
			failed := pop(&t.unacknowledged)
			if failed == nil || !failed.reply && failed.flags&binder.FlagOneway == 0 {
				failed = pop(&t.outgoing)
			}
			if p.remove(failed); failed != nil {
				p.remove(failed.answer)
			}
		case binder.BRDecRefs:
			delete(p.space(o).nodeIDs, c.Pointer)
		}
	}
	if len(t.unacknowledged)+len(t.outgoing)+len(t.incoming) == 0 || e.Request == binder.IoctlThreadExit {
		delete(p.threads, e.TID)
	}
}
