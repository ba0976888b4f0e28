package replay_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/replay"
)

// withLoss returns a capture that has lost some events from a place on.
func (s events) withLoss(from, count int) events {
	loss := &binder.Event{ID: s[from].ID, Kind: binder.KindLoss, Time: s[from+count].Time, Loss: binder.Loss{Since: s[from].Time, Events: uint64(count)}}
	// A producer describes a process and an open before their first use.
	var described events
	for _, e := range s[from : from+count] {
		if e.Kind == binder.KindProcess || e.Kind == binder.KindDevice || e.Kind == binder.KindOpen || e.Kind == binder.KindMmap {
			e = e.Clone()
			e.Prior, e.Marks, e.Time = true, nil, loss.Time
			described = append(described, e)
		}
	}
	return slices.Concat(s[:from], events{loss}, described, s[from+count:])
}

// begunAt returns a capture that starts late, with a starting state if one is given.
func (s events) begunAt(start int, state events) (late events) {
	blocked := map[binder.TID]*binder.Event{}
	var order []binder.TID
	for _, e := range s[:start] {
		switch e = e.Clone(); e.Kind {
		case binder.KindInfo, binder.KindDevice, binder.KindProcess, binder.KindOpen, binder.KindMmap:
			e.Prior, e.Marks, e.Time = e.Kind >= binder.KindProcess, nil, s[start].Time
			late = append(late, e)
		case binder.KindRelease:
			late = slices.DeleteFunc(late, func(other *binder.Event) bool { return other.Open == e.Open })
		case binder.KindEnter:
			e.Prior, e.Marks, e.Stream, e.Time = true, nil, nil, s[start].Time
			if blocked[e.TID] = e; !slices.Contains(order, e.TID) {
				order = append(order, e.TID)
			}
		case binder.KindExit:
			delete(blocked, e.TID)
		}
	}
	for _, e := range state {
		if slices.ContainsFunc(late, func(other *binder.Event) bool { return other.Open == e.Open }) {
			late = append(late, e)
		}
	}
	for _, tid := range order {
		if blocked[tid] != nil {
			late = append(late, blocked[tid])
		}
	}
	return append(late, s[start:]...)
}

// Each of these has a legal order, so any divergence is a false one.
func TestGapsGiveNoFalseDivergence(t *testing.T) {
	t.Parallel()
	for i := range uint64(*schedules / 12) {
		r := rand.New(rand.NewPCG(*seed+i, 1))
		run := schedule(*seed+i, []upsets{killsAndFreezes, frequentKills}[i%2], 50_000)
		whole, state := run.capture, run.states[r.IntN(len(run.states)/2)]
		lossy := whole.withLoss(len(whole)/2+r.IntN(1000), 1+r.IntN(500)).withLoss(100+r.IntN(len(whole)/3), 1+r.IntN(4))
		for name, capture := range map[string]events{
			"losses":   lossy,
			"no state": whole.begunAt(100+r.IntN(len(whole)/2), nil),
			"state":    whole.begunAt(max(state.at-r.IntN(200), 10), state.events),
		} {
			t.Run(fmt.Sprint(*seed+i, " ", name), func(t *testing.T) { assertNoDivergence(t, capture) })
		}
	}
}

// withoutMarks returns a capture as the system-call back end would have made it. That
// sees no step inside the driver, and records a send when its ioctl begins.
func (s events) withoutMarks() (seen events) {
	sends, entered := map[*binder.Event]events{}, map[binder.TID]*binder.Event{}
	for _, e := range s {
		if e.Kind == binder.KindEnter {
			entered[e.TID] = e
		} else if e.Kind == binder.KindSend && !entered[e.TID].Prior {
			sends[entered[e.TID]] = append(sends[entered[e.TID]], e)
		}
	}
	for _, e := range s {
		if e.Kind == binder.KindSend || e.Kind == binder.KindUnmap {
			continue
		}
		for _, part := range append(events{e}, sends[e]...) {
			part = part.Clone()
			part.ID, part.Time, part.Marks = binder.EventID(len(seen)+1), e.Time, nil
			seen = append(seen, part)
		}
	}
	info := *seen[0].Info
	info.Emulated, info.Backend, info.Points = false, "syscall", nil
	seen[0].Info = &info
	return seen
}

func TestNoMarksGiveNoFalseDivergence(t *testing.T) {
	t.Parallel()
	for i := range uint64(*schedules / 12) {
		seed := *seed + i
		run := schedule(seed, upsets{gap: 6_000, kinds: 4, rust: seed%3 == 0}, 30_000)
		state := run.states[1+seed%2]
		for name, capture := range map[string]events{
			"whole": run.capture.withoutMarks(),
			"late":  run.capture.begunAt(state.at-int(seed%200), state.events).withoutMarks(),
		} {
			t.Run(fmt.Sprint(seed, " ", name), func(t *testing.T) { assertNoDivergence(t, capture) })
		}
	}
}

func assertNoDivergence(t *testing.T, capture events) {
	report := capture.verify(t, replay.Options{})
	if t.Logf("%d%% compared", 100*report.Compared/report.Ioctls); report.Diverged() || report.Compared < report.Ioctls/5 {
		t.Error(report)
		capture.keep(t)
	}
}
