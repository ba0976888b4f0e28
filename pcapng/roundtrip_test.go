package pcapng_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/google/gopacket"
	"github.com/google/gopacket/pcapgo"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/pcapng"
)

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(b)
	return b
}

// everyKind has each kind of event and each field.
func everyKind() []*binder.Event {
	transaction := binder.Transaction{ID: 77, At: 12, Node: 5, PeerOpen: 2, PeerPID: 30, PeerTID: 31, Payload: binder.Payload{
		Data: []byte("parcel"), Offsets: randomBytes(8), Objects: randomBytes(24), FDs: []binder.FD{3, -1},
		Buffers:         []binder.Buffer{{Index: 1, Data: []byte("abc")}, {Index: 2}},
		SecurityContext: []byte("u:r:shell:s0"), Omitted: binder.OmittedSnaplen,
	}}
	events := []*binder.Event{
		{Kind: binder.KindInfo, Info: &binder.Info{Producer: "test", Kernel: "6.12.0", Points: []binder.Point{binder.PointFreed}}},
		{Kind: binder.KindDevice, Device: 1, DeviceInfo: &binder.DeviceInfo{Name: "hwbinder", Protocol: binder.Protocol8}},
		{Kind: binder.KindProcess, PID: 20, Process: &binder.Process{Name: "a\n\"b", UID: 1000, Compat: true}},
		{Kind: binder.KindOpen, Device: 1, Open: 1, PID: 20, Prior: true},
		{Kind: binder.KindMmap, Device: 1, Open: 1, PID: 20, Errno: binder.EPERM, Mapping: binder.Mapping{Address: 1 << 40, Size: 4096, Writable: true}},
		{Kind: binder.KindState, Device: 1, Open: 1, Data: []byte("proc 20\n"), Loss: binder.Loss{Since: 9}},
		{Kind: binder.KindService, Device: 1, Name: "activity", Node: 9},
		{Kind: binder.KindEnter, Device: 1, Open: 1, PID: 20, TID: 1 << 22, UID: 1000, Request: binder.IoctlWriteRead, NonBlocking: true, Arg: randomBytes(48), Stream: randomBytes(68)},
		{Kind: binder.KindSend, Device: 1, Open: 1, Stream: randomBytes(68), Transaction: transaction},
		{Kind: binder.KindExit, Device: 1, Open: 1, Errno: binder.EINTR, Incomplete: true, Transaction: transaction, Marks: []binder.Mark{{TID: 4, Point: binder.PointWritten}, {TID: 5, Point: binder.PointFreed}}},
		{Kind: binder.KindLoss, Loss: binder.Loss{Since: 4, Events: 3, Calls: 2, Replies: 1}},
		{Kind: binder.KindUnmap, Device: 1, Open: 1},
		{Kind: binder.KindFlush, Device: 1, Open: 1},
		{Kind: binder.KindRelease, Device: 1, Open: 1},
		{Kind: binder.KindAttachment, Name: "schemas", Data: randomBytes(100)},
	}
	for i, e := range events {
		e.ID, e.Time = binder.EventID(i+1), 1_790_000_000_123_456_789+binder.Time(i)
	}
	return events
}

func write(t testing.TB, events []*binder.Event) []byte {
	t.Helper()
	var file bytes.Buffer
	w := pcapng.NewWriter(&file)
	for _, e := range events {
		if err := w.WriteEvent(e); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

// read returns a nil error for a clean end.
func read(file []byte) (events []*binder.Event, err error) {
	r, err := pcapng.NewReader(bytes.NewReader(file))
	for err == nil {
		var e binder.Event
		if err = r.ReadEvent(&e); err == nil {
			events = append(events, e.Clone())
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return events, err
}

func mustRead(t testing.TB, file []byte) []*binder.Event {
	t.Helper()
	events, err := read(file)
	if err != nil {
		t.Fatal(err)
	}
	return events
}

func assertSame(t *testing.T, want, got []*binder.Event, options ...cmp.Option) {
	t.Helper()
	bytesEqual := cmp.Comparer(bytes.Equal)
	emptyBuffers := cmp.FilterPath(func(p cmp.Path) bool { return p.Last().Type().String() != "[]uint8" }, cmpopts.EquateEmpty())
	if diff := cmp.Diff(want, got, append(options, bytesEqual, emptyBuffers)...); diff != "" {
		t.Errorf("events differ (-want +got):\n%.3000s", diff)
	}
}

func TestRoundTrip(t *testing.T) {
	assertSame(t, everyKind(), mustRead(t, write(t, everyKind())))
}

func TestLargeEventSpansPackets(t *testing.T) {
	for _, size := range []int{256<<10 - 57, 256<<10 - 56, 256<<10 - 55, 4 << 20} {
		events := append(everyKind(), &binder.Event{Kind: binder.KindSend, Time: 1, Transaction: binder.Transaction{Payload: binder.Payload{Data: randomBytes(size)}}}, everyKind()[7])
		assertSame(t, events, mustRead(t, write(t, events)), cmpopts.IgnoreFields(binder.Event{}, "ID"))
	}
}

func TestOversizeEventIsRefusedAndTheFileStaysSound(t *testing.T) {
	var file bytes.Buffer
	w := pcapng.NewWriter(&file)
	if err := w.WriteEvent(everyKind()[0]); err != nil {
		t.Fatal(err)
	}
	if err := w.WriteEvent(&binder.Event{Kind: binder.KindAttachment, Data: make([]byte, 16<<20)}); err == nil {
		t.Error("a 16 MiB event was accepted")
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	assertSame(t, everyKind()[:1], mustRead(t, file.Bytes()))
}

func TestGopacketFindsTheLayer(t *testing.T) {
	var dropped uint64
	r, err := pcapgo.NewNgReader(bytes.NewReader(write(t, everyKind())), pcapgo.NgReaderOptions{
		StatisticsCallback: func(_ int, s pcapgo.NgInterfaceStatistics) { dropped = max(dropped, s.PacketsDropped) },
	})
	if err != nil {
		t.Fatal(err)
	}
	var got []*binder.Event
	for packet := range gopacket.NewPacketSource(r, r.LinkType()).Packets() {
		e := packet.Layer(pcapng.LayerType).(*pcapng.Layer).Event
		e.ID, e.Time = binder.EventID(len(got)+1), binder.Time(packet.Metadata().Timestamp.UnixNano())
		got = append(got, &e)
	}
	assertSame(t, everyKind(), got)
	if dropped != 3 {
		t.Errorf("the statistics say %d dropped, want 3", dropped)
	}
}
