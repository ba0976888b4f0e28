package pairing

import (
	"maps"
	"math"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// Pairer follows the ioctls of one stream, in their order.
type Pairer struct {
	stream Stream
	// serial counts the sends.
	serial     uint64
	lastNode   binder.NodeID
	pending    map[content][]*pendingSend
	count      int
	threads    map[binder.TID]*thread
	spaces     map[*Open]*handleSpace
	managers   map[binder.DeviceID]target
	parents    []bool
	candidates []*pendingSend
	// Nearly every ioctl would otherwise allocate one of each.
	spareSends   []*pendingSend
	spareThreads []*thread
	spareQueues  [][]*pendingSend
}

type thread struct {
	open *Open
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
	// firstID is far from the driver's own ids, which the snapshot has.
	firstID = 1 << 31
	// maxPending bounds the sends that are never delivered and never seen to fail.
	maxPending    = 1 << 16
	maxSpareSends = 256
	notQueued     = math.MaxUint64
)

// New returns a pairer that knows of no handle and no send.
func New(stream Stream) *Pairer {
	return &Pairer{
		stream:  stream,
		pending: map[content][]*pendingSend{}, threads: map[binder.TID]*thread{},
		spaces: map[*Open]*handleSpace{}, managers: map[binder.DeviceID]target{},
	}
}

func (p *Pairer) thread(tid binder.TID) *thread {
	t := p.threads[tid]
	if t == nil {
		if t = pop(&p.spareThreads); t == nil {
			t = &thread{}
		}
		p.threads[tid] = t
	}
	return t
}

// Release ends an open, and with it the sends that were bound for it.
func (p *Pairer) Release(o *Open) {
	delete(p.spaces, o)
	maps.DeleteFunc(p.threads, func(_ binder.TID, t *thread) bool { return t.open == o })
	p.discard(func(send *pendingSend) bool { return send.to.open == o })
}

// Forget is for after a loss, which may hide any delivery or outcome.
func (p *Pairer) Forget() {
	clear(p.threads)
	clear(p.pending)
	p.count = 0
}

// Enter works out how far the driver is sure to get: it stops at a command that
// fails, and takes nothing while an earlier failure is unread.
func (p *Pairer) Enter(e *binder.Event, o *Open) {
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

// SureToConsume reports whether the driver cannot but reach an offset of what a
// thread is writing. It also gives the write_consumed that the ioctl began with.
func (p *Pairer) SureToConsume(tid binder.TID, at uint32) (sure bool, began uint64) {
	t := p.thread(tid)
	return at < t.certain, t.began
}

// Send gives a send its id, and as much of its destination as is known.
func (p *Pairer) Send(e *binder.Event, c *binder.Command, o *Open) {
	if p.count >= maxPending {
		p.discard(func(old *pendingSend) bool { return p.serial-old.serial > maxPending/2 })
	}
	p.serial++
	t, sender := &e.Transaction, p.thread(e.TID)
	send := pop(&p.spareSends)
	if send == nil {
		send = new(pendingSend)
	}
	*send = pendingSend{
		content: p.contentOf(o.Device, c, &t.Payload), ends: ends{from: o, pid: e.PID, tid: e.TID, uid: e.UID},
		serial: p.serial, queuedBy: notQueued,
	}
	if !send.reply {
		send.via, send.to = heldHandle{o, c.Handle}, p.resolve(o, c.Handle)
		if send.awaitsReply() {
			sender.outgoing = send.addTo(sender.outgoing)
		}
	} else {
		send.answers = pop(&sender.incoming)
		send.to.open, t.PeerTID = send.answers.from, send.answers.tid
	}
	t.ID = send.id()
	if p.spaces[send.to.open] != nil {
		if t.PeerOpen, t.PeerPID = send.to.open.ID, send.to.open.Owner; !send.reply {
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
	sender.open, sender.unacknowledged = o, send.addTo(sender.unacknowledged)
	p.add(send)
}

// delivered learns from a delivery, whose send is nil if it was not found.
func (p *Pairer) delivered(e *binder.Event, c *binder.Command, o *Open, send *pendingSend) {
	p.space(o)
	receiver := p.thread(e.TID)
	receiver.open = o
	if !c.Op.IsReply() {
		e.Transaction.Node = p.nodeID(target{o, c.Pointer})
		// The sender may have been given another node under that handle since.
		if send != nil && p.spaces[send.via.open] != nil && p.resolve(send.via.open, send.via.handle) == send.to {
			p.learn(send.via.open, send.via.handle, target{o, c.Pointer})
		}
		if c.Flags&binder.FlagOneway == 0 {
			receiver.incoming = append(receiver.incoming, send.caller())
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

// Exit follows what a thread is told of its sends.
func (p *Pairer) Exit(e *binder.Event, o *Open) {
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
				if p.unreference(send); !send.merged {
					send.queuedBy = p.serial
				}
				t.unacknowledged = slices.Delete(t.unacknowledged, 0, 1)
			}
		case binder.BRReply:
			// It is still pending if its delivery could have been another's.
			if call := pop(&t.outgoing); call != nil {
				p.remove(call)
				p.unreference(call)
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
		*t = thread{unacknowledged: t.unacknowledged[:0], outgoing: t.outgoing[:0], incoming: t.incoming[:0]}
		p.spareThreads = append(p.spareThreads, t)
	}
}
