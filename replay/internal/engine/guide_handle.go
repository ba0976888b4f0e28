package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// A new ref gets the lowest free handle, so the number that a receiver was seen
// to get dates the translation against the others, and against releases.

// newHandle returns the handle that an op's next step would make in a process,
// and the one that was delivered.
func (e *engine) newHandle(o *op, in *driver.Process) (due, seen binder.Handle, known bool) {
	if !o.translatesFor(in) {
		return 0, 0, false
	}
	if s := o.sending(); o.makesRef() && e.knowsReceiver(s) {
		if objects, index := s.receiver.objects(), len(o.call.Sending().Buffer().Objects); index < len(objects) {
			return in.FreeHandle(1), objects[index].Handle, true
		}
	}
	return 0, 0, false
}

// translateFitting runs the translations for a process that would now give the
// handle that they were seen to, if it is above a floor.
func (e *engine) translateFitting(in *driver.Process, floor binder.Handle) (ran bool) {
	for _, other := range slices.Clone(e.active.Items()) {
		if other.stepping {
			continue
		}
		if due, seen, known := e.newHandle(other, in); known && due == seen && seen > floor && e.mayStep(other) {
			ran = e.step(other, false) || ran
		}
	}
	return ran
}

// translateUnread runs one translation for a process that never read the result,
// and so may have been given any handle.
func (e *engine) translateUnread(in *driver.Process) bool {
	var first *op
	for _, o := range e.active.Items() {
		if o.translatesFor(in) && !e.knowsReceiver(o.sending()) && e.mayStep(o) && (first == nil || e.deadline(o) < e.deadline(first)) {
			first = o
		}
	}
	return first != nil && e.step(first, false)
}

func (o *op) translatesFor(in *driver.Process) bool {
	return o.deferred == nil && o.next() == driver.StepTranslate && o.call.Sending().To == in
}

// arrangeHandle reports whether a translation can give the recorded handle now.
func (e *engine) arrangeHandle(o *op) bool {
	to := o.call.Sending().To
	for len(e.active.Items()) > 1 {
		switch due, seen, known := e.newHandle(o, to); {
		case !known || due == seen:
			return true
		case due < seen && !e.translateFitting(to, 0) && !e.translateUnread(to), due > seen && to.Ref(seen) == nil, due > seen && !e.bringAbout(func() bool { return to.Ref(seen) == nil }):
			return false
		}
	}
	return true
}

// arrangeRelease comes before a step that may free a handle, after which a
// translation that got a higher one would no longer fit.
func (e *engine) arrangeRelease(o *op) {
	if len(e.active.Items()) < 2 {
		return
	}
	if h, drops := o.drops(); drops {
		for e.translateFitting(o.process(), h) {
		}
	}
}
