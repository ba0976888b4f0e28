package retrace

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/internal/driver"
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
	creditPerSearch = 4_000_000
	traceCheckpoint = 16
)

type searcher struct {
	credit int64
	// sleepers have been put to sleep for the step in hand.
	sleepers []*op
	// hasty holds the reads that run as early as they can.
	hasty   []*op
	tracing bool
	trace   []tracedStep
}

// tracedStep is a step that has run, with the span in which it could have.
type tracedStep struct {
	op                     *op
	index                  int32
	at, earliest, deadline position
	// processes are those that it may have affected. With everyone set, it is any.
	processes [3]*open
	everyone  bool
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

// noteStep adds the step that is about to run to the trace, unless no other op
// could tell when it ran.
func (e *engine) noteStep(o *op) {
	step := tracedStep{op: o, index: o.run.Value.steps, at: e.now, earliest: o.enterAt, deadline: never, everyone: o.deferred != nil}
	if o.deferred == nil {
		switch o.next() {
		case driver.StepCopy, driver.StepWritten, driver.StepPassOn, driver.StepInstall, driver.StepRead, driver.StepWait, driver.StepWake:
			return
		case driver.StepAllocate, driver.StepFree:
			if e.marks.allocator {
				return
			}
		case driver.StepEnter, driver.StepFreezeNotify:
			step.everyone = true
		}
		peers := o.call.Peers()
		step.processes = [3]*open{o.open, openOf(peers[0]), openOf(peers[1])}
		step.deadline = e.nextBarrier(o).at
		if passed := o.run.Value.barriersPassed; passed > 0 {
			step.earliest = o.barriers[passed-1].at
		}
	}
	e.trace = append(e.trace, step)
}

// search looks for an order of the overlapping steps that gets past a failure.
// If it finds one it leaves the engine set to take it. Otherwise it says whether
// it stopped at a bound, with orders left to try.
func (e *engine) search(failure *difference, allowance int64) (found, bounded bool) {
	floor := e.credit - min(e.credit, allowance)
	if e.tryHaste(failure.op) {
		return true, false
	}
	// Nearly every other race is close by, and takes one reversal.
	if found, _ := e.searchWithin(failure, nearReach, 1, floor); found {
		return true, false
	}
	return e.searchWithin(failure, farReach, maxReversals, floor)
}

// tryHaste tries a read as early as it can be. A thread that loses its CPU on
// the way out of the driver returns long after it has read.
func (e *engine) tryHaste(o *op) bool {
	if slices.Contains(e.hasty, o) {
		return false
	}
	e.hasty = append(e.hasty, o)
	e.rewind(o.enterAt)
	if _, reached := e.runUpTo(o.exitAt); reached > o.exitAt {
		return true
	}
	e.hasty = e.hasty[:len(e.hasty)-1]
	e.rewind(o.enterAt)
	return false
}

func (e *engine) searchWithin(failure *difference, reach position, depth int, floor int64) (found, bounded bool) {
	at := failure.op.exitAt
	branches, seen := []branch{{failure: failure}}, map[string]bool{signature(failure): true}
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
			if bounded = e.credit <= floor; bounded {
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
			} else if next != nil && len(b.reversals)+1 < depth && !seen[signature(next)] {
				seen[signature(next)] = true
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
			return cmp.Or(cmp.Compare(y.failure.op.exitAt, x.failure.op.exitAt), cmp.Compare(y.failure.matched, x.failure.matched))
		})
	}
	return false, false
}

func signature(d *difference) string {
	return string(rune(d.op.exitAt%0xd000)) + d.field + d.recorded + d.emulated
}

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

// races runs up to a branch's failure again and lists the pairs of steps that
// could have gone the other way, the likeliest first.
func (e *engine) races(b branch, reach position) ([]reversal, []checkpoint) {
	o := b.failure.op
	anchors := []position{o.exitAt}
	if len(o.sends) > 0 || !o.run.Value.written {
		anchors = append(anchors, o.enterAt)
	}
	if stray := e.world.Value.strayAt; b.failure.depends == onBuffers && stray != 0 {
		anchors = append(anchors, stray)
	}
	if o.received != nil {
		anchors = append(anchors, o.received.at)
	}
	if t := b.failure.transaction; t != nil && sendOf(t) != nil {
		anchors = append(anchors, sendOf(t).at)
	}
	anchors = slices.DeleteFunc(anchors, func(p position) bool { return p < e.first })
	e.rewind(earliest(b.reversals, slices.Min(anchors)-reach))

	var checkpoints []checkpoint
	e.tracing, e.trace = true, e.trace[:0]
	for failed := (*difference)(nil); failed == nil && e.now < o.exitAt; {
		checkpoints = append(checkpoints, checkpoint{e.now, e.driver.Snapshot()})
		if e.now-e.checkpoints[len(e.checkpoints)-1].at >= checkpointTicks/2 && e.now < earliest(b.reversals, never) {
			e.checkpoints = append(e.checkpoints, checkpoints[len(checkpoints)-1])
		}
		failed, _ = e.runUpTo(min(e.now+traceCheckpoint, o.exitAt))
	}
	focus := e.focus(b.failure)
	e.runAhead(focus)
	e.tracing = false
	return e.reversals(focus, anchors, o, reach), checkpoints
}

// focus lists the opens whose state a failure turns on.
func (e *engine) focus(d *difference) []*open {
	o := d.op
	focus := []*open{o.open}
	for _, s := range o.sends {
		focus = append(focus, e.peerOf(s.event))
		if t := s.state().transaction; t != nil {
			focus = append(focus, openOf(t.To))
		}
	}
	if o.received != nil {
		focus = append(focus, o.received.op.open)
	}
	for _, step := range e.trace {
		if step.op == o {
			focus = append(focus, step.processes[1:]...)
		}
	}
	return slices.DeleteFunc(focus, func(o *open) bool { return o == nil })
}

// runAhead runs the steps that were being put off, so that the trace has them.
func (e *engine) runAhead(focus []*open) {
	forever := func() bool { return false }
	for _, o := range slices.Clone(e.active.Items()) {
		e.advance(o, func() bool { return o.deferred == nil && o.run.Value.written })
	}
	for _, open := range focus {
		for _, t := range slices.Clone(e.processOf(open).Threads()) {
			if o := opOf(t); o != nil {
				e.advance(o, forever)
			}
		}
	}
}

func (e *engine) reversals(focus []*open, anchors []position, failed *op, reach position) []reversal {
	type ranked struct {
		reversal
		distance position
	}
	var found []ranked
	for i := range e.trace {
		first := &e.trace[i]
		distance := never
		for _, anchor := range anchors {
			distance = min(distance, max(anchor-first.at, first.at-anchor))
		}
		if distance > reach || !first.concerns(focus) {
			continue
		}
		for j := i + 1; j < len(e.trace); j++ {
			second := &e.trace[j]
			if second.op == first.op || second.earliest >= first.deadline || !first.races(second, focus) {
				continue
			}
			// Holding a step back is worth trying only for a while.
			if second.earliest > first.at+reach {
				continue
			}
			rank := distance
			if first.op != failed && second.op != failed {
				rank += traceCheckpoint
			}
			hold := constraint{step: first.index, other: second.op, otherStep: second.index, until: failed.exitAt + farReach}
			found = append(found, ranked{reversal{first.op, hold, first.at}, rank})
		}
	}
	slices.SortStableFunc(found, func(a, b ranked) int { return cmp.Compare(a.distance, b.distance) })
	reversals := make([]reversal, len(found))
	for i := range found {
		reversals[i] = found[i].reversal
	}
	return reversals
}

func (s *tracedStep) concerns(focus []*open) bool {
	return s.everyone || slices.ContainsFunc(s.processes[:], func(o *open) bool { return o != nil && slices.Contains(focus, o) })
}

// races says that two steps share a process in focus.
func (s *tracedStep) races(other *tracedStep, focus []*open) bool {
	if s.everyone || other.everyone {
		return other.concerns(focus)
	}
	return slices.ContainsFunc(s.processes[:], func(o *open) bool {
		return o != nil && slices.Contains(other.processes[:], o) && slices.Contains(focus, o)
	})
}
