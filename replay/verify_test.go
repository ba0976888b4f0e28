package replay_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/replay"
)

func TestKeptCapturesReplay(t *testing.T) {
	// Its call at event 3369 needs a new page from a server that has lost its memory.
	// Linux 6.1 marks that failed allocation like any other.
	const dying = "../testdata/captures/dying-6.1.pcapng.zst"
	for _, path := range []string{story, raw, load, load61, dying, "../testdata/captures/story-6.1.pcapng", "../testdata/faults/faults.pcapng.zst"} {
		report, err := replay.VerifyFile(path)
		if err != nil || report.Diverged() || report.Unverified != 0 || report.Compared < 50 {
			t.Errorf("%s: %v\n%v", path, err, report)
		}
	}
}

// assertRecovers wants no divergence, one reason for what is unverified, and most compared.
func assertRecovers(t *testing.T, capture events, reason string) {
	t.Helper()
	r := capture.verify(t, replay.Options{})
	if r.Diverged() || r.Reasons[reason] != r.Unverified || r.Compared < r.Ioctls*3/4 {
		t.Errorf("want a recovery from %q:\n%v", reason, r)
	}
}

func TestRecoversFromLostEvents(t *testing.T) {
	whole := read(t, load)
	for from := 700; from < len(whole)-1000; from += 211 {
		lost := 1 + from%300
		loss := &binder.Event{Kind: binder.KindLoss, Time: whole[from+lost].Time, Loss: binder.Loss{Since: whole[from].Time, Events: uint64(lost)}}
		assertRecovers(t, slices.Concat(whole[:from], events{loss}, whole[from+lost:]), "lost events")
	}
}

func TestLearnsWithNoStartingState(t *testing.T) {
	const start = 1500
	var late events
	for i, e := range read(t, load) {
		if i < start && e.Kind > binder.KindMmap {
			continue
		}
		if i < start {
			e.Prior, e.Marks = e.Kind >= binder.KindOpen, nil
		}
		late = append(late, e)
	}
	assertRecovers(t, late, "unknown starting state")

	// What the first call to a node taught is checked in the last.
	i := len(late) - 1
	for !slices.ContainsFunc(commands(late[i]), func(c binder.Command) bool { return c.Op == binder.BRTransaction && c.Pointer != 0 }) {
		i--
	}
	mutated, event := late.with(i)
	onCommand(binder.Op.Delivers, func(c *binder.Command, _ *rand.Rand) { c.Code++ })(mutated, i, nil)
	if r := mutated.verify(t, replay.Options{}); len(r.Divergences) != 1 || r.Divergences[0].Event != event.ID {
		t.Errorf("a wrong code at event %d gave:\n%v", event.ID, r)
	}
}

func TestWhatIfTheBufferWereSmaller(t *testing.T) {
	// The workload echoes 9,331 bytes once; all else that it gets through is under 2 KiB.
	r := read(t, raw).verify(t, replay.Options{BufferSize: 8 << 10})
	if len(r.Divergences) != 2 {
		t.Fatalf("want the echo and its reply to differ:\n%v", r)
	}
	for _, d := range r.Divergences {
		if d.Emulated != "BR_FAILED_REPLY" || !strings.Contains(d.Cause, "9336 bytes needed") {
			t.Errorf("got %v", &d)
		}
	}
	// And one call of 132 KiB failed.
	if r := read(t, raw).verify(t, replay.Options{BufferSize: 1 << 20}); len(r.Divergences) != 1 || r.Divergences[0].Emulated != "it fits" {
		t.Errorf("with a larger buffer:\n%v", r)
	}
}

func TestWhatIfTheKernelWereOlder(t *testing.T) {
	// Linux 6.1 has no BR_TRANSACTION_PENDING_FROZEN.
	capture := scheduled(1, killsAndFreezes)
	pending := capture[slices.IndexFunc(capture, func(e *binder.Event) bool {
		return slices.ContainsFunc(commands(e), func(c binder.Command) bool { return c.Op == binder.BRTransactionPendingFrozen })
	})]
	r := capture.verify(t, replay.Options{Profile: "6.1", Until: pending.ID})
	if r.Profile != "6.1" || len(r.Divergences) != 1 || r.Divergences[0].Event != pending.ID || r.Divergences[0].Emulated != "BR_TRANSACTION_COMPLETE" {
		t.Errorf("want a plain completion at event %d:\n%v", pending.ID, r)
	}
}

func TestStateShowsWhoWaits(t *testing.T) {
	capture := read(t, story)
	nested := capture[slices.IndexFunc(capture, func(e *binder.Event) bool {
		return e.Kind == binder.KindSend && e.Transaction.PeerTID != 0 && !commands(e)[0].Op.IsReply()
	})]
	r := capture.verify(t, replay.Options{Until: nested.ID, State: true})
	if !strings.Contains(r.State, "outgoing transaction") || !strings.Contains(r.State, "incoming transaction") ||
		len(r.InFlight) != 2 || !strings.Contains(r.InFlight[0], "IMediaPlayer.prepare()") {
		t.Errorf("at the callback within prepare:\n%v", r)
	}
}
