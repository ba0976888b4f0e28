package decode

import (
	"cmp"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/internal/unparcel"
	"github.com/bindertrace/bindertrace/decode/value"
)

// A stream that shows only one side of its calls never ends them. Beyond these
// limits the oldest are given up on, first those that no thread waits for.
const (
	maxFlights     = 1 << 14
	maxFlightBytes = 16 << 20
)

// How long and how many ended calls wait for an earlier one.
const (
	maxHoldTime  = binder.Time(time.Second)
	maxHeldCalls = 2048
	maxHeldBytes = 8 << 20
)

// flight is a call with what the decoder needs to follow it.
type flight struct {
	Call
	flightState
	sides [2]side
}

type flightState struct {
	previous, next *flight
	device         *device
	caller, server *thread
	target         *node
	operation      *operation
	// buffer is where the server got the request.
	buffer binder.Address
	// doubts and losses are the decoder's when it began.
	doubts, losses int
	// confirmed and parked are what the driver told the sender of a oneway call.
	confirmed, parked bool
	// taken says that a delivery which may be another's has been counted as its.
	taken bool
	// indexed says that it is in Decoder.byID, and queued in Decoder.waiting.
	indexed, queued  bool
	ended, discarded bool
	// slice is what a trace calls the method.
	slice methodName
	// sliced says that the server has begun the slice that spans its work.
	sliced bool
}

// side is the request or the reply.
type side struct {
	passed                                  []passed
	hasFDs, badHandle, badTarget, malformed bool
	// fds are the first few descriptors, by the sender's numbers.
	fds []binder.FD
	// displaced is an object that was at an address which the parcel gives another cookie.
	displaced   *node
	displacedAt binder.Address
	reservation
}

type flightList struct {
	first, last  *flight
	count, bytes int
}

func (l *flightList) add(f *flight) {
	if f.previous = l.last; l.last == nil {
		l.first = f
	} else {
		l.last.next = f
	}
	l.last = f
	l.count++
}

func (l *flightList) remove(f *flight) {
	if f.previous == nil {
		l.first = f.next
	} else {
		f.previous.next = f.next
	}
	if f.next == nil {
		l.last = f.previous
	} else {
		f.next.previous = f.previous
	}
	l.count--
	l.bytes -= f.weight()
}

func (f *flight) weight() int { return f.Request.weight() + f.Reply.weight() }

func (p *Parcel) weight() int {
	n := len(p.Data)
	for _, b := range p.Buffers {
		n += len(b.Data)
	}
	return n
}

// hidden reports whether the call is the tracer's own.
func (f *flight) hidden() bool {
	return f.discarded || f.caller != nil && f.caller.open.process.Tracer || f.server != nil && f.server.open.process.Tracer
}

func (d *Decoder) begin(dev *device) *flight {
	var f *flight
	if n := len(d.spare); n > 0 {
		f, d.spare = d.spare[n-1], d.spare[:n-1]
	} else {
		f = new(flight)
	}
	f.ID, f.Device, f.From.UID, f.To.UID = d.now.Event, dev.Name, binder.UnknownUID, binder.UnknownUID
	f.device, f.doubts, f.losses, f.decoding.since = dev, d.doubts, d.losses, d.now.Time
	if d.flights.add(f); !d.options.AsFinished {
		f.queued = true
		d.waiting.push(f)
	}
	return f
}

func (d *Decoder) unindex(f *flight) {
	if f.indexed {
		f.indexed = false
		d.byID.remove(f.Request.Transaction)
	}
}

func (d *Decoder) fail(f *flight, status Status, cause *Cause) {
	f.Status, f.Cause = status, cause
	d.finish(f)
}

func (d *Decoder) discard(f *flight) {
	f.discarded = true
	d.finish(f)
}

// finish ends a call with what is known of it. It must not be used afterwards.
func (d *Decoder) finish(f *flight) {
	f.caller.forget(f)
	f.server.forget(f)
	d.unindex(f)
	d.flights.remove(f)
	f.sides[requestSide].unreserve()
	f.sides[replySide].unreserve()
	d.complete(f, true)
	d.followNames(f)
	if f.ended = true; f.queued {
		d.waiting.bytes += f.weight()
	} else {
		d.pass(f)
	}
}

func (d *Decoder) preview(f *flight) *Call {
	d.complete(f, false)
	return &f.Call
}

// complete fills in the fields that depend on all that has been learnt by now.
func (d *Decoder) complete(f *flight, final bool) {
	f.decoding.bodies = [2]*value.Body{}
	f.decoding.protocol, f.decoding.form, f.decoding.release, f.decoding.types = f.device.Protocol, f.device.form, d.release, d.catalog
	f.Uncertain = f.doubts != d.doubts && f.Reply.Seen && (f.Request.Seen || f.Prior)
	if f.losses != d.losses {
		f.Gap = d.lastLoss
	}
	shown := !f.hidden()
	if shown {
		d.number(f.target)
	}
	f.Target = f.target.snapshot()
	if f.Service = cmp.Or(f.Service, f.Target.Service); f.To.PID == 0 && f.target != nil {
		f.To = f.target.resolve().owner.endpoint(0)
	}
	for side, parcel := range [...]*Parcel{&f.Request, &f.Reply} {
		parcel.Binders = parcel.Binders[:0]
		for _, p := range f.sides[side].passed {
			if shown {
				d.number(p.node)
			}
			parcel.Binders = append(parcel.Binders, value.Passed{Binder: p.node.snapshot(), Offset: int(p.offset)})
		}
	}
	if !f.Has(FactContent) {
		d.completeUnread(f, final)
		return
	}
	op := f.operation
	if op != nil && op.iface.form != unparcel.NoToken {
		f.decoding.form, f.decoding.hasToken = op.iface.form, true
	}
	if final && f.Cause == nil {
		d.settle(f)
	}
	if op != nil {
		if op.nameMethod(&f.Call); final && f.Cause == nil {
			d.explainMismatch(f)
		}
	}
}

// settle gives a status to a call that the driver did not fail.
func (d *Decoder) settle(f *flight) {
	if f.operation != nil {
		f.decoding.layouts = f.operation.layouts
	}
	switch reply := &f.Reply; {
	case f.Oneway() && f.parked && !f.Delivered.Seen():
		f.Status, f.Cause = Frozen, d.frozenCause(f, "is still queued")
	case f.Oneway():
		f.Status = OK
	case !reply.Seen:
	case reply.Flags&binder.FlagStatusCode != 0:
		if f.Status = Error; len(reply.Data) >= 4 && le.Uint32(reply.Data) == 0 {
			f.Status = OK
		}
	case unparcel.MayThrow(reply.Data) && f.read(replySide, f.decoding.layouts).Value("exception") != nil:
		f.Status = Exception
	default:
		f.Status = OK
	}
}

func (d *Decoder) finishAll() {
	for d.flights.first != nil {
		d.giveUp(d.flights.first)
	}
}

func (d *Decoder) giveUp(f *flight) {
	if f.Status == Failed {
		d.finish(f)
		return
	} else if d.undelivered(f) {
		return
	}
	if f.caller != nil && f.caller.gone.Seen() && !f.Oneway() && !f.Reply.Seen {
		f.Cause = callerDied(f)
	}
	d.finish(f)
}

// drain hands over the calls that need wait no longer, and keeps to the limits.
func (d *Decoder) drain() {
	d.endFailing(false)
	if d.flights.count > maxFlights || d.flights.bytes > maxFlightBytes {
		d.evict()
	}
	for q := &d.waiting; q.len() > 0; d.passFirst() {
		first := q.items[q.head]
		if !first.ended && q.len() <= maxHeldCalls && q.bytes <= maxHeldBytes && d.now.Time-first.decoding.since <= maxHoldTime {
			return
		}
	}
}

func (d *Decoder) evict() {
	for f, next := d.flights.first, (*flight)(nil); f != nil; f = next {
		if next = f.next; d.flights.count <= maxFlights*3/4 && d.flights.bytes <= maxFlightBytes*3/4 {
			return
		}
		// A oneway call that is too new to be confirmed may yet be refused.
		if f.Oneway() && (f.confirmed || next != nil) || !f.Oneway() && !f.caller.alive() && f.server == nil {
			d.giveUp(f)
		}
	}
	for d.flights.count > maxFlights*3/4 {
		d.giveUp(d.flights.first)
	}
}

// passFirst takes the first call off the queue. If it has not ended it has lost its place.
func (d *Decoder) passFirst() {
	f := d.waiting.pop()
	if f.queued = false; f.ended {
		d.waiting.bytes -= f.weight()
		d.pass(f)
	}
}

func (d *Decoder) pass(f *flight) {
	if d.err == nil && !f.hidden() {
		if len(d.notes) > 0 {
			d.applyNote(&f.Call, f.operation)
		}
		d.err = d.handle(&f.Call)
	}
	f.Reset()
	f.flightState = flightState{}
	for i := range f.sides {
		clear(f.sides[i].passed)
		f.sides[i] = side{passed: f.sides[i].passed[:0], fds: f.sides[i].fds[:0]}
	}
	if len(d.spare) < maxHeldCalls {
		d.spare = append(d.spare, f)
	}
}

// queue holds calls in the order in which they began.
type queue struct {
	items []*flight
	head  int
	// bytes is the weight of those that have ended.
	bytes int
}

func (q *queue) len() int { return len(q.items) - q.head }

func (q *queue) push(f *flight) {
	if q.head > len(q.items)/2 {
		q.items, q.head = q.items[:copy(q.items, q.items[q.head:])], 0
	}
	q.items = append(q.items, f)
}

func (q *queue) pop() *flight {
	q.head++
	return q.items[q.head-1]
}
