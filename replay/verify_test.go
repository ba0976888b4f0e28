package replay_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/testing/qemu"
	"github.com/bindertrace/bindertrace/replay"
)

func TestKeptCapturesReplay(t *testing.T) {
	// Its call at event 3369 needs a new page from a server that has lost its memory.
	// Linux 6.1 marks that failed allocation like any other.
	const dying = "../testdata/captures/dying-6.1.pcapng.zst"
	for _, path := range []string{story, raw, load, load61, dying, "../testdata/captures/story-6.1.pcapng", "../testdata/faults/faults.pcapng.zst"} {
		report, err := replay.VerifyFile(path)
		// The faults have two calls fail for want of a security context, which is an input.
		if err != nil || report.Diverged() || report.Unverified != 2*strings.Count(path, "faults.") || report.Compared < 50 {
			t.Errorf("%s: %v\n%v", path, err, report)
		}
	}
}

// The ioctl at event 48 frees a buffer from before the capture, and then stands still
// in its call until event 196.
func TestAnUnknownFreeDoesNotHurryTheCallAfterIt(t *testing.T) {
	if r, err := replay.VerifyFile("../testdata/captures/stalled-6.1.pcapng.zst"); err != nil || r.Diverged() || r.Compared < r.Ioctls/2 {
		t.Errorf("%v\n%v", err, r)
	}
}

// The last call of thread 854 has not returned when the capture ends. With no marks the
// emulator fails it, and so would have woken its thread.
func TestAFailureThatIsInDoubtIsNoLostWakeUp(t *testing.T) {
	assertNoDivergence(t, read(t, "../testdata/captures/late-7.3.pcapng.zst").withoutMarks())
}

// Thread 483 stands still in a write while the state is read, and then clears a death notice unseen.
func TestAWriteFromBeforeTheCaptureCastsDoubt(t *testing.T) {
	assertNoDivergence(t, read(t, "../testdata/captures/midwrite-7.3.pcapng.zst"))
}

// assertRecovers wants no divergence, one reason for what is unverified, and most compared.
func assertRecovers(t *testing.T, capture events, reason string) {
	t.Helper()
	r := capture.verify(t, replay.Options{})
	if r.Diverged() || r.Reasons[reason] != r.Unverified || r.Compared < r.Ioctls*2/3 {
		t.Errorf("want a recovery from %q:\n%v", reason, r)
	}
}

func TestRecoversFromLostEvents(t *testing.T) {
	whole := read(t, load)
	for from := 700; from < len(whole)-1000; from += 433 {
		assertRecovers(t, whole.withLoss(from, 1+from%300), "lost events")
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

func TestSharedCases(t *testing.T) {
	// Each has the field of its first divergence, or else the reason for what is unverified.
	for name, want := range map[string]string{
		"lost-wakeup-reply": "wake-up", "death-never-reported": "wake-up", "one-denial-reply-wrong-thread": "command 2",
		"one-lost-event-release-twice": "command 3", "late-code-euid-behind-spawn": "command 1",
		"late-sender-pid-0": "BR_TRANSACTION.sender_pid", "fd-minus-1": "descriptor", "peer-and-node": "peer pid",
		"one-denial-base": "security policy", "valid-fd-refused": "an input was guessed", "exit-without-enter": "lost events",
		"every-call-refused": "18.7% of the ioctls could not be checked\nreplayed",
	} {
		r := read(t, qemu.Shared(t, "cases/replay/"+name+".pcapng.zst")).verify(t, replay.Options{})
		if r.Diverged() && r.Divergences[0].Field != want || !r.Diverged() && !strings.Contains(r.String(), want) {
			t.Errorf("%s: want %q:\n%v", name, want, r)
		}
	}
}

func TestALostWakeUpIsToldFromAPause(t *testing.T) {
	whole := read(t, story)
	// The capture stops where a reply has been sent, and its caller is yet to return.
	i := slices.IndexFunc(whole, func(e *binder.Event) bool { return e.Kind == binder.KindExit && returns(e, binder.BRReply) })
	after := func(seconds float64, e binder.Event) events {
		e.ID, e.Time, e.Marks = whole[i].ID, whole[i].Time+binder.Time(seconds*1e9), whole[i].Marks
		return append(slices.Clip(whole[:i]), &e)
	}
	interrupted := *whole[i].Clone()
	interrupted.Errno, interrupted.Transaction = binder.EINTR, binder.Transaction{}
	setCommands(&interrupted, nil)
	for name, test := range map[string]struct {
		capture events
		lost    bool
	}{
		"asleep at the end":       {after(2, binder.Event{Kind: binder.KindEnd}), true},
		"interrupted much later":  {after(2, interrupted), true},
		"the capture ends soon":   {after(0.3, binder.Event{Kind: binder.KindEnd}), false},
		"stopped at once":         {after(0.01, interrupted), false},
		"woken after a long time": {after(60, *whole[i]), false},
	} {
		if r := test.capture.verify(t, replay.Options{}); r.Diverged() != test.lost || test.lost && r.Divergences[0].Field != "wake-up" {
			t.Errorf("%s:\n%v", name, r)
		}
	}
}

func TestTheWrittenCaptureIsTheEmulators(t *testing.T) {
	// Ids of nodes are no output, so these are no divergence.
	var altered, written events
	for _, e := range read(t, story) {
		if e.Transaction.Node != 0 {
			e.Transaction.Node += 5000
		}
		altered = append(altered, e)
	}
	if r := altered.verify(t, replay.Options{Record: &written}); r.Diverged() || len(written) != len(altered) {
		t.Fatal(r)
	}
	for i, e := range written {
		if was := altered[i]; (e.Transaction.Node == 0) != (was.Transaction.Node == 0) || e.Transaction.Node >= 5000 || !slices.Equal(e.Stream, was.Stream) {
			t.Fatalf("event %d is %+v", e.ID, e)
		}
	}
	if r := written.verify(t, replay.Options{}); r.Diverged() || r.Unverified != 0 || !r.Emulated {
		t.Error(r)
	}
}
