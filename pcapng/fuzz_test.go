package pcapng_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/google/gopacket"
	"github.com/klauspost/compress/zstd"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/pcapng"
)

// drain reads to the end, and holds the stream to what consumers rely on.
func drain(t *testing.T, in io.Reader) (events int, _ error) {
	r, err := pcapng.NewReader(in)
	devices, last := map[binder.DeviceID]bool{0: true}, binder.EventID(0)
	for e := new(binder.Event); err == nil; events++ {
		if err = r.ReadEvent(e); err != nil {
			break
		}
		devices[e.Device] = devices[e.Device] || e.Kind == binder.KindDevice
		switch {
		case events == 0 && e.Kind != binder.KindInfo, e.ID < last, !devices[e.Device],
			e.Kind == binder.KindInfo && e.Info == nil,
			e.Kind == binder.KindDevice && e.DeviceInfo == nil,
			e.Kind == binder.KindProcess && e.Process == nil:
			t.Fatalf("event %d, after id %d, is %+v", events, last, e)
		}
		last = e.ID
	}
	_, damaged := errors.AsType[*pcapng.DamageError](err)
	if !damaged && !slices.ContainsFunc([]error{io.EOF, pcapng.ErrNotCapture, pcapng.ErrNoBinderTraffic, pcapng.ErrVersion},
		func(known error) bool { return errors.Is(err, known) }) {
		t.Fatalf("an undocumented error: %v", err)
	}
	return events, err
}

// FuzzBlocks also checks that how the bytes arrive makes no difference.
func FuzzBlocks(f *testing.F) {
	events := everyKind()
	f.Add(write(f, events[:2]))
	f.Add(write(f, events[9:11]))
	f.Add(container{le}.capture(ourTag, "", packetsOf(f, events[3:4])...))
	f.Add(container{be}.capture(ourTag, "", packetsOf(f, events[3:4])...))
	f.Fuzz(func(t *testing.T, file []byte) {
		whole, _ := drain(t, bytes.NewReader(file))
		if trickled, _ := drain(t, iotest.OneByteReader(bytes.NewReader(file))); trickled != whole {
			t.Errorf("%d events at once, and %d byte by byte", whole, trickled)
		}
	})
}

// FuzzPackets starts behind a sound container, where FuzzBlocks seldom gets.
func FuzzPackets(f *testing.F) {
	bodies := packetsOf(f, everyKind())
	for i := range bodies[1:] {
		f.Add(bodies[i], bodies[i+1])
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		_, _ = drain(t, bytes.NewReader(container{le}.capture(ourTag, "", first, second)))
		_ = new(pcapng.Layer).DecodeFromBytes(append([]byte(ourTag), first...), gopacket.NilDecodeFeedback)
	})
}

func FuzzCompressed(f *testing.F) {
	file := write(f, everyKind()[:2])
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	if _, err := w.Write(file); err != nil || w.Close() != nil {
		f.Fatal(err)
	}
	f.Add(zipped.Bytes())
	f.Add(zstd.EncodeTo(nil, file))
	f.Add(zstd.EncodeTo(nil, zipped.Bytes()))
	f.Fuzz(func(t *testing.T, file []byte) { _, _ = drain(t, bytes.NewReader(file)) })
}

// dumpFrame builds binderdump's packet for one half of an ioctl that carries a call.
func dumpFrame(op binder.Op) []byte {
	sized := func(b []byte) []byte { return append(le.AppendUint32(nil, uint32(len(b))), b...) }
	kind, isRead := byte(1), byte(0)
	if op.Delivers() {
		kind, isRead = 0, 1
	}
	return slices.Concat(
		make([]byte, 8), words(le, 20, 20), make([]byte, 16), []byte{kind, 0}, words(le, 35), sized([]byte("app")),
		[]byte{1}, words(le, 3, uint32(binder.IoctlWriteRead), 0, 0, 0, 1000, 1000, 1, 0), []byte{1},
		[]byte{1, isRead}, make([]byte, 48), sized(binder.Protocol8.AppendCommand(nil, &binder.Command{Op: op, DataSize: 4})),
		[]byte{1}, words(le, 7, 0, 5, 30, 31), make([]byte, 28), sized([]byte("server")), make([]byte, 28),
		sized([]byte("data")), sized(nil), []byte{0}, words(le, 1, 0, 0, 0, 2, 0), sized([]byte("sg")))
}

func FuzzBinderdump(f *testing.F) {
	capture := func(frames ...[]byte) io.Reader {
		return bytes.NewReader(container{le}.capture(dumpTag, "binderdump-version=1.0.1", frames...))
	}
	send, receive := dumpFrame(binder.BCTransaction), dumpFrame(binder.BRTransaction)
	seed, _ := io.ReadAll(capture(send, receive))
	if !slices.ContainsFunc(mustRead(f, seed), func(e *binder.Event) bool { return string(e.Transaction.Data) == "data" }) {
		f.Fatal("the seed does not reach a payload")
	}
	f.Add(send, receive)
	f.Fuzz(func(t *testing.T, first, second []byte) { _, _ = drain(t, capture(first, second, first)) })
}
