package engine

import (
	"cmp"
	"slices"
)

// The bounds of a search. Credit is counted in ticks that are run again, and is
// earned by getting on, so that no file can make a replay take for ever.
const (
	// The reach is how far before a failure, and around its transaction's
	// sending, races are looked for.
	nearReach, farReach = 32, 384
	// margin is how far past a failure an order has to hold to be taken at once.
	margin          = 48
	maxReversals    = 4
	maxAlternatives = 6
	maxBranches     = 24
	startingCredit  = 20_000_000
	creditPerTick   = 40
	creditPerSearch = 2_000_000
	traceCheckpoint = 16
	// Where something is known to be missing most searches are in vain, and those
	// have a much smaller budget.
	maxDoubtCredit     = 500_000
	doubtCreditPerTick = 2
	// Sampling cannot tell that it is in vain, so a faulty driver must soon end it.
	maxSampleCredit     = 3 * creditPerSearch
	sampleCreditPerTick = 4
)

type searcher struct {
	// A search ends when credit is down to floor.
	credit, floor int64
	// Of that, doubtCredit may go on differences which have an excuse, and sampleCredit on sampling.
	doubtCredit, sampleCredit int64
	// sleepers have been put to sleep for the step in hand.
	sleepers    []*op
	earlyRuns   []earlyRun
	silentReads []silentReads
	// timed holds the ops that have a [timing], in the order of their beginning.
	timed      []*op
	trialDepth int
	tracing    bool
	trace      []tracedStep
	watched    func() bool
}

// earlyRun has a part of an op run as early as it can.
type earlyRun struct {
	op    *op
	until position
	part  part
}

// part is some of an op's steps.
type part uint8

const (
	partRead part = iota
	partTranslations
	partWrite
	// partFreeze is a BINDER_FREEZE up to its wait.
	partFreeze
)

// silentReads is a span in which an open reads work that reports nothing at once.
type silentReads struct {
	open        *open
	from, until position
}

// reversal puts one step before another that ran first.
type reversal struct {
	held *op
	constraint
	// from is the first tick that it changes.
	from position
}

// branch is a set of reversals and the failure that they lead to.
type branch struct {
	reversals []reversal
	failure   *difference
}

func (s *searcher) earn(ticks int64) {
	s.credit += ticks * creditPerTick
	s.doubtCredit = min(s.doubtCredit+ticks*doubtCreditPerTick, maxDoubtCredit)
	s.sampleCredit = min(s.sampleCredit+ticks*sampleCreditPerTick, maxSampleCredit)
}

func (s *searcher) allow(allowance int64) { s.floor = s.credit - min(s.credit, allowance) }

func (s *searcher) exhausted() bool { return s.credit <= s.floor }

// searchNear looks for an order of the overlapping steps that gets past a
// failure, among the few that explain nearly every race. If it finds one it
// leaves the engine set to take it.
func (e *engine) searchNear(failure *difference, allowance int64) (found, bounded bool) {
	e.allow(allowance)
	freezers, readers := e.freezers(), e.readersBeside(failure.op)
	if e.followBlame(failure) || failure.depends == onOrder && e.tryExits(failure) {
		return true, false
	}
	runsEarly := func(o *op) bool { return e.tryEarly(failure, o, partRead) }
	if failure.depends == onOrder && slices.ContainsFunc(readers, runsEarly) {
		return true, false
	}
	if s := failure.op.received; s != nil && len(s.event.Transaction.Offsets) > 0 && s.at >= e.first && e.tryEarly(failure, s.op, partTranslations) {
		return true, false
	}
	// A freeze that has to wait has done its first steps long before it returns.
	if failure.depends == onOrder && slices.ContainsFunc(freezers, func(o *op) bool { return e.tryEarly(failure, o, partFreeze) }) {
		return true, false
	}
	if failure.subject != 0 && e.trySilentReads(failure) {
		return true, false
	}
	return e.searchWithin(failure, nearReach, 1)
}

// searchFar goes on where that left off. If it fails, it says whether it stopped
// at a bound, with orders left to try.
func (e *engine) searchFar(failure *difference, allowance int64) (found, bounded bool) {
	e.allow(allowance)
	found, bounded = e.searchWithin(failure, farReach, maxReversals)
	// What became of a transaction may have been decided before the history begins.
	s := failure.op.received
	return found, bounded || s != nil && s.at < e.first
}

// trySilentReads has the process's idle threads wake at once for work that reports
// nothing. Left in the queue, it would keep its place until it had something to.
func (e *engine) trySilentReads(d *difference) bool {
	for _, span := range [...]position{farReach / 2, 8 * farReach} {
		e.silentReads = append(e.silentReads, silentReads{d.op.open, d.at - span, d.at})
		if e.getsPast(d, d.at-span) {
			return true
		}
		e.silentReads = e.silentReads[:len(e.silentReads)-1]
		e.rewind(d.at - span)
	}
	return false
}

// readersBeside lists an op, and the reads of its process that share its work.
func (e *engine) readersBeside(o *op) []*op {
	readers := []*op{o}
	for _, t := range o.process().Threads() {
		if other := opOf(t); other != nil && other != o && e.knowsExit(other) && other.hasNews() {
			readers = append(readers, other)
		}
	}
	slices.SortFunc(readers, func(a, b *op) int { return cmp.Compare(a.exitAt, b.exitAt) })
	return readers
}

// hasNews says that a read returned a count or a notice.
func (o *op) hasNews() bool {
	for _, c := range o.engine.protocol.Commands(o.exit.Stream) {
		if !c.Op.Delivers() && (c.Pointer != 0 || c.Cookie != 0) {
			return true
		}
	}
	return false
}

// tryEarly tries a part of an op as early as it can be. A thread that loses its
// CPU in the driver returns long after it has done its work.
func (e *engine) tryEarly(d *difference, o *op, early part) bool {
	h := earlyRun{o, d.at, early}
	if slices.Contains(e.earlyRuns, h) {
		return false
	}
	e.earlyRuns = append(e.earlyRuns, h)
	if e.getsPast(d, o.enterAt) {
		return true
	}
	e.earlyRuns = e.earlyRuns[:len(e.earlyRuns)-1]
	e.rewind(o.enterAt)
	return false
}

// getsPast runs the past again from a tick, and reports whether a failure is gone.
func (e *engine) getsPast(d *difference, from position) bool {
	if e.exhausted() {
		return false
	}
	e.rewind(from)
	failed, _ := e.runUpTo(d.at)
	return failed == nil
}

func (e *engine) searchWithin(failure *difference, reach position, depth int) (found, bounded bool) {
	at := failure.at
	branches, seen := []branch{{failure: failure}}, map[signature]bool{failure.signature(): true}
	for tried := 0; len(branches) > 0; tried++ {
		if tried == maxBranches {
			return false, true
		}
		b := branches[0]
		branches = branches[1:]
		e.impose(b.reversals)
		reversals, checkpoints := e.races(b, reach)

		var best reversal
		bestAt, alternatives := at, maxAlternatives
		for _, r := range reversals {
			if bounded = e.exhausted(); bounded {
				break
			}
			// What fails next is most likely another race, which gets its own search.
			if alternatives -= int(min(bestAt-at, 1)); alternatives < 0 {
				break
			}
			next, reached := e.try(r, checkpoints, at+margin)
			if reached > bestAt {
				if best, bestAt = r, reached; next == nil {
					break
				}
			} else if next != nil && len(b.reversals)+1 < depth && !seen[next.signature()] {
				seen[next.signature()] = true
				branches = append(branches, branch{append(slices.Clip(b.reversals), r), next})
			}
		}
		if bestAt > at {
			e.impose([]reversal{best})
			e.rewind(earliest(append(b.reversals, best), at))
			return true, false
		}
		e.lift(b.reversals)
		e.rewind(earliest(b.reversals, at))
		if bounded {
			return false, true
		}
		slices.SortStableFunc(branches, func(x, y branch) int {
			return cmp.Or(cmp.Compare(y.failure.at, x.failure.at), cmp.Compare(y.failure.matched, x.failure.matched))
		})
	}
	return false, false
}

// signature tells one failure from another.
type signature struct {
	at                        position
	field, recorded, emulated string
}

func (d *difference) signature() signature { return signature{d.at, d.field, d.recorded, d.emulated} }

func earliest(reversals []reversal, at position) position {
	for _, r := range reversals {
		at = min(at, r.from)
	}
	return at
}

// The latest constraint comes first, so that it overrules one that it contradicts.
func (e *engine) impose(reversals []reversal) {
	for _, r := range reversals {
		r.held.after = slices.Insert(r.held.after, 0, r.constraint)
	}
}

func (e *engine) lift(reversals []reversal) {
	for _, r := range slices.Backward(reversals) {
		r.held.after = r.held.after[1:]
	}
}

// try runs with one more reversal, and returns the next failure and its place.
func (e *engine) try(r reversal, checkpoints []checkpoint, limit position) (*difference, position) {
	i, _ := slices.BinarySearchFunc(checkpoints, r.from, func(c checkpoint, p position) int { return cmp.Compare(c.at, p) })
	e.restore(checkpoints[max(i-1, 0)])
	e.impose([]reversal{r})
	defer e.lift([]reversal{r})
	return e.runUpTo(limit)
}

// runUpTo returns the first failure up to a tick and its place, or nil and a later place.
func (e *engine) runUpTo(limit position) (*difference, position) {
	for e.now < limit && (e.now+1 < e.end() || e.readEvent()) {
		e.credit--
		if failed := e.runTick(); failed != nil {
			return failed, e.now
		}
	}
	return nil, limit + 1
}
