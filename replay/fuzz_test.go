package replay_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/replay"
)

// editSize is the bytes of one edit: what to do, to which event, where, and a value.
const editSize = 5

func (s events) edited(edit [editSize]byte) events {
	i, at, value := (int(edit[1])<<8|int(edit[2]))%len(s), int(edit[3]), edit[4]
	other := s[(i+1+at)%len(s)]
	s, e := s.with(i)
	t := &e.Transaction
	parts := [][]byte{e.Arg, e.Stream, t.Data, t.Offsets, t.Objects, e.Data}
	changes := []func(){
		func() { s = slices.Delete(s, i, min(i+1+at%8, len(s)-1)) },
		func() { s = slices.Insert(s, i, other) },
		func() { s[i], s[(i+1+at)%len(s)] = other, e },
		func() { s = slices.Insert(s, i, &binder.Event{Kind: binder.KindLoss, Time: e.Time}) },
		func() { e.TID = other.TID },
		func() { e.Open, e.PID = other.Open, other.PID },
		func() { e.Device = binder.DeviceID(value % 3) },
		func() { e.Request, e.Arg = other.Request, other.Arg },
		func() { e.Stream = other.Stream },
		func() { e.Stream = e.Stream[:min(at, len(e.Stream))] },
		func() { e.Arg = e.Arg[:min(at, len(e.Arg))] },
		func() { e.Errno = binder.Errno(value) },
		func() { e.Prior, e.Incomplete, e.NonBlocking = value&1 != 0, value&2 != 0, value&4 != 0 },
		func() { e.Marks = append(e.Marks, binder.Mark{TID: other.TID, Point: binder.Point(value % 7)}) },
		func() { e.Marks = nil },
		func() { e.Mapping.Size = uint64(at) << (value % 64) },
		func() { t.ID = other.Transaction.ID },
		func() { t.PeerOpen, t.PeerTID = other.Open, other.TID },
		func() { t.At, t.Omitted = uint32(at), binder.Omission(value) },
		func() { t.Payload = other.Transaction.Payload },
	}
	if choice := int(edit[0]) % (len(changes) + len(parts)); choice < len(changes) {
		changes[choice]()
	} else if part := parts[choice-len(changes)]; len(part) > 0 {
		part[(at+int(edit[0])/32*256)%len(part)] = value
	}
	return s
}

func FuzzReplay(f *testing.F) {
	captures := []events{read(f, story), read(f, raw), read(f, "../testdata/faults/late.pcapng.zst"), scheduled(2, killsAndFreezes)[:400]}
	r := rand.NewChaCha8([32]byte{})
	for i := range 60 {
		edits := make([]byte, editSize*(1+i%4))
		_, _ = r.Read(edits)
		f.Add(uint8(i), edits)
	}
	f.Fuzz(func(t *testing.T, choice uint8, edits []byte) {
		capture := captures[int(choice)%len(captures)]
		for edits = edits[:min(len(edits), 12*editSize)]; len(edits) >= editSize; edits = edits[editSize:] {
			capture = capture.edited([editSize]byte(edits))
		}
		var written events
		report := capture.verify(t, replay.Options{State: true, BufferSize: uint64(choice/128) << 12, Record: &written})
		exits := 0
		for _, e := range capture {
			if e.Kind == binder.KindExit {
				exits++
			}
		}
		if report.Ioctls != exits || report.Compared+report.Unverified != exits || len(written) != len(capture) {
			t.Errorf("%d of %d events came out, and of %d ioctls:\n%v", len(written), len(capture), exits, report)
		}
	})
}
