package pcapng_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/bindertrace/bindertrace/binder"
)

// The files here stand for those that users have. Never write one again, and
// never change what a test expects of it.

// version1 is what testdata/version1.pcapng.zst holds: every field, and an event that spans packets.
func version1() []*binder.Event {
	const kinds = 15
	large := binder.Transaction{Payload: binder.Payload{Data: bytes.Repeat([]byte("abc"), 200_000)}}
	return append(everyKind()[:kinds], &binder.Event{Kind: binder.KindSend, Time: 1, Transaction: large}, &binder.Event{Kind: binder.KindEnd, Time: 2})
}

func TestEveryFieldOfVersion1OpensForGood(t *testing.T) {
	assertSame(t, version1(), mustRead(t, readFile(t, "testdata/version1.pcapng.zst")), cmpopts.IgnoreFields(binder.Event{}, "ID"))
}

func TestKernelCapturesOfVersion1OpenForGood(t *testing.T) {
	for name, want := range map[string]string{
		"story-6.1.pcapng":     "304 events, 0370c177321606cb",
		"raw-6.12.pcapng.zst":  "164 events, 059286513a606d6a",
		"load-6.1.pcapng.zst":  "6319 events, 064c16bc339282c9",
		"load-6.12.pcapng.zst": "6063 events, 61f0f371cd104270",
	} {
		events, sum := mustRead(t, readFile(t, "../testdata/captures/"+name)), sha256.New()
		for _, e := range events {
			x := &e.Transaction
			fmt.Fprintf(sum, "%d %d %d %d %d %d %d %d %d %d %x %x ", e.ID, e.Kind, e.Time, e.Device, e.Open, e.PID, e.TID, e.UID, e.Request, e.Errno, e.Arg, e.Stream)
			fmt.Fprintf(sum, "%d %d %d %d %x %x %x %d\n", x.ID, x.Node, x.PeerPID, x.PeerTID, x.Data, x.Offsets, x.Objects, x.FDs)
		}
		if got := fmt.Sprintf("%d events, %.8x", len(events), sum.Sum(nil)); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}
