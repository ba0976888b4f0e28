package decode

import (
	"bytes"
	"cmp"

	"github.com/bindertrace/bindertrace/binder"
)

func (d *Decoder) send(e *binder.Event) {
	t, c := d.thread(e), &d.command
	if _, err := t.open.device.Protocol.ParseCommand(e.Stream, c); err != nil || !c.Op.Sends() {
		return
	}
	if c.Op.IsReply() {
		d.sendReply(t, e, c)
	} else {
		d.sendRequest(t, e, c)
	}
}

// accepted reports whether an id shows that the driver found a target. A producer
// that makes ids up, for failures too, uses the upper half.
func accepted(id binder.TransactionID) bool { return id != 0 && id < 1<<31 }

func madeUp(id binder.TransactionID) bool { return id >= 1<<31 }

// describe sets an endpoint to the thread. It does so in place, which is much faster than a copy.
func (t *thread) describe(end *Endpoint, e *binder.Event) {
	p := t.open.process
	end.PID, end.TID, end.UID, end.Name, end.Package, end.Thread = p.pid, t.tid, e.UID, p.Name, p.Package, ""
}

func (d *Decoder) sendRequest(t *thread, e *binder.Event, c *binder.Command) {
	o, tx, oneway := t.open, &e.Transaction, c.Flags&binder.FlagOneway != 0
	if f := d.byID.get(tx.ID); f != nil && f.Prior {
		d.discard(f) // The starting state was read after this event.
	}
	// The driver lets a thread wait for one call at a time, so if it took this
	// one the stream has missed the end of the last. Or a filter has left out a
	// call back to this thread, within which it makes this one.
	if last := t.waitsFor(); last != nil && !oneway && (accepted(tx.ID) || len(t.acks) == 0) && (!d.filtered || !last.Delivered.Seen() || last.Replied.Seen()) {
		d.abandon(last)
	}
	f := d.begin(o.device)
	f.caller, f.Sent = t, d.now
	t.describe(&f.From, e)
	f.adoptParent(t)
	f.sides[requestSide].badTarget = d.lacksHandle(o, c.Handle)
	d.aim(f, o, c.Handle, tx)
	d.takeRequest(f, c, tx)
	if len(tx.Offsets) > 0 {
		d.sendObjects(o, f, requestSide, &tx.Payload)
	}
	if host := f.target.host(); host != nil && len(host.space.queued) > 0 && accepted(tx.ID) {
		host.space.unqueue(tx.ID, oneway) // The state was read after this event.
	}
	f.sides[requestSide].reserve(f.target.host(), c, d.losses)
	t.expectAck(ack{flight: f, event: d.now.Event})
	if !oneway {
		d.push(t, f)
	}
}

func (f *flight) adoptParent(t *thread) {
	for i := len(t.stack) - 1; i >= 0; i-- {
		if parent := t.stack[i]; parent.server == t {
			if f.Depth = parent.Depth + 1; !parent.discarded {
				f.Parent = parent.ID
			}
			return
		}
	}
}

// aim finds the target of a call from its handle and from what the driver said.
func (d *Decoder) aim(f *flight, o *open, handle binder.Handle, tx *binder.Transaction) {
	switch {
	case handle == 0:
		f.target = d.identify(o.device.contextManager(), tx.Node, o.device)
		o.device.manager = f.target
	case d.filtered && tx.Node == 0:
		// The traffic that gave the handle to another object may have been left out.
		f.target = &node{device: o.device}
	default:
		r := o.ref(handle)
		if known := r.node.resolve(); r.losses != d.losses && (tx.Node == 0 || tx.Node != known.Node) {
			r.doubt(o)
		}
		known := r.node.resolve()
		if f.target = d.identify(known, tx.Node, o.device); f.target != known.resolve() {
			r.service = ""
		}
		r.node, r.losses, f.Service = f.target, d.losses, r.service
	}
	if f.target.open == nil && tx.PeerOpen != 0 {
		f.target.adopt(d.opens[openKey{open: tx.PeerOpen}])
	}
	if f.target.owner == nil && tx.PeerPID != 0 {
		f.target.owner = d.process(tx.PeerPID)
	}
	f.To = f.target.owner.endpoint(tx.PeerTID)
}

func (d *Decoder) takeRequest(f *flight, c *binder.Command, tx *binder.Transaction) {
	f.Code, d.spareID = c.Code, 0
	d.take(f, &f.Request, c, tx)
	f.operation = d.interfaceOf(f.device, f.target, f.Request.Data).operation(c.Code)
	if tx.ID != 0 && !f.Delivered.Seen() {
		d.byID.put(tx.ID, f)
	}
}

func (d *Decoder) take(f *flight, p *Parcel, c *binder.Command, tx *binder.Transaction) {
	d.flights.bytes -= p.weight()
	p.Seen, p.Transaction, p.Flags, p.Size, p.BuffersSize = true, tx.ID, c.Flags, c.DataSize, c.BuffersSize
	copyPayload(&p.Payload, &tx.Payload)
	if c.Op.Delivers() && len(tx.Offsets) > 0 {
		// A delivery does not say how much its buffers take.
		for _, object := range tx.AllObjects(f.device.Protocol) {
			if object.Type == binder.TypeBuffer {
				p.BuffersSize += align8(object.Length)
			}
		}
	}
	d.flights.bytes += p.weight()
}

// improves reports whether a delivery has more of a payload than its sending had.
func (p *Parcel) improves(tx *binder.Transaction) bool { return !p.Seen || len(tx.Data) > len(p.Data) }

func (d *Decoder) deliverRequest(t *thread, e *binder.Event, c *binder.Command) {
	o, tx := t.open, &e.Transaction
	if last := t.serves(); last != nil {
		// Only a thread that waits for a call of its own gets a second one.
		// A filter may have left that call out.
		if last.Oneway() {
			d.handled(last)
		} else if !d.filtered {
			d.leaveServer(last)
		}
	}
	f := d.byID.get(tx.ID)
	if tx.ID == 0 {
		f = d.matchRequest(t, c, tx, nil)
	}
	// The producer has weighed this send and others, and could not tell.
	contested := tx.ID == 0 && f != nil && madeUp(f.Request.Transaction)
	if contested {
		d.takeRival(t, c, tx)
	}
	if f == nil || contested {
		f = d.begin(o.device)
		f.discarded = contested // The call is shown from its sender's side.
		d.guessCaller(f, o.process, c, tx)
	}
	d.unindex(f)
	f.server, f.Delivered, f.buffer = t, d.now, c.Data
	t.describe(&f.To, e)
	f.target = d.bindLocal(o, c.Pointer, c.Cookie, d.identify(f.target.resolve(), tx.Node, o.device))
	if f.target.reached = true; f.Request.improves(tx) {
		d.takeRequest(f, c, tx)
	} else if len(tx.SecurityContext) > 0 {
		f.Request.SecurityContext = append(f.Request.SecurityContext[:0], tx.SecurityContext...)
	}
	if o.lastTaken = max(o.lastTaken, f.Sent.Event); len(t.stack) == 0 {
		t.join()
	}
	d.received(f, requestSide, o, c, tx)
	d.push(t, f)
}

// received does what requests and replies have in common on arrival.
func (d *Decoder) received(f *flight, side int, o *open, c *binder.Command, tx *binder.Transaction) {
	parcel, from, s := &f.Request, f.caller, &f.sides[side]
	if side == replySide {
		parcel, from = &f.Reply, f.server
	}
	if len(tx.Offsets) > 0 {
		d.deliverObjects(o, f, s, &tx.Payload)
		parcel.FDs = append(parcel.FDs[:0], tx.FDs...)
	}
	s.unreserve()
	held := buffer{address: c.Data, size: bufferSize(c, parcel.BuffersSize), call: f.ID, operation: f.operation, since: d.now.Time}
	if side == requestSide {
		held.node, held.flight = f.target, f
	}
	if len(o.space.queued) > 0 && !f.Sent.Seen() {
		o.space.unqueue(tx.ID, c.Flags&binder.FlagOneway != 0 && side == requestSide)
	}
	if held.oneway = side == requestSide && c.Flags&binder.FlagOneway != 0; from != nil {
		held.from = from.open.process
	} else if tx.PeerPID != 0 {
		held.from = d.process(tx.PeerPID)
	}
	o.space.hold(held, d.losses)
}

// guessCaller fills in what a delivery says about a sender that was not seen.
func (d *Decoder) guessCaller(f *flight, receiver *process, c *binder.Command, tx *binder.Transaction) {
	if pid := cmp.Or(tx.PeerPID, c.SenderPID); tx.PeerPID != 0 || pid != 0 && receiver.Namespace == 0 {
		f.From = d.process(pid).endpoint(tx.PeerTID)
	}
	f.From.UID = c.SenderUID
}

// takeRival ends one of the oneway calls that a delivery can be of. They are
// alike, and none is given the delivery's thread or time.
func (d *Decoder) takeRival(t *thread, c *binder.Command, tx *binder.Transaction) {
	if c.Flags&binder.FlagOneway == 0 {
		return
	}
	for _, fits := range []func(*flight) bool{
		func(f *flight) bool { return f.From.UID == c.SenderUID && f.confirmed },
		func(f *flight) bool { return f.From.UID == c.SenderUID },
		nil,
	} {
		if f := d.matchRequest(t, c, tx, fits); f != nil {
			if f.taken, f.parked = true, false; f.confirmed {
				d.finish(f)
			}
			return
		}
	}
}

// matchRequest returns the oldest request that a delivery with no id can be, and
// that fits if that is set.
func (d *Decoder) matchRequest(t *thread, c *binder.Command, tx *binder.Transaction, fits func(*flight) bool) *flight {
	o := t.open
	target := o.nodes[c.Pointer].resolve()
	for f := d.flights.first; f != nil; f = f.next {
		if f.Delivered.Seen() || f.Status == Failed || f.server != nil || f.taken || f.device != o.device || f.Code != c.Code || f.Request.Flags != c.Flags {
			continue
		}
		aimed := f.target.resolve()
		switch {
		case f.Request.Seen && (f.Request.Size != c.DataSize || !sameContent(&f.Request.Payload, &tx.Payload, o.device.Protocol)):
		case aimed != nil && aimed.owner != nil && aimed.owner != o.process:
		case aimed != nil && aimed.open != nil && target != nil && aimed != target:
		case tx.PeerPID != 0 && tx.PeerPID != f.From.PID, tx.PeerTID != 0 && tx.PeerTID != f.From.TID:
		case c.SenderPID != 0 && o.process.Namespace == 0 && c.SenderPID != f.From.PID:
		case fits != nil && !fits(f):
		default:
			return f
		}
	}
	return nil
}

// sameContent compares what both sides recorded, apart from the objects that the driver rewrites.
func sameContent(sent, got *binder.Payload, protocol binder.Protocol) bool {
	n, at := uint64(min(len(sent.Data), len(got.Data))), uint64(0)
	for offset, object := range sent.AllObjects(protocol) {
		if offset >= n || offset < at {
			break
		}
		if !bytes.Equal(sent.Data[at:offset], got.Data[at:offset]) {
			return false
		}
		at = min(offset+uint64(protocol.ObjectSize(object.Type)), n)
	}
	return bytes.Equal(sent.Data[at:n], got.Data[at:n])
}

func (d *Decoder) sendReply(t *thread, e *binder.Event, c *binder.Command) {
	tx := &e.Transaction
	f := d.answered(t, tx)
	if f.server == nil {
		f.server = t
		t.describe(&f.To, e)
	}
	t.leave(f)
	f.Replied = d.now
	d.take(f, &f.Reply, c, tx)
	if len(tx.Offsets) > 0 {
		d.sendObjects(t.open, f, replySide, &tx.Payload)
	}
	t.expectAck(ack{flight: f, event: d.now.Event, reply: true})
	switch {
	case f.caller.alive():
		f.sides[replySide].reserve(f.caller.open, c, d.losses)
	case f.caller != nil:
		d.fail(f, Dead, callerDied(f))
	case f.Request.Seen || f.Prior:
		d.finish(f)
	}
}

// answered returns the call that a thread's reply is for.
func (d *Decoder) answered(t *thread, tx *binder.Transaction) *flight {
	for f := t.top(); f != nil; f = t.top() {
		switch {
		case f.server != t && (accepted(tx.ID) || len(t.acks) == 0):
			d.abandon(f)
			continue
		case f.server != t, f.Oneway():
		case tx.PeerTID != 0 && f.From.TID != 0 && tx.PeerTID != f.From.TID:
			d.leaveServer(f)
			continue
		default:
			return f
		}
		break
	}
	// The delivery was not seen, but the driver may have named the caller.
	caller := d.peerThread(t.open.device, tx)
	if caller != nil {
		if f := caller.waitsFor(); f != nil && !f.Replied.Seen() && f.server == nil {
			return f
		}
	}
	f := d.begin(t.open.device)
	if tx.PeerPID != 0 {
		f.From = d.process(tx.PeerPID).endpoint(tx.PeerTID)
	}
	if caller != nil && caller.inIoctl && caller.waitsFor() == nil {
		f.caller = caller
		d.push(caller, f)
	}
	return f
}

func (d *Decoder) peerThread(dev *device, tx *binder.Transaction) *thread {
	o := d.opens[openKey{open: tx.PeerOpen}]
	if p := d.processes[tx.PeerPID]; o == nil && p != nil {
		o = p.openOn(dev)
	}
	if o == nil {
		return nil
	}
	return o.threads[tx.PeerTID]
}

func (d *Decoder) deliverReply(t *thread, e *binder.Event, c *binder.Command) {
	tx := &e.Transaction
	// Everything that the thread sent before has been answered by now.
	t.acks = t.acks[:0]
	f := t.waitsFor()
	if f != nil && f.Reply.Transaction != 0 && tx.ID != 0 && f.Reply.Transaction != tx.ID {
		d.abandon(f)
		f = nil
	}
	if f == nil {
		f = d.begin(t.open.device)
		f.caller = t
		t.describe(&f.From, e)
	}
	if f.To.TID == 0 && tx.PeerPID != 0 {
		f.To = d.process(tx.PeerPID).endpoint(tx.PeerTID)
	}
	if f.Returned = d.now; f.Reply.improves(tx) {
		d.take(f, &f.Reply, c, tx)
	}
	d.received(f, replySide, t.open, c, tx)
	d.finish(f)
}

// confirmed follows BR_TRANSACTION_COMPLETE and the commands that replace it.
func (d *Decoder) confirmed(t *thread, op binder.Op) {
	a, _ := t.takeAck()
	switch f := a.flight; {
	case f == nil:
	case a.reply && f.caller == nil:
		d.finish(f)
	case !a.reply && f.Oneway():
		f.confirmed, f.parked = true, op == binder.BRTransactionPendingFrozen
		f.SpamSuspect = op == binder.BROnewaySpamSuspect
		if f.taken {
			f.parked = false
			d.finish(f)
		} else if host := f.target.resolve().host(); host != nil && host.released.Seen() && f.server == nil {
			d.fail(f, Dead, explainDeath(f))
		}
	}
}

// refused follows the commands that say that a transaction failed: the next
// one to be confirmed, or else the call that the thread waits for.
func (d *Decoder) refused(t *thread, op binder.Op) {
	a, unconfirmed := t.takeAck()
	f := a.flight
	if !unconfirmed {
		f = t.waitsFor()
	}
	if f == nil {
		return
	}
	if !a.reply {
		f.Returned = d.now
	}
	switch {
	case op == binder.BRFrozenReply:
		d.fail(f, Frozen, d.frozenCause(f, "was refused"))
	case op == binder.BRDeadReply:
		d.fail(f, Dead, explainDeath(f))
	case a.reply:
		d.fail(f, Failed, &Cause{Kind: Refused, Text: "a reply was sent when no call was being served", Events: []binder.EventID{a.event}})
	// The driver had accepted it, and gives a receiver its descriptors only as it reads.
	case !unconfirmed && f.sides[requestSide].hasFDs && !f.Delivered.Seen() && !f.Replied.Seen() && f.losses == d.losses && !d.filtered:
		d.awaitErrno(t, f, because(OutOfFDs, Leg{}, "%v is out of file descriptors, so the driver could not give it those in the call", f.To))
	default:
		d.awaitErrno(t, f, d.explainFailure(f))
	}
}

// handled ends a oneway call.
func (d *Decoder) handled(f *flight) {
	f.Replied = d.now
	d.finish(f)
}

// leaveServer gives up on seeing a call's reply being sent.
func (d *Decoder) leaveServer(f *flight) {
	if f.server.leave(f); !f.caller.alive() {
		d.abandon(f)
	}
}

// abandon ends a call whose end the stream does not have.
func (d *Decoder) abandon(f *flight) {
	if f.Prior && !f.Reply.Seen {
		d.discard(f) // It ended between the reading of the state and the first event.
	} else {
		d.finish(f)
	}
}

// finishOrphans ends the calls that no living thread will say more about.
func (d *Decoder) finishOrphans() {
	for f, next := d.flights.first, (*flight)(nil); f != nil; f = next {
		next = f.next
		serverGone := f.server != nil && f.server.gone.Seen()
		if target := f.target.resolve(); f.server == nil && target != nil {
			serverGone = target.open != nil && target.open.released.Seen()
		}
		switch {
		case f.Status == Failed:
		case f.Oneway() && f.server != nil:
			if serverGone {
				f.server.open.space.markServing(f.ID)
				d.finish(f)
			}
		case f.caller.alive() && !f.confirmed:
		case f.Replied.Seen() && f.caller != nil:
			d.fail(f, Dead, callerDied(f))
		case serverGone && f.caller != nil && !f.Oneway():
			d.fail(f, Dead, d.bothDied(f))
		case serverGone && !d.undelivered(f):
			d.fail(f, Dead, explainDeath(f))
		}
	}
}
