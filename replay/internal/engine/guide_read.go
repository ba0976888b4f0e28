package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// filled is the offset in the read buffer of the call's next command.
func (o *op) filled() int {
	return max(int(o.run.Value.readFrom)+len(o.call.Stream()), 4)
}

// wanted returns the recorded command that the read has yet to report.
func (o *op) wanted(c *binder.Command) bool {
	if o.exit == nil || o.filled() >= len(o.exit.Stream) {
		return false
	}
	_, err := o.engine.protocol.ParseCommand(o.exit.Stream[o.filled():], c)
	return err == nil
}

// yields says that reading the work could give the command.
func (o *op) yields(w driver.Work, c *binder.Command) bool {
	switch {
	case w.Transaction != nil && o.received != nil:
		return sendOf(w.Transaction) == o.received && o.filled() >= o.delivery.at
	case w.Transaction != nil:
		s := sendOf(w.Transaction)
		return c.Op.Delivers() && c.Code == w.Transaction.Code && c.DataSize == w.Transaction.Buffer().DataSize && (s == nil || s.receiver == nil)
	case w.Node != nil:
		// A record with a wrong pointer must not mislead the order of what came before it.
		return !c.Op.Delivers() && (c.Pointer == w.Node.Pointer ||
			c.Pointer != 0 && c.Cookie != 0 && c.Cookie == w.Node.Cookie && o.process().Node(c.Pointer) == nil)
	case w.Notice != nil:
		return !c.Op.Delivers() && c.Pointer == 0 && c.Cookie == w.Notice.Cookie
	}
	return true
}

// arrangeWork runs other ops until the work that this read was seen to take is
// next in line, as far as their barriers allow.
func (e *engine) arrangeWork(o *op) {
	if !e.knowsExit(o) || o.hidesExit() && o.exitAt > e.now {
		return
	}
	call := o.call
	// Until its signal came, a read may have taken work that reports nothing.
	if work, found := call.Peek(); o.interrupted() && o.next() != driver.StepDequeue && (!found || !work.Silent() || o.exitAt <= e.now) {
		call.Sleep()
		call.Interrupt()
		return
	}
	// The Rust driver's flush wakes only the threads that are asleep, which no
	// event shows but their empty reads.
	if e.rust && o.nearFlush && o.exit.Errno == 0 && len(o.exit.Stream) == 4 && !call.HasWork() {
		call.Thread().SetMustReturn()
	}
	var want binder.Command
	more := o.wanted(&want)
	if s := o.received; s != nil && o.filled() == o.delivery.at && !s.state().placed {
		e.advance(s.op, func() bool { return s.state().placed })
	}
	const maxRounds = 1 << 16
	for range maxRounds {
		work, found := call.Peek()
		ready := o.next() == driver.StepDequeue || call.HasWork()
		switch {
		case found && len(call.Thread().Queue()) > 0:
			if ready {
				return
			}
		case found && (work.Silent() || call.Full() || more && o.yields(work, &want)):
			if work.Node != nil && want.Op == binder.BRRelease && o.yields(work, &want) {
				e.arrangeWeakCount(o, work.Node)
			}
			return
		case found && e.takeElsewhere(o.process(), work, o):
			continue
		case !more && (found || ready):
			return
		case !found && ready && o.filled() > 4 && want.Op == 0:
			return
		}
		if !e.produce(o, more, &want) {
			return
		}
	}
}

// produce runs the ops that get a read closer to the command that it wants.
func (e *engine) produce(o *op, more bool, want *binder.Command) bool {
	p, thread := o.process(), o.call.Thread()
	wanted := func(w driver.Work) bool { return !w.Silent() && o.yields(w, want) }
	switch {
	case !more:
		return e.bringAbout(o.call.HasWork)
	case slices.ContainsFunc(thread.Queue(), wanted) || len(thread.Queue()) > 0 && !o.call.HasWork():
		return e.bringAbout(o.call.HasWork)
	case slices.ContainsFunc(p.Queue(), wanted):
		head := p.Queue()[0]
		return e.bringAbout(func() bool { return len(p.Queue()) == 0 || p.Queue()[0] != head || head.Silent() })
	}
	return e.bringAbout(func() bool {
		return slices.ContainsFunc(thread.Queue(), wanted) || slices.ContainsFunc(p.Queue(), wanted)
	})
}

// arrangeWeakCount has BR_DECREFS come with a BR_RELEASE or not, as it was seen to.
func (e *engine) arrangeWeakCount(reader *op, n *driver.Node) {
	releaseSize := 4 + 2*e.protocol.WordSize()
	var next binder.Command
	_, _ = e.protocol.ParseCommand(reader.exit.Stream[reader.filled()+releaseSize:], &next) // the end leaves no Op
	switch together := next.Op == binder.BRDecRefs && next.Pointer == n.Pointer; {
	case together && !n.Unused():
		e.bringAbout(n.Unused)
	case !together && n.Unused():
		// A thread that is about to send the node again may have looked it up, which holds it weakly.
		for _, o := range e.active.Items() {
			if o.deferred != nil || o.next() != driver.StepTranslate || o.run.Value.pinned != nil {
				continue
			}
			if object, _ := o.call.NextObject(); object.Type == binder.TypeBinder && object.Pointer == n.Pointer && n.Owner() == o.process() {
				o.run.Edit(e.driver).pinned = n
				n.Pin()
			}
		}
	}
}

// takeElsewhere has the head of a process's queue read by the thread that was
// seen to read it, if that thread is in its read.
func (e *engine) takeElsewhere(p *driver.Process, head driver.Work, asking *op) bool {
	taken := func() bool { return len(p.Queue()) == 0 || p.Queue()[0] != head }
	if head.Transaction != nil {
		if s := sendOf(head.Transaction); e.knowsReceiver(s) {
			return s.receiver != asking && s.receiver.exitAt >= e.now && s.receiver.enterAt <= e.now && s.receiver.run.Value.written && e.advance(s.receiver, taken)
		}
	}
	var readers []*op
	for _, t := range p.Threads() {
		if o := opOf(t); o != nil && o != asking && !o.stepping && e.isReading(o) {
			readers = append(readers, o)
		}
	}
	for len(readers) > 0 {
		var taker, pending *op
		for _, o := range readers {
			var want binder.Command
			if o.hidesExit() && (pending == nil || o.exit == nil && !o.abandoned) {
				pending = o
			}
			if (head.Silent() || o.wanted(&want) && o.yields(head, &want)) && (taker == nil || o.exitAt < taker.exitAt) {
				taker = o
			}
		}
		if taker != nil {
			return e.advance(taker, taken)
		}
		if pending == nil {
			break
		} else if pending.exit != nil || pending.abandoned || !e.lookFurther() {
			return e.advance(pending, taken)
		}
	}
	return false
}

// isReading says that an op is a read that may yet take the work of its process.
func (e *engine) isReading(o *op) bool {
	if e.isIdle(o) {
		return true
	}
	_, found := o.call.Peek()
	return o.next() == driver.StepDequeue && found && len(o.call.Thread().Queue()) == 0
}

// arrangeSpawn accounts for BR_SPAWN_LOOPER being there or not. If it cannot, the
// step should wait, since a request that is made in error is missing from another read.
func (e *engine) arrangeSpawn(o *op) (ready bool) {
	if !e.knowsExit(o) || len(o.exit.Stream) < 4 {
		return true
	}
	spawns := o.spawns()
	if spawns {
		// The driver does not ask while a thread sleeps, and a process that is asked complies.
		if sleeper := e.longSleeper(o); sleeper != nil && !e.registersLater(o) {
			e.sleep(sleeper)
			return true
		}
	}
	if spawns == o.call.WantsThread() {
		return true
	}
	if spawns {
		// The last thread that was asked for has to have registered.
		return e.bringAbout(o.call.WantsThread)
	}
	// Another thread was asleep, or had just asked.
	p := o.process()
	for _, t := range p.Threads() {
		if other := opOf(t); other != nil && other != o && e.isIdle(other) {
			e.sleep(other)
			return true
		}
	}
	for _, t := range p.Threads() {
		if other := opOf(t); other != nil && other != o && other.run.Value.written && e.knowsExit(other) && other.spawns() && e.hasItsWork(other) {
			if e.advance(other, func() bool { return !o.call.WantsThread() }) {
				return true
			}
		}
	}
	return false
}

func (e *engine) hasItsWork(o *op) bool { return o.next() > driver.StepWake || o.call.HasWork() }

func (o *op) spawns() bool {
	var first binder.Command
	_, _ = o.engine.protocol.ParseCommand(o.exit.Stream, &first) // a short stream leaves no Op
	return first.Op == binder.BRSpawnLooper
}

// runEarly runs a part of an op: a read for as long as each step gives just what was recorded.
func (e *engine) runEarly(h earlyRun) {
	o := h.op
	within := func() bool {
		switch h.part {
		case partTranslations:
			return o.next() == driver.StepTranslate
		case partFreeze:
			return o.next() <= driver.StepFreeze
		case partWrite:
			return !o.run.Value.written
		}
		return o.run.Value.written && e.fits(o)
	}
	for e.mayStep(o) && within() && e.step(o, false) {
	}
}

func (e *engine) fits(o *op) bool {
	next := o.next()
	if next != driver.StepWait && next != driver.StepDequeue {
		return true
	}
	var want binder.Command
	more := o.wanted(&want)
	work, found := o.call.Peek()
	switch {
	case next == driver.StepWait && !o.call.HasWork():
		return false
	case !found || o.call.Full():
		return !more
	case work.Silent():
		return true
	case work.Node != nil && more && want.Op == binder.BRRelease:
		return o.yields(work, &want) && (!work.Node.Unused() || o.reports(binder.BRDecRefs, work.Node.Pointer))
	}
	return more && o.yields(work, &want)
}
