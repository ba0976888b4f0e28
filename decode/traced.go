package decode

import (
	"cmp"
	"time"

	"github.com/bindertrace/bindertrace/binder"
)

// lingerTime is how long a delivered oneway call stays open for the slices that
// name it, in a trace that does not show its end.
const lingerTime = binder.Time(100 * time.Millisecond)

const maxTracedThreads = 1 << 17

// tracing is the decoder's state for a stream of tracepoints. These show that
// the driver began a transaction and that a thread took it. Only with further
// tracepoints, which most traces lack, do they show failures and freeing.
type tracing struct {
	threads map[binder.TID]*thread
	// recent has some of threads, by the low bits of their ids.
	recent [1 << 8]*thread
	// These say which of the optional tracepoints have been seen.
	sizes, returns, frees bool
	// lingering holds the threads that took a oneway call, oldest first.
	lingering []lingerer
	// shortNames leads from an interface's last word to its full names.
	shortNames map[string][]string
}

type lingerer struct {
	thread *thread
	call   binder.EventID
	since  binder.Time
}

// tracedThread is what a thread has beyond its stack of calls.
type tracedThread struct {
	name string
	// sent is its last transaction, until the driver has confirmed it.
	sent *flight
	// took is the oneway call that it was last given. It goes on the stack only
	// if the trace will show its end.
	took   *flight
	slices []slice
}

func (t *tracedThread) forget(f *flight) {
	if t.sent == f {
		t.sent = nil
	}
	if t.took == f {
		t.took = nil
	}
}

// tracedThread finds a thread by its id alone, since its process may be learnt late.
func (d *Decoder) tracedThread(e *binder.Event) *thread {
	slot := &d.tracing.recent[uint8(e.TID)]
	t := *slot
	if t == nil || t.tid != e.TID {
		t = d.tracing.threads[e.TID]
	}
	if t == nil {
		if d.tracing.threads == nil || len(d.tracing.threads) >= maxTracedThreads {
			d.tracing.threads = map[binder.TID]*thread{}
			clear(d.tracing.recent[:])
		}
		t = &thread{tid: e.TID, trace: new(tracedThread)}
		d.tracing.threads[e.TID] = t
	}
	*slot = t
	if t.open == nil || e.PID != 0 && t.open.process.pid != e.PID || t.open.released.Seen() {
		t.open = d.open(e)
	}
	if t.losses != d.losses {
		t.losses, t.trace.slices, t.trace.sent = d.losses, t.trace.slices[:0], nil
	}
	return t
}

func (t *thread) tracedEndpoint() Endpoint {
	end := t.open.process.endpoint(t.tid)
	end.Thread = t.trace.name
	return end
}

func (d *Decoder) traced(e *binder.Event) {
	d.endLingering()
	t := d.tracedThread(e)
	step := binder.ParseTrace(e.Data)
	switch step.Step {
	case binder.StepName:
		t.trace.name = e.Name
	case binder.StepCall:
		d.tracedCall(t, &step)
	case binder.StepReply:
		d.tracedReply(t, &step)
	case binder.StepAllocate:
		d.tracedSize(t, &step)
	case binder.StepReceive:
		d.tracedReceive(t, step.ID)
	case binder.StepFree:
		d.tracing.frees = true
		if f := t.trace.took; f != nil && f.Request.Transaction == step.ID {
			d.handled(f)
		}
	case binder.StepFail:
		if f := t.trace.sent; f != nil && !d.tracing.returns && cmp.Or(f.Reply.Transaction, f.Request.Transaction) == step.ID {
			d.fail(f, Failed, tracedFailure(f, d.tracing.sizes))
		}
	case binder.StepReturn:
		d.tracedReturn(t, step.Op)
	case binder.StepBegin:
		d.stopWaiting(t)
		d.beginSlice(t, e.Name)
	case binder.StepEnd:
		d.stopWaiting(t)
		d.endSlice(t)
	case binder.StepRun:
		d.stopWaiting(t)
	case binder.StepExit:
		d.tracedExit(t)
	}
}

func (d *Decoder) beginTraced(t *thread) *flight {
	f := d.begin(t.open.device)
	f.Missing = FactContent | FactSize | FactReplySize
	return f
}

func (d *Decoder) tracedCall(t *thread, step *binder.Trace) {
	d.stopWaiting(t)
	f := d.beginTraced(t)
	f.caller, f.From, f.Sent, f.Code = t, t.tracedEndpoint(), d.now, step.Code
	f.Request.Seen, f.Request.Transaction, f.Request.Flags = true, step.ID, step.Flags
	f.adoptParent(t)
	if len(d.nodes) >= maxTracedThreads {
		clear(d.nodes) // A trace does not show that a node is gone.
	}
	if f.target = d.nodeByID(step.Node, f.device); step.PeerPID != 0 {
		f.target.owner = d.process(step.PeerPID)
	}
	f.To, t.trace.sent = f.target.owner.endpoint(step.PeerTID), f
	d.nameByClientSlice(t, f)
	if earlier := d.byID.get(step.ID); earlier != nil {
		d.unindex(earlier)
	}
	if d.byID.put(step.ID, f); !f.Oneway() {
		d.push(t, f)
	}
}

func (d *Decoder) tracedReply(t *thread, step *binder.Trace) {
	d.stopWaiting(t)
	d.endOneway(t)
	f := t.serves()
	if f != nil && step.PeerTID != 0 && f.From.TID != step.PeerTID {
		d.leaveServer(f)
		f = nil
	}
	// The delivery was not seen, but the driver has named the caller.
	if caller := d.tracing.threads[step.PeerTID]; f == nil && caller != nil {
		if w := caller.waitsFor(); w != nil && w.server == nil && (t.open.process.pid == 0 || w.To.PID == t.open.process.pid) {
			f = w
		}
	}
	if f == nil {
		if f = d.beginTraced(t); step.PeerPID != 0 {
			f.From = d.process(step.PeerPID).endpoint(step.PeerTID)
		}
	}
	if f.From.PID == 0 && step.PeerPID != 0 {
		name := f.From.Thread
		f.From = d.process(step.PeerPID).endpoint(f.From.TID)
		f.From.Thread = name
	}
	t.leave(f)
	d.unindex(f)
	f.server, f.To, f.Replied, t.trace.sent = t, t.tracedEndpoint(), d.now, f
	f.Reply.Seen, f.Reply.Transaction, f.Reply.Flags = true, step.ID, step.Flags
	if !f.caller.alive() {
		d.finish(f)
	}
}

func (d *Decoder) tracedSize(t *thread, step *binder.Trace) {
	d.tracing.sizes = true
	f := t.trace.sent
	switch {
	case f == nil:
	case f.Reply.Seen && f.Reply.Transaction == step.ID:
		f.Reply.Size, f.Reply.BuffersSize, f.Missing = step.DataSize, step.BuffersSize, f.Missing&^FactReplySize
	case f.Request.Transaction == step.ID:
		f.Request.Size, f.Request.BuffersSize, f.Missing = step.DataSize, step.BuffersSize, f.Missing&^FactSize
	}
}

func (d *Decoder) tracedReceive(t *thread, id binder.TransactionID) {
	f, waited := d.byID.get(id), t.waitsFor()
	switch {
	case f != nil:
		// Only a thread that waits for a call of its own gets a second one, and that is aimed at it.
		if waited != nil && f.To.TID != t.tid {
			d.stopWaiting(t)
		}
		if d.endOneway(t); t.serves() != nil {
			d.endUnreplied(t.serves())
		}
		if d.byID.get(id) != f {
			return
		}
		d.unindex(f)
		to := f.To
		if f.server, f.To, f.Delivered = t, t.tracedEndpoint(), d.now; f.To.PID == 0 {
			f.To.PID, f.To.Name = to.PID, to.Name
		}
		if !f.Oneway() || d.tracing.frees {
			d.push(t, f)
		}
		if f.Oneway() {
			t.trace.took = f
			d.tracing.lingering = append(d.tracing.lingering, lingerer{t, f.ID, d.now.Time})
		}
	case waited == nil:
		d.endOneway(t) // It has taken a call that was sent before the trace, or in a gap.
	case waited.Reply.Transaction == id:
		waited.Returned = d.now
		d.finish(waited)
	default:
		d.finish(waited) // This is a reply or a nested call, whose sending is missing.
	}
}

// endUnreplied ends a call whose server has gone on to another. A reply to a
// caller that is gone fails before the driver's tracepoint.
func (d *Decoder) endUnreplied(f *flight) {
	if f.doubts == d.doubts && !f.Oneway() {
		f.Cause = probably(CallerDied, "its server went on with no reply in the trace, so the caller has probably exited")
	}
	d.finish(f)
}

// stopWaiting ends the call that a thread was thought to wait for, now that it does something else.
func (d *Decoder) stopWaiting(t *thread) {
	f := t.waitsFor()
	switch {
	case f == nil:
	case f.doubts != d.doubts || f.Reply.Seen && f.Has(FactReplySize):
		d.finish(f)
	case d.tracing.sizes && (f.Reply.Seen || !f.Has(FactSize)):
		d.fail(f, Failed, tracedFailure(f, true))
	case f.Reply.Seen:
		d.finish(f)
	case f.server != nil && f.server.gone.Seen():
		d.fail(f, Dead, explainDeath(f))
	default:
		f.Cause = because(Refused, d.now, "its thread went on with no reply, so it probably failed, as a call to a frozen or dying process does")
		f.Cause.Probable, f.Cause.Next = true, nextForTrace
		d.finish(f)
	}
}

const nextForTrace = `"adb logcat -d | grep -i binder" has the errno`

func tracedFailure(f *flight, sizes bool) *Cause {
	c := &Cause{Kind: Refused, Text: "the driver refused it", InReply: f.Reply.Seen, Next: nextForTrace}
	if sizes && (c.InReply && !f.Has(FactReplySize) || !c.InReply && !f.Has(FactSize)) {
		c.Probable, c.Text = true, "it was given no buffer, probably because it is too large or the receiver is full or exiting"
	}
	if c.InReply {
		c.Text = "the reply failed: " + c.Text
	}
	return c
}

func (d *Decoder) tracedReturn(t *thread, op binder.Op) {
	f := t.trace.sent
	d.tracing.returns, t.trace.sent = true, nil
	switch op {
	case binder.BRTransactionComplete, binder.BROnewaySpamSuspect, binder.BRTransactionPendingFrozen:
		if f != nil && f.Oneway() {
			f.confirmed, f.parked, f.SpamSuspect = true, op == binder.BRTransactionPendingFrozen, op == binder.BROnewaySpamSuspect
		}
		return
	}
	if f == nil || f.Reply.Seen || f.Oneway() && f.Delivered.Seen() {
		f = t.waitsFor()
	}
	if f == nil {
		// The driver found no receiver, and so never reached its tracepoint.
		f = d.beginTraced(t)
		f.caller, f.From, f.Request.Seen, f.Missing = t, t.tracedEndpoint(), true, f.Missing|FactCode|FactFlags
	}
	switch f.Returned = d.now; {
	case op == binder.BRFrozenReply:
		d.fail(f, Frozen, d.frozenCause(f, "was refused"))
	case op == binder.BRFailedReply:
		d.fail(f, Failed, tracedFailure(f, d.tracing.sizes && f.Has(FactCode)))
	case f.target == nil:
		d.fail(f, Dead, probably(ServerDied, "the object's owner is probably dead, unless the call went to handle 0 and there is no context manager"))
	case f.server != nil && f.server.gone.Seen():
		d.fail(f, Dead, explainDeath(f))
	default:
		d.fail(f, Dead, because(ServerDied, Leg{}, "%v is dead", f.To))
	}
}

func (d *Decoder) tracedExit(t *thread) {
	t.gone, d.tracing.recent[uint8(t.tid)] = d.now, nil
	delete(d.tracing.threads, t.tid)
	d.endOneway(t)
	for len(t.stack) > 0 {
		switch f := t.top(); {
		case f.server == t && f.caller.alive() && d.tracing.returns:
			t.leave(f) // Its caller is about to be told.
		case f.server == t && f.doubts == d.doubts:
			d.fail(f, Dead, explainDeath(f))
		case f.Reply.Seen || f.doubts != d.doubts:
			d.finish(f)
		default:
			d.fail(f, Dead, callerDied(f))
		}
	}
}

// endOneway ends the oneway call that a thread took, at a time that the trace does not show.
func (d *Decoder) endOneway(t *thread) {
	if f := t.trace.took; f != nil {
		d.finish(f)
	}
}

func (d *Decoder) endLingering() {
	for l := &d.tracing.lingering; len(*l) > 0 && (d.now.Time-(*l)[0].since > lingerTime || len(*l) > maxFlights); *l = (*l)[1:] {
		if t := (*l)[0].thread; t.trace.took != nil && t.trace.took.ID == (*l)[0].call && len(t.stack) == 0 && len(t.trace.slices) == 0 {
			d.endOneway(t)
		}
	}
}

// completeUnread is [Decoder.complete] for a call whose parcels the input lacks.
func (d *Decoder) completeUnread(f *flight, final bool) {
	if f.Log != "" {
		return
	}
	if f.Missing &^= FactOutcome; !f.Reply.Seen && !d.tracing.returns && f.Cause == nil && !f.Delivered.Seen() {
		f.Missing |= FactOutcome
	}
	d.nameTraced(f)
	switch {
	case !final || f.Cause != nil:
	case f.Oneway() && f.parked && !f.Delivered.Seen():
		f.Status, f.Cause = Frozen, d.frozenCause(f, "is still queued")
	case f.Oneway() && d.tracing.sizes && !f.Has(FactSize) && !f.Delivered.Seen() && f.doubts == d.doubts && d.now.Time-f.Sent.Time > lingerTime:
		f.Status, f.Cause = Failed, tracedFailure(f, true)
	case f.Reply.Flags&binder.FlagStatusCode != 0:
		f.Status = Error
	case f.Oneway() || f.Reply.Seen:
		f.Status = OK
	}
}
