package engine

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// tracedStep is a step that has run, with the span in which it could have.
type tracedStep struct {
	op                     *op
	index                  int32
	kind                   driver.Step
	at, earliest, deadline position
	// processes are those that it may have affected. With everyone set, it is any.
	processes [3]*open
	everyone  bool
	// change is 1 if it made the fact that is being watched true, and -1 if false.
	change int8
}

// noteStep adds the step that is about to run to the trace, unless no other op
// could tell when it ran.
func (e *engine) noteStep(o *op) (added bool) {
	step := tracedStep{op: o, kind: o.next(), index: o.run.Value.steps, at: e.now, earliest: o.enterAt, deadline: never, everyone: o.deferred != nil}
	if o.deferred == nil {
		switch o.next() {
		case driver.StepCopy, driver.StepWritten, driver.StepPassOn, driver.StepInstall, driver.StepRead, driver.StepWait, driver.StepWake:
			return false
		case driver.StepAllocate, driver.StepFree:
			if e.marks.allocator {
				return false
			}
		case driver.StepEnter, driver.StepFreezeNotify:
			step.everyone = true
		}
		peers := o.peers()
		if command, _ := o.call.Command(); step.kind == driver.StepCommand && (command.Op.Sends() || command.Op == binder.BCFreeBuffer) {
			return false
		}
		step.processes = [3]*open{o.open, openOf(peers[0]), openOf(peers[1])}
		step.earliest, step.deadline = o.lastBarrier(), e.nextBarrier(o).at
	}
	e.trace = append(e.trace, step)
	return true
}

// races runs up to a branch's failure again and lists the pairs of steps that
// could have gone the other way, the likeliest first.
func (e *engine) races(b branch, reach position) ([]reversal, []checkpoint) {
	o := b.failure.op
	at := b.failure.at
	anchors := []position{at}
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
	if mention := e.lastMention(b.failure); mention != 0 {
		anchors = append(anchors, mention)
	}
	anchors = slices.DeleteFunc(anchors, func(p position) bool { return p < e.first })
	e.rewind(earliest(b.reversals, slices.Min(anchors)-reach))

	var checkpoints []checkpoint
	e.tracing, e.trace = true, e.trace[:0]
	for failed := (*difference)(nil); failed == nil && e.now < at; {
		checkpoints = append(checkpoints, checkpoint{e.now, e.driver.Snapshot()})
		if e.now-e.checkpoints[len(e.checkpoints)-1].at >= checkpointTicks/2 && e.now < earliest(b.reversals, never) {
			e.checkpoints = append(e.checkpoints, checkpoints[len(checkpoints)-1])
		}
		failed, _ = e.runUpTo(min(e.now+traceCheckpoint, at))
	}
	focus := e.focus(b.failure)
	e.runAhead(focus)
	e.tracing = false
	return e.reversals(focus, anchors, b.failure, reach), checkpoints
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
	for _, concerned := range focus {
		for _, t := range slices.Clone(e.processOf(concerned).Threads()) {
			if o := opOf(t); o != nil {
				e.advance(o, forever)
				// With other work in the queue it would have gone on.
				if o.next() == driver.StepWait && e.mayStep(o) && o.exit != nil && o.hasNews() {
					e.trace = append(e.trace, tracedStep{op: o, kind: driver.StepDequeue, index: o.run.Value.steps + 1,
						at: e.now, earliest: o.enterAt, deadline: o.exitAt, processes: [3]*open{o.open}})
				}
			}
		}
	}
}

func (e *engine) reversals(focus []*open, anchors []position, d *difference, reach position) []reversal {
	failed := d.op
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
			// Further off, only a thread that was held up until the failure can matter.
			if distance > nearReach && max(first.deadline, second.deadline) < d.at-nearReach {
				continue
			}
			rank := distance
			if !d.turnsOn(first.kind) || !d.turnsOn(second.kind) {
				if distance > nearReach || d.depends == onHandles || d.depends == onBuffers && !e.marks.allocator {
					continue
				}
				rank += 2 * reach
			}
			if first.op != failed && second.op != failed {
				rank += traceCheckpoint
			}
			hold := constraint{step: first.index, other: second.op, otherStep: second.index, until: d.at + farReach}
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

// turnsOn says that a kind of step is apt to decide the output that differs.
func (d *difference) turnsOn(kind driver.Step) bool {
	deferred := kind >= driver.StepFlush
	counts := kind == driver.StepCommand || kind == driver.StepTranslate || kind == driver.StepReleaseObject
	freezes := driver.StepFreeze <= kind && kind <= driver.StepThaw
	switch {
	case d.depends == onHandles:
		return counts || deferred
	case d.depends == onBuffers:
		return kind == driver.StepAllocate || kind == driver.StepFree || kind == driver.StepDeliver || freezes
	case d.subject != 0:
		return counts || deferred || kind == driver.StepDequeue || kind == driver.StepFreezeNotify
	}
	return deferred || kind == driver.StepDeliver || kind == driver.StepNextOneway || kind == driver.StepDequeue || kind == driver.StepSpawn || freezes
}

// lastMention finds the latest write by which a process asked for, or cleared,
// the notice that differs.
func (e *engine) lastMention(d *difference) position {
	for p := d.at - 1; p >= e.first && d.subject != 0; p-- {
		if k := e.at(p); k.kind == tickEnter && k.event != nil && k.op.open == d.op.open {
			for _, c := range e.protocol.Commands(k.event.Stream) {
				if c.Cookie == d.subject && !c.Op.Sends() {
					return p
				}
			}
		}
	}
	return 0
}
