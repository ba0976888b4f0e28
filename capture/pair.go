package capture

import (
	"hash/maphash"
	"maps"
	"math"
	"math/bits"
	"slices"
	"unsafe"

	"github.com/bindertrace/bindertrace/binder"
)

// pairer gives sends ids of its own and finds each delivery's send, for the back
// end that sees only system calls. The driver hands on a transaction's code,
// flags and bytes unchanged, so these are the key. Among equal sends, it goes by
// where their handles lead, which it learns from the objects that it sees pass.
// A delivery that can be of several sends gets no id.
type pairer struct {
	// serial counts the sends.
	serial   uint64
	lastNode binder.NodeID
	pending  map[content][]*pendingSend
	count    int
	threads  map[binder.TID]*pairedThread
	spaces   map[*open]*handleSpace
	managers map[*device]target
	parents  []bool
	rivals   []*pendingSend
	// Nearly every ioctl would otherwise allocate one of each.
	spareSends   []*pendingSend
	spareThreads []*pairedThread
	spareQueues  [][]*pendingSend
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

// heldHandle is a handle with its holder. It is zero if unknown.
type heldHandle struct {
	open   *open
	handle binder.Handle
}

// ends says who sent something, and where to.
type ends struct {
	from *open
	pid  binder.PID
	tid  binder.TID
	uid  binder.UID
	via  heldHandle
	to   target
}

type pendingSend struct {
	content
	ends
	// serial is 0 for a call that was queued before the capture.
	serial uint64
	// queuedBy is the serial of the last send before it was known to be queued.
	queuedBy uint64
	// confused says that it stands for one of several sends, and has only what they share.
	confused bool
	// answers is the call that a reply is for.
	answers caller
	// holds counts the queue and the thread's lists that it is in.
	holds int
	// carried has the node behind each object.
	carried []target
}

// caller is what is known of who made a call that was delivered.
type caller struct {
	from *open
	tid  binder.TID
	// serial is 0 unless it is known which call that was.
	serial uint64
}

func (send *pendingSend) id() binder.TransactionID {
	if send.confused {
		return 0
	}
	return binder.TransactionID(send.serial) | firstPairedID
}

func (send *pendingSend) caller() caller {
	if send == nil {
		return caller{}
	}
	return caller{send.from, send.tid, send.serial}
}

func (c *content) awaitsReply() bool { return !c.reply && c.flags&binder.FlagOneway == 0 }

type pairedThread struct {
	open *open
	// certain is how much of the present write buffer cannot but be consumed.
	certain uint32
	// began is the write_consumed that the ioctl came with.
	began uint64
	// unacknowledged are the sends whose acceptance or failure it has yet to read.
	unacknowledged []*pendingSend
	// outgoing and incoming are its stacks of calls.
	outgoing []*pendingSend
	incoming []caller
}

const (
	// firstPairedID is far from the driver's own ids, which the snapshot has.
	firstPairedID = 1 << 31
	// maxPending bounds the sends that are never delivered and never seen to fail.
	maxPending    = sentSlots
	maxSpareSends = 256
	notQueued     = math.MaxUint64
)

func newPairer() *pairer {
	return &pairer{
		pending: map[content][]*pendingSend{}, threads: map[binder.TID]*pairedThread{},
		spaces: map[*open]*handleSpace{}, managers: map[*device]target{},
	}
}

func (p *pairer) space(o *open) *handleSpace {
	if p.spaces[o] == nil {
		p.spaces[o] = &handleSpace{map[binder.Handle]target{}, map[binder.Address]binder.NodeID{}}
	}
	return p.spaces[o]
}

func (p *pairer) nodeID(node target) binder.NodeID {
	ids := p.space(node.open).nodeIDs
	if ids[node.pointer] == 0 {
		p.lastNode++
		ids[node.pointer] = p.lastNode | firstPairedID
	}
	return ids[node.pointer]
}

func (p *pairer) thread(tid binder.TID) *pairedThread {
	t := p.threads[tid]
	if t == nil {
		if t = pop(&p.spareThreads); t == nil {
			t = &pairedThread{}
		}
		p.threads[tid] = t
	}
	return t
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
			for _, call := range o.section.queuedCalls() {
				key := content{device: opens[i].device, unread: true, code: call.Code, flags: call.Flags, dataSize: call.DataSize, offsetsSize: call.OffsetsSize}
				p.add(&pendingSend{content: key, ends: ends{uid: binder.UnknownUID, to: targets[call.Node]}, queuedBy: notQueued, confused: true})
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

// forget is for after a loss, which may hide any delivery or outcome.
func (p *pairer) forget() {
	clear(p.threads)
	clear(p.pending)
	p.count = 0
}

func (p *pairer) discard(doomed func(*pendingSend) bool) {
	for _, sends := range p.pending {
		for _, send := range slices.Clone(sends) {
			if doomed(send) {
				p.remove(send)
			}
		}
	}
}

func (p *pairer) add(send *pendingSend) {
	queue := p.pending[send.content]
	if queue == nil {
		queue = pop(&p.spareQueues)
	}
	p.pending[send.content] = send.heldBy(queue)
	p.count++
}

func (send *pendingSend) heldBy(list []*pendingSend) []*pendingSend {
	send.holds++
	return append(list, send)
}

// letGo keeps a send that no list holds for reuse. It stays intact until the next is made.
func (p *pairer) letGo(send *pendingSend) {
	if send.holds--; send.holds == 0 && len(p.spareSends) < maxSpareSends {
		p.spareSends = append(p.spareSends, send)
	}
}

// remove reports whether the send was pending.
func (p *pairer) remove(send *pendingSend) bool {
	sends := p.pending[send.content]
	switch i := slices.Index(sends, send); {
	case i < 0:
		return false
	case len(sends) == 1:
		delete(p.pending, send.content)
		p.spareQueues = append(p.spareQueues, slices.Delete(sends, 0, 1))
	default:
		p.pending[send.content] = slices.Delete(sends, i, i+1)
	}
	p.count--
	p.letGo(send)
	return true
}

// withdraw removes a send that failed. If a delivery that could have been its
// has already removed it, that was of another, which goes in its place.
func (p *pairer) withdraw(send *pendingSend) {
	if send == nil || p.remove(send) {
		return
	}
	if send.awaitsReply() {
		p.discard(func(reply *pendingSend) bool { return reply.answers.serial == send.serial })
	} else if sends := p.pending[send.content]; send.confused {
		if i := slices.IndexFunc(sends, func(other *pendingSend) bool { return other.confused }); i >= 0 {
			p.remove(sends[i])
		}
	}
}

// contentOf hashes a payload but for what the driver rewrites: the objects, and
// the buffers that hold pointers or descriptors.
func (p *pairer) contentOf(d *device, c *binder.Command, payload *binder.Payload) content {
	key := content{device: d, reply: c.Op.IsReply(), code: c.Code, flags: c.Flags, dataSize: c.DataSize, offsetsSize: c.OffsetsSize}
	if key.unread = payload.Omitted&binder.OmittedUnreadable != 0; key.unread {
		return key
	}
	count := len(payload.Offsets) / protocol.WordSize()
	p.parents = append(p.parents[:0], make([]bool, count)...)
	at, size := uint64(0), uint64(len(payload.Data))
	for offset, object := range payload.AllObjects(protocol) {
		key.hash = addToHash(key.hash, payload.Data[at:max(at, min(offset, size))])
		at = min(offset+uint64(protocol.ObjectSize(object.Type)), size)
		child := object.Type == binder.TypeFDArray || object.Type == binder.TypeBuffer && object.Flags&binder.BufferHasParent != 0
		if child && object.Parent < uint64(count) {
			p.parents[object.Parent] = true
		}
	}
	key.hash = addToHash(key.hash, payload.Data[at:])
	for _, buffer := range payload.Buffers {
		if !p.parents[buffer.Index] {
			key.hash = addToHash(key.hash, buffer.Data)
		}
	}
	return key
}

var hashSeed = maphash.MakeSeed()

// addToHash passes the bytes as a string, which takes a fifth of the time of [maphash.Bytes].
func addToHash(hash uint64, data []byte) uint64 {
	return bits.RotateLeft64(hash, 1) ^ maphash.Comparable(hashSeed, unsafe.String(unsafe.SliceData(data), len(data)))
}

// enter works out how far the driver is sure to get: it stops at a command that
// fails, and takes nothing while an earlier failure is unread.
func (p *pairer) enter(e *binder.Event, o *open) {
	if len(e.Stream) == 0 {
		return
	}
	t := p.thread(e.TID)
	t.open = o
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

func pop[T any](stack *[]T) (top T) {
	if last := len(*stack) - 1; last >= 0 {
		top, (*stack)[last] = (*stack)[last], top
		*stack = (*stack)[:last]
	}
	return top
}

func (p *pairer) send(e *binder.Event, c *binder.Command, o *open) {
	if p.count >= maxPending {
		p.discard(func(old *pendingSend) bool { return p.serial-old.serial > maxPending/2 })
	}
	p.serial++
	t, thread := &e.Transaction, p.thread(e.TID)
	send := pop(&p.spareSends)
	if send == nil {
		send = new(pendingSend)
	}
	*send = pendingSend{
		content: p.contentOf(o.device, c, &t.Payload), ends: ends{from: o, pid: e.PID, tid: e.TID, uid: e.UID},
		serial: p.serial, queuedBy: notQueued,
	}
	if !send.reply {
		send.via, send.to = heldHandle{o, c.Handle}, p.resolve(o, c.Handle)
		if send.awaitsReply() {
			thread.outgoing = send.heldBy(thread.outgoing)
		}
	} else {
		send.answers = pop(&thread.incoming)
		send.to.open, t.PeerTID = send.answers.from, send.answers.tid
	}
	t.ID = send.id()
	if p.spaces[send.to.open] != nil {
		if t.PeerOpen, t.PeerPID = send.to.open.id, send.to.open.owner; !send.reply {
			t.Node = p.nodeID(send.to)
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
	thread.open, thread.unacknowledged = o, send.heldBy(thread.unacknowledged)
	p.add(send)
}

// delivered learns from a delivery, whose send is nil if it was not found.
func (p *pairer) delivered(e *binder.Event, c *binder.Command, o *open, send *pendingSend) {
	p.space(o)
	thread := p.thread(e.TID)
	thread.open = o
	if !c.Op.IsReply() {
		e.Transaction.Node = p.nodeID(target{o, c.Pointer})
		if send != nil && p.spaces[send.via.open] != nil {
			p.learn(send.via.open, send.via.handle, target{o, c.Pointer})
		}
		if c.Flags&binder.FlagOneway == 0 {
			thread.incoming = append(thread.incoming, send.caller())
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
			if len(t.unacknowledged) > 0 {
				send := t.unacknowledged[0]
				if p.letGo(send); !send.confused {
					send.queuedBy = p.serial
				}
				t.unacknowledged = slices.Delete(t.unacknowledged, 0, 1)
			}
		case binder.BRReply:
			// It is still pending if its delivery could have been another's.
			if call := pop(&t.outgoing); call != nil {
				p.remove(call)
				p.letGo(call)
			}
		case binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply:
			failed := pop(&t.unacknowledged)
			if failed == nil || failed.awaitsReply() {
				failed = pop(&t.outgoing)
			}
			p.withdraw(failed)
		case binder.BRDecRefs:
			delete(p.space(o).nodeIDs, c.Pointer)
		}
	}
	if len(t.unacknowledged)+len(t.outgoing)+len(t.incoming) == 0 || e.Request == binder.IoctlThreadExit {
		delete(p.threads, e.TID)
		*t = pairedThread{unacknowledged: t.unacknowledged[:0], outgoing: t.outgoing[:0], incoming: t.incoming[:0]}
		p.spareThreads = append(p.spareThreads, t)
	}
}
