package pcapng

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

type partsBuffer struct{ bytes.Buffer }

func (b *partsBuffer) WriteParts(parts [][]byte) error {
	_, err := b.Write(bytes.Join(parts, nil))
	return err
}

func TestSimpleEventsHaveTheSameBytesEitherWay(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	some := func(limit int) []byte {
		b := make([]byte, random.IntN(2)*random.IntN(limit))
		_, _ = source.Read(b)
		return b
	}
	var got partsBuffer
	var want bytes.Buffer
	quick, general := NewWriter(&got), NewWriter(&want)
	e := binder.Event{Kind: binder.KindDevice, Device: 1, DeviceInfo: &binder.DeviceInfo{}}
	for i := range 2000 {
		if err := errors.Join(quick.WriteEvent(&e), general.writeAny(&e)); err != nil || quick.Size() != general.Size() {
			t.Fatalf("event %d: %v, sizes %d and %d", i, err, quick.Size(), general.Size())
		}
		n := random.Uint32() * random.Uint32N(2)
		e = binder.Event{
			Kind: binder.KindEnter + binder.Kind(random.IntN(3)), Time: binder.Time(random.Int64()), Device: 1, Open: 2, PID: 3, TID: 4, UID: 5,
			Request: 6, Errno: 7, Prior: n&1 != 0, NonBlocking: n&2 != 0, Arg: append(some(9), make([]byte, 48)...)[:random.IntN(3)*24], Stream: some(200),
			Transaction: binder.Transaction{ID: binder.TransactionID(n), At: n / 2, Node: binder.NodeID(n / 3), PeerOpen: binder.OpenID(n / 4), PeerPID: binder.PID(n / 5), PeerTID: binder.TID(n / 6)},
		}
		e.Transaction.Data, e.Transaction.Omitted = some(1<<random.IntN(18)+1), binder.Omission(n)
		for _, b := range some(4) {
			e.Marks = append(e.Marks, binder.Mark{TID: -binder.TID(b), Point: binder.Point(b)})
		}
	}
	if err := errors.Join(quick.Close(), general.Close()); err != nil || !bytes.Equal(got.Bytes(), want.Bytes()) {
		t.Errorf("the files differ (%v)", err)
	}
}
