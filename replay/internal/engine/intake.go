package engine

import "github.com/bindertrace/bindertrace/binder"

// readEvent adds the next event to the timeline and links it to the others.
func (e *engine) readEvent() bool {
	if e.ended {
		return false
	}
	event := e.pipeline.next()
	if event == nil || event.Kind == binder.KindInfo && e.end() > 1 {
		e.pipeline.pending, e.ended = event, true
		return false
	}
	e.readBytes += event.weight
	for _, mark := range event.Marks {
		e.addMark(mark)
	}
	switch event.Kind {
	case binder.KindEnter:
		e.addEnter(event, event)
	case binder.KindSend:
		e.addSend(event)
	case binder.KindExit:
		e.addExit(event)
	default:
		e.addOther(event)
	}
	return true
}

func (e *engine) addMark(mark binder.Mark) {
	if mark.Point == binder.PointDeferredBegin {
		e.add(tick{kind: tickDeferredBegin})
	} else if mark.Point == binder.PointDeferredEnd {
		e.add(tick{kind: tickDeferredEnd})
	} else if o := e.inFlight[mark.TID]; o != nil {
		switch mark.Point {
		case binder.PointAllocated:
			e.addBarrier(tickAllocated, o, nil)
		case binder.PointFreed:
			e.addBarrier(tickFreed, o, nil)
		case binder.PointWritten:
			e.addBarrier(tickWritten, o, nil)
		case binder.PointSignalled:
			o.signalledAt = e.end()
		}
	}
}

// addEnter begins an op at an event, which is not its enter if that is missing.
func (e *engine) addEnter(event, enter *record) *op {
	if earlier := e.inFlight[event.TID]; earlier != nil {
		earlier.abandoned = true
	}
	o := &op{engine: e, open: e.openFor(event), tid: event.TID, enter: enter, exitAt: never}
	o.barriers, o.lacksInput = o.inline[:0], enter != nil && enter.Incomplete && !enter.Prior && usesArg(enter.Request)
	o.enterAt = e.add(tick{kind: tickEnter, op: o, event: enter})
	e.inFlight[event.TID] = o
	if e.notesCommands = e.notesCommands || o.open.prior || e.filter.active; e.notesCommands && enter != nil {
		o.open.noteCommands(e.protocol, enter.Stream, o.enterAt)
	}
	e.noteActivity(event, o.open)
	return o
}

func (e *engine) addSend(event *record) {
	o := e.inFlight[event.TID]
	if o == nil || o.enter == nil || o.enter.Prior || o.enter.Open != event.Open {
		e.add(tick{event: event})
		e.noteActivity(event, e.openFor(event))
		return
	}
	var c binder.Command
	_, _ = e.protocol.ParseCommand(event.Stream, &c) // a cut command has no objects
	s := &send{event: event, op: o, reply: c.Op.IsReply()}
	o.sends = append(o.sends, s)
	o.lacksInput = o.lacksInput || event.Incomplete || event.Transaction.Omitted&binder.OmittedUnreadable != 0 && c.OffsetsSize != 0
	if e.filter.active {
		io, _ := e.protocol.ParseWriteRead(o.enter.Arg)
		o.open.splitsWrites = o.open.splitsWrites || io.ReadSize == 0
	}
	// A send that failed early, or that was seen only at the system call, is
	// placed by its producer and not by the driver.
	switch {
	case e.marks.commands:
		s.at = e.addBarrier(tickCommand, o, event)
	case event.Transaction.ID != 0 && e.marks.written:
		s.at = e.addBarrier(tickSend, o, event)
	default:
		s.at = e.add(tick{event: event})
	}
	e.at(s.at).send = s
	if id := event.Transaction.ID; id != 0 {
		e.undelivered[id] = s
	}
	e.noteActivity(event, o.open)
}

func (e *engine) addExit(event *record) {
	o := e.inFlight[event.TID]
	if o == nil || o.open != e.openFor(event) || o.enter.Request != event.Request && !o.enter.Prior {
		o = e.addEnter(event, nil)
	}
	delete(e.inFlight, event.TID)
	o.exit, o.exitAt = event, e.addBarrier(tickExit, o, event)
	o.lacksInput = o.lacksInput || event.Incomplete && usesArg(event.Request)
	if event.Request == binder.IoctlFreeze && o.startUnseen() {
		e.unseenFreezeEnd = o.exitAt
	}
	o.nearFlush = o.open.flushAt != 0 && o.open.flushAt+farReach > o.enterAt
	if e.filter.active && len(event.Stream) == 0 && event.Request == binder.IoctlWriteRead {
		after, _ := e.protocol.ParseWriteRead(event.Arg)
		o.withheld = after.ReadConsumed > 0
	}
	var c binder.Command
	for at := 0; at < len(event.Stream); {
		size, err := e.protocol.ParseCommand(event.Stream[at:], &c)
		if err != nil {
			break
		}
		if c.Op.Delivers() {
			o.delivery = delivery{c.Op, at, c.Data}
		} else if c.Op == binder.BRClearDeathNotificationDone && e.notesCommands {
			o.unaskedConfirmation = !o.open.confirm(c.Cookie) || o.unaskedConfirmation
		}
		at += size
	}
	if s := e.undelivered[event.Transaction.ID]; s != nil {
		delete(e.undelivered, event.Transaction.ID)
		s.receiver, o.received = o, s
	} else if o.delivery.op != 0 && event.Transaction.ID == 0 && e.madeUpIDs && len(e.undelivered) > 1 {
		o.indistinct = true
	}
	e.noteActivity(event, o.open)
}

func (e *engine) addOther(event *record) {
	k := tick{event: event}
	switch event.Kind {
	case binder.KindProcess:
		e.processes[event.PID] = event.Process
	case binder.KindLoss:
		e.notesCommands = true
		e.losses = append(e.losses, gap{event.Loss.Since, e.end()})
		for _, o := range e.inFlight {
			o.spansLoss = true
		}
	case binder.KindOpen:
		delete(e.opens, event.Open)
		k.open = e.openFor(event)
	case binder.KindMmap, binder.KindUnmap, binder.KindState:
		if event.Open != 0 {
			k.open = e.openFor(event)
			if event.Kind == binder.KindUnmap {
				k.open.unmapAt = e.end()
			}
		}
		if event.Kind == binder.KindState {
			e.snapshotEnd = max(e.snapshotEnd, event.Time)
		}
	case binder.KindFlush, binder.KindRelease:
		k.open = e.openFor(event)
		if event.Kind == binder.KindFlush {
			k.open.flushAt = e.end()
		} else {
			// Not every producer sees the unmapping, which is over by now.
			k.open.unmapAt = min(k.open.unmapAt, e.end())
		}
		k.op = &op{engine: e, open: k.open, deferred: event, enterAt: e.end(), exitAt: never}
		e.noteActivity(event, k.open)
	}
	e.add(k)
}

// noteCommands keeps [open.cleared] and [open.registeredAt].
func (o *open) noteCommands(protocol binder.Protocol, stream []byte, at position) {
	for _, c := range protocol.Commands(stream) {
		if c.Op == binder.BCRegisterLooper {
			o.registeredAt = at
		}
		if c.Op == binder.BCClearDeathNotification || c.Op == binder.BCDeadBinderDone && o.cleared[c.Cookie] == 0 {
			if o.cleared == nil {
				o.cleared = map[binder.Cookie]int{}
			}
			o.cleared[c.Cookie]++
		}
	}
}

// confirm reports whether a cookie was waiting for its confirmation.
func (o *open) confirm(cookie binder.Cookie) bool {
	n := o.cleared[cookie]
	if n > 1 {
		o.cleared[cookie]--
	} else {
		delete(o.cleared, cookie)
	}
	return n > 0
}

// usesArg is false for the requests that are made with a null pointer.
func usesArg(request binder.Request) bool {
	return request != binder.IoctlSetContextMgr && request != binder.IoctlThreadExit
}
