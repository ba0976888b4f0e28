package trace

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bindertrace/bindertrace/binder"
	pt "github.com/bindertrace/bindertrace/internal/testing/perfettotest"
)

// padded is a message as Perfetto writes it, with a length of four bytes.
func padded(field protowire.Number, fields ...[]byte) []byte {
	body := slices.Concat(fields...)
	n := len(body)
	return slices.Concat(protowire.AppendTag(nil, field, protowire.BytesType), []byte{byte(n) | 0x80, byte(n>>7) | 0x80, byte(n>>14) | 0x80, 0}, body)
}

func TestUsualEventsReadLikeAnyOther(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	number := func() int64 { return random.Int64() >> random.IntN(64) }
	fields := []protowire.Number{eventPrint, 4, eventTransaction, eventReceived, eventExit, 313, eventAllocate, eventReturn, 2048 + eventPrint}
	usual := 0
	for range 20_000 {
		wrap := []func(protowire.Number, ...[]byte) []byte{pt.Message, padded}[random.IntN(2)]
		field, body := fields[random.IntN(len(fields))], []byte(nil)
		var want numbers
		for i := range random.IntN(10) {
			n := number()
			if body = append(body, pt.Number(protowire.Number(i+1), n)...); i+1 < len(want) {
				want[i+1] = uint32(n)
			}
		}
		var got numbers
		if got.read(body); got != want {
			t.Fatalf("% x has the numbers %v, not %v", body, want, got)
		}
		if field == eventPrint {
			body = wrap(printText, fmt.Appendf(nil, "B|7|AIDL::%*s", random.IntN(200), "x"))
		}
		event := slices.Concat(pt.Number(eventTime, number()), pt.Number(eventTID, number()), wrap(field, body))
		quick, slow, a, b := NewPerfetto(nil), NewPerfetto(nil), bundle{}, bundle{}
		if rest := quick.readUsualEvents(&a, append(wrap(bundleEvent, event), make([]byte, 48)...)); len(rest) != 48 {
			continue
		}
		usual++
		if slow.readAnyEvent(&b, event); a.last != b.last || !slices.Equal(quick.batch, slow.batch) || !slices.Equal(quick.window.names, slow.window.names) {
			t.Fatalf("% x gives %v at %d, not %v at %d", event, quick.batch, a.last, slow.batch, b.last)
		}
	}
	if usual < 10_000 {
		t.Errorf("only %d events were read the quick way", usual)
	}
}

func TestTimesOfText(t *testing.T) {
	var text Text
	for _, stamp := range []string{
		"12.000001", "12.987654", "12.98765x", "12.98765:", "112.123456", "12.123456", "12.123", "12.123456789", "12.999999",
		"1700000012.000001", "1800000012.000002", "1234567.000001", "1234567.000002", "11234567.000003",
	} {
		want, err := time.ParseDuration(stamp + "s")
		if got, ok := text.parseTime([]byte(" d..2. " + stamp)); ok != (err == nil) || ok && got != binder.Time(want) {
			t.Errorf("%s is read as %d, %v", stamp, got, ok)
		}
	}
}

func TestTheWindowGivesTheOldestRecord(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	var w window
	var held []record
	var clocks [5]binder.Time
	for range 300 {
		cpu, records := random.IntN(len(clocks)), make([]record, random.IntN(3*blockSize))
		for i := range records {
			clocks[cpu] += binder.Time(random.IntN(4))
			records[i] = record{time: clocks[cpu], tid: binder.TID(cpu), id: binder.TransactionID(random.Uint32())}
		}
		w.add(cpu, records)
		held = append(held, records...)
		slices.SortStableFunc(held, func(a, b record) int { return cmp.Or(cmp.Compare(a.time, b.time), cmp.Compare(a.tid, b.tid)) })
		for range random.IntN(len(held) + 1) {
			if got := *w.oldest(); got != held[0] || w.count != len(held) {
				t.Fatalf("got %v of %d, want %v of %d", got, w.count, held[0], len(held))
			}
			w.pop()
			held = held[1:]
		}
	}
}
