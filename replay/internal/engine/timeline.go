package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

type tickKind uint8

const (
	// tickEvent is any event that is no part of an op.
	tickEvent tickKind = iota
	tickEnter
	// tickCommand is a transaction that the driver is about to look at, and
	// tickSend one for which it has found the target.
	tickCommand
	tickSend
	tickAllocated
	tickFreed
	tickWritten
	tickExit
	tickDeferredBegin
	tickDeferredEnd
)

// tick is an event or a mark.
type tick struct {
	kind tickKind
	// readBytes is the weight of the events up to here.
	readBytes int64
	event     *record
	op        *op
	send      *send
	open      *open
	// outcome is that of an event that is no part of an op.
	outcome *Outcome
}

// How far the timeline may reach beyond the present.
const (
	maxAheadTicks = 32 << 10
	maxAheadBytes = 14 << 20
)

// timeline holds the ticks between the oldest that may be revised and the
// furthest that had to be looked at.
type timeline struct {
	// ticks is a ring whose size is a power of two. It holds count from first on.
	ticks        []tick
	first, count position
	// readBytes is the weight of every event so far.
	readBytes int64
	// ended says that the stream is over, or that another begins.
	ended bool

	inFlight    map[binder.TID]*op
	undelivered map[binder.TransactionID]*send
	purgeAt     int
	// losses are the gaps that have been read, the latest last.
	losses []gap
	// unseenFreezeEnd is the latest return of a BINDER_FREEZE that began in a gap.
	unseenFreezeEnd position
	// notesCommands says that [open.noteCommands] is being called, as it is from the first gap on.
	notesCommands bool
}

type gap struct {
	since binder.Time
	at    position
}

func (t *timeline) end() position { return t.first + t.count }

func (t *timeline) at(p position) *tick { return &t.ticks[int(p)&(len(t.ticks)-1)] }

func (t *timeline) add(k tick) position {
	k.readBytes = t.readBytes
	if int(t.count) == len(t.ticks) {
		larger := timeline{ticks: make([]tick, max(1024, 2*len(t.ticks)))}
		for p := t.first; p < t.end(); p++ {
			*larger.at(p) = *t.at(p)
		}
		t.ticks = larger.ticks
	}
	*t.at(t.end()) = k
	t.count++
	return t.end() - 1
}

func (t *timeline) addBarrier(kind tickKind, o *op, event *record) position {
	at := t.add(tick{kind: kind, op: o, event: event})
	o.barriers = append(o.barriers, barrier{at, kind})
	return at
}

// lookFurther reads one more event, unless the timeline is as long as it may be.
func (e *engine) lookFurther() bool {
	ahead := e.end() - e.now
	return (ahead < 64 || ahead < maxAheadTicks && e.readBytes-e.bytesUpTo(e.now) < maxAheadBytes) && e.readEvent()
}

func (t *timeline) bytesUpTo(p position) int64 {
	if t.count == 0 {
		return t.readBytes
	}
	return t.at(min(max(p, t.first), t.end()-1)).readBytes
}

// knowsExit looks ahead for the return of an ioctl.
func (e *engine) knowsExit(o *op) bool {
	for o.exit == nil && !o.abandoned && e.lookFurther() {
	}
	return o.exit != nil
}

// knowsReceiver looks ahead for the delivery of a transaction.
func (e *engine) knowsReceiver(s *send) bool {
	if s == nil || s.event.Transaction.ID == 0 {
		return false
	}
	for s.receiver == nil && !s.op.refusedLast(s) && e.lookFurther() {
	}
	return s.receiver != nil
}

// refusedLast says that the ioctl came back with an error for its last send.
func (o *op) refusedLast(s *send) bool {
	return o.exit != nil && o.sends != nil && s == o.sends[len(o.sends)-1] && !o.returns(binder.BRTransactionComplete) &&
		(o.returns(binder.BRFailedReply) || o.returns(binder.BRDeadReply) || o.returns(binder.BRFrozenReply))
}

// nextBarrier returns what the op reaches next, or a tickExit at never.
func (e *engine) nextBarrier(o *op) barrier {
	run := &o.run.Value
	for int(run.barriersPassed) >= len(o.barriers) {
		// Only a write is sure to be followed by something soon.
		if run.written || o.deferred != nil || !e.marks.written || o.exit != nil || o.abandoned || !e.lookFurther() {
			return barrier{never, tickExit}
		}
	}
	return o.barriers[run.barriersPassed]
}

// sendAt returns the record of the transaction at an offset of the write buffer.
func (e *engine) sendAt(o *op, offset uint64) *send {
	for {
		i := slices.IndexFunc(o.sends, func(s *send) bool { return uint64(s.event.Transaction.At) >= offset })
		switch {
		case i >= 0 && uint64(o.sends[i].event.Transaction.At) == offset:
			return o.sends[i]
		case i >= 0 || o.exit != nil || o.abandoned || !e.lookFurther():
			return nil
		}
	}
}

// workQueueRunsAgain says that the kernel's work queue has another round before
// anything more is asked of it, so the round that has just ended may have left some.
func (e *engine) workQueueRunsAgain() bool {
	for p := e.now + 1; p < e.end() || e.lookFurther(); p++ {
		if k := e.at(p); k.kind == tickDeferredBegin || k.kind == tickDeferredEnd || k.kind == tickEvent && k.op != nil {
			return k.kind != tickEvent
		}
	}
	return false
}

// lossNear says that events had begun to go missing when an ioctl returned.
func (e *engine) lossNear(o *op) bool {
	// A producer reports a loss only once it has room again.
	for e.lookFurther() {
	}
	return e.lossAhead(o.exitAt, o.exit.Time)
}

// lossAhead says that a loss which is reported after a tick had begun by the tick's time.
func (t *timeline) lossAhead(at position, time binder.Time) bool {
	return slices.ContainsFunc(t.losses, func(g gap) bool { return g.at > at && g.since <= time })
}
