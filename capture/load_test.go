package capture_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
)

// flood checks the calls of "traffic flood", which describe themselves.
type flood struct {
	size                    int
	next                    map[uint32]uint32
	calls, replies, skipped uint64
	delivered               uint64
	lost                    binder.Loss
}

func readFlood(t *testing.T, path string, size int) *flood {
	f := &flood{size: size, next: map[uint32]uint32{}}
	copyCapture(t, f, path)
	return f
}

func (f *flood) WriteEvent(e *binder.Event) error {
	data := e.Transaction.Data
	switch {
	case e.Kind == binder.KindLoss:
		f.lost.Events, f.lost.Calls, f.lost.Replies = f.lost.Events+e.Loss.Events, f.lost.Calls+e.Loss.Calls, f.lost.Replies+e.Loss.Replies
		if e.Loss.Since == 0 || e.Loss.Since > e.Time {
			return fmt.Errorf("loss %d runs from %d to %d", e.ID, e.Loss.Since, e.Time)
		}
	case e.Kind == binder.KindExit && e.Transaction.ID != 0:
		f.delivered++
	case e.Kind != binder.KindSend:
	case lastCommand(e).Op.IsReply():
		f.replies++
	case len(data) != f.size || !bytes.Equal(data[4:8], data[f.size-4:]) || bytes.Count(data[8:f.size-4], []byte{0x5a}) != f.size-12:
		return fmt.Errorf("send %d has the wrong %d bytes", e.ID, len(data))
	default:
		client, serial := binary.LittleEndian.Uint32(data), binary.LittleEndian.Uint32(data[4:])
		f.calls, f.skipped, f.next[client] = f.calls+1, f.skipped+uint64(serial-f.next[client]), serial+1
		// A gap is reported before the calls that follow it.
		if f.skipped > f.lost.Calls {
			return fmt.Errorf("by send %d, %d calls are missing and %d reported lost", e.ID, f.skipped, f.lost.Calls)
		}
	}
	return nil
}

func losslessFlood(name string, clients, calls, size int) scenario {
	script := fmt.Sprintf(`
export QUIET=1
serve /dev/binder serve 4
start capture --no-names
traffic /dev/binder flood %d %d %d
stop`, clients, calls/clients, size)
	return scenario{name, script, func(t *testing.T, o *outcome) {
		f, want := readFlood(t, o.path("capture"), size), uint64(calls)
		if f.calls != want || f.replies != want || f.delivered != 2*want || f.lost.Events != 0 {
			t.Errorf("%d calls, %d replies, %d deliveries, lost %+v; want %d calls", f.calls, f.replies, f.delivered, f.lost, want)
		}
	}}
}

var (
	smallFlood = losslessFlood("100,000 small calls", 8, 100_000, 64)
	largeFlood = losslessFlood("50 calls of 900 KB", 2, 50, 900_000)
)

var tinyRing = scenario{"tiny ring", `
export QUIET=1
serve /dev/binder serve 2
start capture --no-names --ring-size 8K
traffic /dev/binder flood 4 250 600 &
# The reader outranks the clients, so it has to be held up.
for i in 1 2 3; do kill -STOP $tracers; sleep 0.1; kill -CONT $tracers; sleep 0.05; done
wait $!
stop`, func(t *testing.T, o *outcome) {
	f := readFlood(t, o.path("capture"), 600)
	if f.calls == 0 || f.lost.Calls == 0 || f.calls+f.lost.Calls != 1000 || f.replies+f.lost.Replies != 1000 {
		t.Errorf("%d calls and %d replies, lost %+v; want 1000 of each in all", f.calls, f.replies, f.lost)
	}
	if log := readText(t, o.path("capture.log")); !strings.Contains(log, fmt.Sprint(f.lost.Calls)) || !strings.Contains(log, "--ring-size") {
		t.Errorf("the summary does not own up: %s", log)
	}
}}

// summarise counts calls by all that two back ends must agree on.
func summarise(calls []*decode.Call) map[string]int {
	counts := map[string]int{}
	for _, c := range calls {
		counts[fmt.Sprintf("%v/%d > %v/%d %q %s %v %x %x", c.From, c.From.TID, c.To, c.To.TID, c.Service, c.Label(), c.Status,
			hashOf(c.Request.Data), hashOf(c.Reply.Data))]++
	}
	return counts
}

func checkSameCalls(t *testing.T, got, want []*decode.Call) {
	t.Helper()
	a, b := summarise(got), summarise(want)
	if len(want) > 0 && maps.Equal(a, b) {
		return
	}
	t.Errorf("%d calls differ from the %d expected", len(got), len(want))
	shown := 0
	for _, counts := range []map[string]int{a, b} {
		for call := range counts {
			if a[call] != b[call] && shown < 12 {
				shown++
				t.Logf("%d times, want %d: %s", a[call], b[call], call)
			}
		}
	}
}

var backendsAgree = scenario{"back ends agree", `
start hooks
start syscalls --backend syscall
story
sleep 0.5
load -calls 1500
stop`, func(t *testing.T, o *outcome) {
	checkSameCalls(t, readCalls(t, o.path("syscalls")), readCalls(t, o.path("hooks")))
	for _, name := range []string{"hooks", "syscalls"} {
		readRecording(t, o.path(name)).checkContract(t)
		checkReplays(t, o.path(name))
	}
}}
