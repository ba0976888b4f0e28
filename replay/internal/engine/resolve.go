package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// resolution is what was decided for an ioctl that no order was found to explain.
// It stands when the past is run again.
type resolution struct {
	// keep goes on from the emulator's result; adopt, from the recorded one.
	keep, adopt bool
	// reason and scope say why, and how widely, an adoption casts doubt.
	reason  Reason
	scope   scope
	outcome Outcome
}

type scope uint8

const (
	// scopeTouched is for a difference that a known doubt explains.
	scopeTouched scope = iota
	scopeMapping
	scopeOpen
	// scopeEverything is for one whose cause is not known.
	scopeEverything
)

// failure is a difference with all that has to be said of it before a search moves
// the state about.
type failure struct {
	*difference
	mismatch *Mismatch
	excuse   Reason
	// completed says that the emulator's ioctl returned, so that one can go on from it.
	completed bool
	// mayBeRace says that another order could give the recorded output.
	mayBeRace bool
	// heldUp says that a thread stood still in the driver for longer than a search reaches.
	heldUp bool
	// concurrent says that the order of some steps shortly before is not known.
	concurrent bool
	// besideLoss says that an op which had a say in the outputs may have been another.
	besideLoss bool
	// witnessedBy is the last tick that counts as evidence on it.
	witnessedBy position
}

// resolve deals with a difference, and leaves the engine at a tick from which it
// will get past it. In this order, the difference is:
//
//  1. a race, if one of the few likely orders removes it;
//  2. unverified, if the replay has a doubt that covers it;
//  3. a divergence, if no order could change it;
//  4. a race, if a wider search removes it;
//  5. a divergence, if the rest of the capture refutes the record (evidence.go), or
//     if the search tried all that overlapped;
//  6. unverified, since a search that gives up proves nothing.
func (e *engine) resolve(d *difference) {
	if d.stray {
		e.resolveStray(d)
		return
	}
	f := e.examine(d)
	if f.mayBeRace && e.worthSearching(f) && e.searchLikely(f) {
		return
	}
	if f.excuse == Verified && (e.lossNear(d.op) || f.mayBeRace && f.besideLoss) {
		f.excuse = LostEvents
	}
	if f.excuse != Verified {
		e.leaveUnverified(d, f.excuse)
		return
	}
	later := e.evidenceOn(f)
	outcome := triedAll
	if f.mayBeRace {
		outcome = e.searchWide(f, later)
	}
	switch {
	case outcome == foundOrder:
	case outcome == gaveUp && !later.refutesRecord:
		e.leaveUnverified(d, e.searchReason(d))
	default:
		e.diverge(f, later.keptUntil)
	}
}

func (e *engine) examine(d *difference) *failure {
	return &failure{
		difference: d, mismatch: e.describeMismatch(d), excuse: e.excuse(d),
		completed: d.op.status() == driver.Done, mayBeRace: e.mayBeRace(d),
		heldUp: slices.ContainsFunc(e.active.Items(), e.isHeldUp), concurrent: e.isConcurrent(d.op),
		besideLoss: slices.ContainsFunc(e.opsBeside(d.op), func(o *op) bool { return o.spansLoss }), witnessedBy: e.witnessedBy(d),
	}
}

// searchOutcome is how a search ended.
type searchOutcome uint8

const (
	foundOrder searchOutcome = iota
	triedAll
	gaveUp
)

func (e *engine) searchWide(f *failure, later laterEvidence) searchOutcome {
	switch {
	case f.concurrent && e.sample(f.difference, e.sampleAllowance(f, later)):
		return foundOrder
	case !e.marks.allocator && (f.concurrent || e.hasGap()), f.op.mayHaveReturnedLongAgo():
		// A step can then be further from its events than any search reaches, and an
		// earlier guess can show long after.
		return gaveUp
	case later.refutesRecord && !f.heldUp && !later.throughDoubt:
		return gaveUp
	}
	allowance := e.allowance(f.difference, Verified)
	if later.refutesRecord {
		allowance /= 4
	}
	switch found, bounded := e.searchFar(f.difference, allowance); {
	case found:
		return foundOrder
	case bounded || later.throughDoubt && f.concurrent:
		return gaveUp
	}
	return triedAll
}

func (e *engine) searchLikely(f *failure) bool {
	before := e.credit
	found, _ := e.searchNear(f.difference, e.allowance(f.difference, f.excuse))
	if !found && f.excuse != Verified {
		e.doubtCredit -= before - e.credit
	}
	return found
}

func (e *engine) searchReason(d *difference) Reason {
	if d.depends == onBuffers && !e.marks.allocator {
		return UnorderedAllocator
	}
	if e.differsInUntimed(d) {
		return UnorderedRelease
	}
	return SearchBound
}

func (e *engine) leaveUnverified(f *difference, reason Reason) {
	r := resolution{adopt: true, reason: reason, outcome: Outcome{Unverified: reason}}
	switch {
	case reason == UnorderedAllocator:
		r.scope = scopeMapping
	case reason == SearchBound && e.marks.allocator:
		r.scope = scopeOpen
	case f.op.call.Request == binder.IoctlGetExtendedError:
		// It changes nothing.
		r = resolution{keep: true, outcome: r.outcome}
	case reason == Unreadable || reason == GuessedInput:
		r.scope = scopeEverything
	}
	f.op.resolution = r
	e.rewind(f.op.exitAt)
}

// diverge reports a difference. Either the record is wrong or the emulator is, and
// the replay goes on from whichever the rest of the capture agrees with for longer.
func (e *engine) diverge(f *failure, keptUntil position) {
	o, outcome := f.op, Outcome{Mismatch: f.mismatch}
	adopt := resolution{adopt: true, reason: AfterDivergence, scope: scopeEverything, outcome: outcome}
	keep := keptUntil > f.witnessedBy
	if !keep && f.completed {
		adoptedUntil, _ := e.holdsUntil(f, adopt)
		keep = keptUntil >= adoptedUntil
	}
	if keep {
		o.resolution, f.mismatch.Kept = resolution{keep: true, outcome: outcome}, true
	} else {
		o.resolution = adopt
	}
	e.rewind(o.exitAt)
}

// resolveStray leaves the verdict to the outputs, if no order avoids the stray.
func (e *engine) resolveStray(d *difference) {
	e.allow(creditPerSearch / 20)
	if e.tryExits(d) {
		return
	}
	if found, _ := e.searchWithin(d, farReach, 1); !found {
		d.op.mayStray = true
		e.rewind(d.at)
	}
}

// allowance is small where a failure is likely to have another cause than order.
func (e *engine) allowance(d *difference, excuse Reason) int64 {
	switch {
	case !e.marks.allocator && (excuse != Verified || d.depends == onBuffers):
		return creditPerSearch / 800
	case !e.marks.allocator || excuse != Verified:
		return creditPerSearch / 200
	}
	return creditPerSearch
}

// sampleAllowance is largest where nothing refutes the record, and more so where a
// process dies, since that has the most orders and leaves the least evidence. It is
// smallest where giving up costs only one ioctl.
func (e *engine) sampleAllowance(f *failure, later laterEvidence) int64 {
	nearDeath := later.endsSoon || e.hasRelease(min(f.op.enterAt, f.at-farReach), f.at+farReach, 0)
	switch unrefuted := !later.refutesRecord; {
	case unrefuted && !e.marks.allocator:
		return e.allowance(f.difference, Verified)
	case unrefuted && (nearDeath || e.conductAfter(f) != followsEmulator):
		return 5 * creditPerSearch / 2
	case unrefuted || later.endsSoon:
		return creditPerSearch
	case nearDeath:
		return creditPerSearch / 8
	}
	return creditPerSearch / 40
}

// worthSearching is false where what is missing is plainly the cause.
func (e *engine) worthSearching(f *failure) bool {
	o := f.op
	return f.excuse == Verified || e.doubtCredit > 0 && f.excuse != Filtered && o.enter != nil && (o.delivery.op == 0 || o.received != nil)
}
