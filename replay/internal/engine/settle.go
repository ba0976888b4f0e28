package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// retire gives up the oldest checkpoints, and with them the power to revise.
func (e *engine) retire() {
	for len(e.checkpoints) > 2 && (e.now-e.checkpoints[1].at >= historyTicks || e.bytesUpTo(e.now)-e.bytesUpTo(e.checkpoints[1].at) >= historyBytes) {
		e.checkpoints[0] = checkpoint{}
		e.checkpoints = e.checkpoints[1:]
		e.earlyRuns = slices.DeleteFunc(e.earlyRuns, func(h earlyRun) bool { return h.until < e.first })
		e.silentReads = slices.DeleteFunc(e.silentReads, func(t silentReads) bool { return t.until < e.first })
		e.settleUpTo(e.checkpoints[0].at)
		e.timed = slices.DeleteFunc(e.timed, func(o *op) bool { return min(o.timing.until, o.exitAt) < e.first })
	}
}

func (e *engine) settleUpTo(last position) {
	for e.first <= last {
		k := *e.at(e.first)
		*e.at(e.first) = tick{}
		e.first, e.count = e.first+1, e.count-1
		if k.event == nil {
			continue
		}
		// The event has long left the processor's cache, so it is not looked at if that can be helped.
		outcome := k.outcome
		switch {
		case k.kind == tickEnter:
		case k.kind == tickExit:
			if outcome = &k.op.outcome; len(e.losses) > 0 && e.lossAhead(k.op.exitAt, k.event.Time) {
				outcome = &Outcome{Unverified: LostEvents, BeforeLoss: true, Emulated: outcome.Emulated}
				if m := k.op.outcome.Mismatch; m != nil && m.Field != "wake-up" {
					outcome.Unverified, outcome.Mismatch = Verified, m
				}
			}
		case k.send != nil:
			if e.options.Emulate || e.options.BufferSize != 0 {
				outcome = &Outcome{Mismatch: k.send.state().whatIf, Emulated: e.emulatedSend(k.send)}
			}
			e.forgetFailed()
		case k.event.Kind == binder.KindLoss:
			e.losses = e.losses[1:]
		case k.event.Kind == binder.KindRelease:
			delete(e.opens, k.open.id)
		}
		if !e.pipeline.settle(&k, outcome) {
			e.stopped = true
		}
		if k.kind == tickExit {
			e.letGo(k.op)
		}
	}
}

// letGo frees what a settled ioctl holds. The op may be kept for a while, and
// must not keep every later one.
func (e *engine) letGo(o *op) {
	for _, s := range o.sends {
		e.letGoOfSend(s)
	}
	// After any other outcome the driver may still have the transaction queued.
	if o.received != nil && o.outcome.Unverified == Verified && o.outcome.Mismatch == nil {
		e.letGoOfSend(o.received)
	}
	e.pipeline.reuse(&o.enter)
	e.pipeline.reuse(&o.exit)
	e.spareCalls, o.call = append(e.spareCalls, o.call), e.spent
	o.after, o.received, o.sends = nil, nil, nil
}

func (e *engine) letGoOfSend(s *send) {
	if s.endsSettled++; s.endsSettled == 2 {
		e.pipeline.reuse(&s.event)
	}
}

// forgetFailed now and then drops the sends that can no longer be delivered.
func (e *engine) forgetFailed() {
	if len(e.undelivered) < e.purgeAt {
		return
	}
	for id, s := range e.undelivered {
		if t := s.run.Value.transaction; s.at < e.first && (t == nil || !t.Outstanding()) {
			delete(e.undelivered, id)
		}
	}
	e.purgeAt = 1024 + 2*len(e.undelivered)
}
