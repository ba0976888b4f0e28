package engine

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// The other searches ask which steps could matter, and miss the causes that they
// have no words for. This one does not ask. It times some of the recent ops as a
// scheduler might have: each runs straight on from a barrier, and now and then
// stands still. Most such timings change no output, so each pass samples another
// history that fits the recording, until one fits the failure too.
//
// The dice are seeded by the failure's place, so a replay always ends the same way.

const (
	// mostTimed is how many ops are given a timing in one pass.
	mostTimed = 48
	// maxRepairs is how often a pass may go back from a difference of its own making.
	maxRepairs       = 8
	sampleCheckpoint = 64
)

// timing decides when each step of an op runs, between two places. The zero value
// leaves the op to the guides.
type timing struct {
	seed uint64
	// One step in stallOdds stands still.
	stallOdds   uint64
	from, until position
	// meetsExit says whether the op's transactions to an exiting process find its memory gone.
	meetsExit bool
}

func (t *timing) isSet() bool { return t.stallOdds != 0 }

func (t *timing) covers(p position) bool { return t.isSet() && t.from <= p && p <= t.until }

func newTiming(dice *rand.Rand, from, until position) timing {
	return timing{seed: dice.Uint64(), stallOdds: 2 << dice.IntN(3), from: from, until: until, meetsExit: dice.IntN(2) == 0}
}

// plan says from when an op's next step may run, and whether it then runs at once.
func (e *engine) plan(o *op) (notBefore position, atOnce bool) {
	t := &o.timing
	if !t.covers(e.now) {
		return 0, false
	}
	// A step that stands still does so until a guide wants it, until its barrier, or for a while.
	const untilWanted, untilBarrier, forAWhile, stalls = 0, 1, 2, 3
	var dice rand.PCG
	switch dice.Seed(t.seed, uint64(o.run.Value.steps)); dice.Uint64() % (stalls * t.stallOdds) {
	case untilWanted:
		return 0, false
	case untilBarrier:
		return never, false
	case forAWhile:
		first := max(o.lastBarrier(), t.from)
		last := max(min(e.deadline(o), t.until), first)
		return first + position(dice.Uint64()%uint64(last-first+1)), true
	}
	return 0, true
}

// runTimed runs the steps whose time has come, of the ops that began before a place.
func (e *engine) runTimed(before position) {
	for _, o := range e.timed {
		for o.enterAt < before && e.now <= o.exitAt && e.mayStep(o) {
			if _, atOnce := e.plan(o); !atOnce || o.deferred == nil && (!e.knowsExit(o) || !e.fits(o)) || !e.step(o, false) {
				break
			}
		}
	}
}

// retiming is a new timing for an op, and the one that it had.
type retiming struct {
	op         *op
	was, tried timing
}

// sample looks for timings that get past a failure. If it finds some, it leaves the
// engine set to take as few of them as it needs.
func (e *engine) sample(d *difference, allowance int64) bool {
	e.allow(min(allowance, e.sampleCredit))
	defer func(before int64) { e.sampleCredit -= before - e.credit }(e.credit)
	dice := rand.New(rand.NewPCG(uint64(d.at), 0))
	for pass := 0; !e.exhausted(); pass++ {
		// A pass that finds nothing to time must cost something too.
		e.credit--
		// Each span gets about the same share of the credit.
		span := position(2 * nearReach)
		for n := pass + 1; n%3 == 0 && span < historyTicks/4; n /= 3 {
			span *= 4
		}
		from := max(d.at-span, e.checkpoints[0].at+1)
		e.rewind(from)
		e.runSaving(from - 1)
		ops := d.byChance(e.opsSince(from, d.at), dice)
		var changes []retiming
		for _, o := range ops[:min(1+dice.IntN(mostTimed>>dice.IntN(3)), len(ops))] {
			change := retiming{op: o, was: o.timing}
			// What an earlier search settled on may be the mistake.
			if !o.timing.isSet() || dice.IntN(2) == 0 {
				change.tried = newTiming(dice, from, d.at)
			}
			changes = append(changes, change)
		}
		if changes = e.repair(changes, d, dice); len(changes) > 0 {
			e.keepNeeded(changes, d)
			return true
		}
	}
	return false
}

// opsSince lists the ops that are under way now, or that begin by a later place.
func (e *engine) opsSince(from, until position) []*op {
	ops := slices.Clone(e.active.Items())
	for _, p := range e.driver.Processes() {
		for _, t := range p.Threads() {
			if o := opOf(t); o != nil && o.run.Value.written {
				ops = append(ops, o)
			}
		}
	}
	for p := from; p <= until; p++ {
		// The Rust driver's flush has no steps.
		if k := e.at(p); k.kind == tickEnter || k.kind == tickEvent && k.op != nil && (!e.rust || k.event.Kind == binder.KindRelease) {
			ops = append(ops, k.op)
		}
	}
	return ops
}

// byChance puts ops in a random order, in which those that may be to blame tend to come first.
func (d *difference) byChance(ops []*op, dice *rand.Rand) []*op {
	lots := make(map[*op]float64, len(ops))
	for _, o := range ops {
		lots[o] = dice.ExpFloat64() / d.suspicion(o)
	}
	slices.SortFunc(ops, func(a, b *op) int { return cmp.Compare(lots[a], lots[b]) })
	return ops
}

// suspicion grows with the time that an op stood still, and with what it has to do with d.
func (d *difference) suspicion(o *op) float64 {
	if o.deferred != nil {
		return 4 * nearReach
	}
	still, last := position(1), o.enterAt
	for _, b := range o.barriers {
		// A read that sleeps has not been held up.
		if b.kind != tickExit || o.open == d.op.open || len(o.exit.Stream) == 0 {
			still = max(still, min(b.at-last, 4*nearReach))
		}
		last = b.at
	}
	if o.open == d.op.open || slices.ContainsFunc(o.sends, func(s *send) bool { return s.event.Transaction.PeerOpen == d.op.open.id }) {
		still += 2
	}
	if len(o.after) > 0 {
		still += nearReach
	}
	if o.open == d.op.open && d.disputed != 0 && o.counts(d.disputed) {
		still += nearReach
	}
	return float64(still)
}

// counts says that an ioctl changes the counts of a handle.
func (o *op) counts(h binder.Handle) bool {
	if o.enter == nil {
		return false
	}
	for _, c := range o.engine.protocol.Commands(o.enter.Stream) {
		if c.Handle == h && !c.Op.Sends() {
			return true
		}
	}
	return false
}

// repair tries some timings, and drops those that may have caused an earlier
// difference. It returns the rest if they get past d, and otherwise undoes them all.
func (e *engine) repair(changes []retiming, d *difference, dice *rand.Rand) []retiming {
	e.retime(changes, true)
	for try := 0; try < maxRepairs && len(changes) > 0; try++ {
		failed := e.runSaving(d.at)
		if failed == nil {
			return changes
		} else if failed.at == d.at {
			break
		}
		var dropped []retiming
		changes = slices.DeleteFunc(changes, func(c retiming) bool {
			suspect := c.op.enterAt <= failed.at && c.op.exitAt > failed.at-8<<try && dice.IntN(4) > 0
			if suspect {
				dropped = append(dropped, c)
			}
			return suspect
		})
		e.rewind(failed.at)
		e.retime(dropped, false)
	}
	e.retime(changes, false)
	return nil
}

// keepNeeded undoes the timings that made no difference to d. Any of them could
// be a mistake that has yet to show.
func (e *engine) keepNeeded(changes []retiming, d *difference) {
	if e.retime(changes, false); e.runSaving(d.at) == nil {
		e.rewind(d.at)
		return
	}
	if e.retime(changes, true); len(changes) > 1 {
		e.keepNeeded(changes[:len(changes)/2], d)
		e.keepNeeded(changes[len(changes)/2:], d)
	}
	e.rewind(d.at)
}

// retime makes or undoes some changes, and goes back to before their first effect.
func (e *engine) retime(changes []retiming, tried bool) {
	first := e.now + 1
	for _, c := range changes {
		if c.op.timing = c.was; tried {
			c.op.timing = c.tried
		}
		for _, t := range [...]timing{c.was, c.tried} {
			if t.isSet() {
				first = min(first, max(t.from, c.op.enterAt))
			}
		}
		if !slices.Contains(e.timed, c.op) {
			e.timed = append(e.timed, c.op)
		}
	}
	e.timed = slices.DeleteFunc(e.timed, func(o *op) bool { return !o.timing.isSet() })
	slices.SortFunc(e.timed, func(a, b *op) int { return cmp.Compare(a.enterAt, b.enterAt) })
	if first <= e.now {
		e.rewind(first)
	}
}

// runSaving runs up to a tick, with checkpoints close together, and returns the first failure.
func (e *engine) runSaving(limit position) *difference {
	for e.now < limit {
		if failed, _ := e.runUpTo(min(e.now+sampleCheckpoint, limit)); failed != nil {
			return failed
		}
		if e.now < limit {
			e.checkpoint()
		}
	}
	return nil
}
