package driver

import "github.com/bindertrace/bindertrace/binder"

// Deferred is a flush or a release. The kernel runs both from a work queue,
// some time after the close that asked for them (binder_deferred_func).
type Deferred struct {
	Process *Process
	// Kind is [binder.KindFlush] or [binder.KindRelease].
	Kind binder.Kind

	epoch epoch
	next  Step
}

// BeginFlush follows the close of any descriptor for the open (binder_flush).
func (p *Process) BeginFlush() *Deferred { return p.deferWork(binder.KindFlush, StepFlush) }

// BeginRelease follows the close of the last one. In a kernel that comes after
// the unmapping and after every ioctl has returned; here the first step sees to
// both if need be (binder_release).
func (p *Process) BeginRelease() *Deferred { return p.deferWork(binder.KindRelease, StepMarkDead) }

func (p *Process) deferWork(kind binder.Kind, first Step) *Deferred {
	w := &Deferred{Process: p, Kind: kind, next: first}
	if p.d.Observer != nil {
		p.d.Observer.Deferred(w)
	}
	return w
}

// Next is the step that is due.
func (w *Deferred) Next() Step { return w.next }

// Status is never [Blocked].
func (w *Deferred) Status() Status {
	if w.next == StepNone {
		return Done
	}
	return Running
}

// Run steps until the work is done.
func (w *Deferred) Run() Status {
	for w.Step() == Running {
	}
	return Done
}

// Step runs one critical section.
func (w *Deferred) Step() Status {
	if w.next == StepNone {
		return Done
	}
	p, d := w.Process, w.Process.d
	if w.epoch != d.epoch {
		save(d, w, &w.epoch)
	}
	if w.next == StepFlush || w.next == StepMarkDead {
		d.passed(0, binder.PointDeferredBegin)
	}
	if w.next = p.deferredStep(w.next); w.next == StepNone {
		d.passed(0, binder.PointDeferredEnd)
	}
	return w.Status()
}

// deferredStep runs a step and returns the next.
func (p *Process) deferredStep(step Step) Step {
	switch {
	case step == StepFlush:
		p.flush()
		return StepNone
	case step == StepMarkDead:
		p.markDead()
	case step == StepDropThread && !p.threads.empty():
		p.threads.items[0].exit()
	case step == StepDropNode && !p.nodes.empty():
		p.nodes.first().die()
	case step == StepDropRef && !p.refs.empty() && p.d.rust:
		p.dropRefRust()
	case step == StepDropRef && !p.refs.empty():
		p.refs.first().remove()
	case step == StepDropWork:
		drain(p.d, &p.todo)
		drain(p.d, &p.deliveredDeaths)
		drain(p.d, &p.deliveredFreezes)
		p.edit()
		p.space.released = true
		p.d.processes.drop(p.d, p.rank, p)
		return StepNone
	}
	switch {
	case !p.threads.empty():
		return StepDropThread
	case !p.nodes.empty():
		return StepDropNode
	case !p.refs.empty():
		return StepDropRef
	}
	return StepDropWork
}

// flush gets every thread out of the driver, so that the file can be released.
// It is binder_deferred_flush.
func (p *Process) flush() {
	for _, t := range p.threads.items {
		// The Rust driver leaves alone a thread that is not in a read.
		waiting := t.looper&looperWaiting != 0
		t.edit()
		if t.mustReturn = t.mustReturn || waiting || !p.d.rust; waiting {
			t.wake()
		}
	}
}

// markDead is the start of binder_deferred_release.
func (p *Process) markDead() {
	for _, t := range p.threads.items {
		if t.call != nil {
			t.call.abort()
		}
	}
	p.Unmap()
	if x := p.Context; x.Manager() == p {
		x.edit()
		x.manager = nil
	}
	p.edit()
	p.dead, p.frozen = true, false
}
