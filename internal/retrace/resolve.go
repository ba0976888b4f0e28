package retrace

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// resolution is what was decided for an ioctl that no order explains. It
// stands when the past is run again.
type resolution struct {
	// keep goes on from the emulator's result; adopt, from the recorded one.
	keep, adopt bool
	reason      Reason
	outcome     Outcome
}

// horizon is how far the two ways to go on from a divergence are tried.
const horizon = 512

// resolve deals with a failure, and leaves the engine at a tick from which it
// will get past it.
func (e *engine) resolve(d *difference) {
	o := d.op
	excuse := e.excuse(d)
	// The search moves the state about, so all that is said of this order is said now.
	mismatch, completed := e.describeMismatch(d), o.status() == driver.Done
	refusal := slices.ContainsFunc(o.sends, func(s *send) bool { return e.deniedByPolicy(s) })
	raced := d.depends == onOrder || d.depends == onHandles || d.depends == onBuffers && (!e.marks.allocator || e.world.Value.strayAt >= e.first)

	if raced && !refusal && e.worthSearching(d, excuse) {
		allowance := int64(creditPerSearch)
		if excuse != Verified || !e.marks.allocator {
			allowance /= 400
		}
		found, bounded := e.search(d, allowance)
		if found {
			return
		}
		if bounded && excuse == Verified {
			excuse = SearchBound
		}
	}
	if excuse == Verified && refusal {
		excuse = Refused
	}
	if excuse == SearchBound && d.depends == onBuffers {
		excuse = UnorderedAllocator
	}
	if excuse != Verified {
		o.resolution = resolution{adopt: true, reason: excuse, outcome: Outcome{Unverified: excuse}}
		e.rewind(o.exitAt)
		return
	}

	// Either the record is wrong or the emulator is. What follows shows which.
	adopt := resolution{adopt: true, reason: AfterDivergence, outcome: Outcome{Mismatch: mismatch}}
	keep := resolution{keep: true, outcome: adopt.outcome}
	if o.resolution = adopt; completed && e.holdsUntil(o, keep) >= e.holdsUntil(o, adopt) {
		o.resolution, mismatch.Kept = keep, true
	}
	e.rewind(o.exitAt)
}

// worthSearching is false where what is missing is plainly the cause.
func (e *engine) worthSearching(d *difference, excuse Reason) bool {
	o := d.op
	return excuse == Verified || excuse != Filtered && o.enter != nil && (o.delivery.op == 0 || o.received != nil)
}

// deniedByPolicy says that the kernel failed a transaction that the driver's
// own rules let through, as a security module or a lack of memory can.
func (e *engine) deniedByPolicy(s *send) bool {
	t := s.state().transaction
	_, failed := s.op.call.Failure()
	return t != nil && !failed && e.refused(s)
}

func (e *engine) holdsUntil(o *op, r resolution) position {
	o.resolution = r
	e.rewind(o.exitAt)
	_, reached := e.runUpTo(o.exitAt + horizon)
	return reached
}

func (e *engine) describeMismatch(d *difference) *Mismatch {
	o := d.op
	m := &Mismatch{Field: d.field, Recorded: d.recorded, Emulated: d.emulated}
	if failure, failed := o.call.Failure(); failed {
		m.Cause = failure.String()
	}
	relate := func(s *send) {
		if s != nil {
			m.Related, m.Transaction = append(m.Related, s.event), s.event.Transaction.ID
		}
	}
	if o.enter != nil {
		m.Related = append(m.Related, o.enter)
	}
	if d.transaction != nil {
		relate(sendOf(d.transaction))
	}
	for _, s := range o.sends {
		relate(s)
	}
	relate(o.received)
	m.Related = append(m.Related, e.precedents(d)...)
	slices.SortFunc(m.Related, func(a, b *binder.Event) int { return cmp.Compare(a.ID, b.ID) })
	m.Related = slices.Compact(m.Related)
	if o.status() == driver.Done {
		m.Event = e.emulatedExit(o)
	}
	return m
}

// precedents finds the latest writes that changed what the output depends on.
func (e *engine) precedents(d *difference) (events []*binder.Event) {
	const most = 2
	wanted := map[dependence][]binder.Op{
		onBuffers: {binder.BCFreeBuffer},
		onHandles: {binder.BCAcquire, binder.BCRelease, binder.BCIncRefs, binder.BCDecRefs},
	}[d.depends]
	for p := e.now - 1; p >= e.first && len(events) < most && len(wanted) > 0; p-- {
		k := e.at(p)
		if k.kind != tickEnter || k.event == nil || k.op.open != d.op.open || d.op.received != nil && p > d.op.received.at {
			continue
		}
		for _, c := range e.protocol.Commands(k.event.Stream) {
			if slices.Contains(wanted, c.Op) {
				events = append(events, k.event)
				break
			}
		}
	}
	return events
}

// emulatedExit is the ioctl's return with the emulator's outputs.
func (e *engine) emulatedExit(o *op) *binder.Event {
	exit := o.exit.Clone()
	exit.Errno, exit.Arg = o.call.Errno(), slices.Clone(o.call.Arg())
	exit.Stream = append(exit.Stream[:len(exit.Stream)-len(o.recordedStream())], o.emulatedStream()...)
	exit.Transaction = binder.Transaction{}
	t, received := o.call.Receiving()
	if !received {
		return exit
	}
	got := &exit.Transaction
	got.ID, got.PeerOpen, got.PeerPID, got.PeerTID = t.ID, t.From.Process.ID, t.From.Process.PID, t.From.TID
	got.FDs, got.Omitted, got.Node = t.Buffer().FDs, binder.OmittedAsSent, o.exit.Transaction.Node
	if len(t.Label) > 0 {
		got.SecurityContext = t.Label[:len(t.Label)-1]
	}
	for _, object := range emulatedObjects(t.Buffer()) {
		got.Offsets, got.Objects = e.protocol.AppendWord(got.Offsets, object.At), e.protocol.AppendObject(got.Objects, object.Object)
	}
	return exit
}
