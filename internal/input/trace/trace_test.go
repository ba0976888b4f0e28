package trace

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/tasks"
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
	wrap := func(field protowire.Number, fields ...[]byte) []byte {
		return []func(protowire.Number, ...[]byte) []byte{pt.Message, padded}[random.IntN(2)](field, fields...)
	}
	newEvent := func(at, tid int64) []byte {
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
		return slices.Concat(pt.Number(eventTime, at), pt.Number(eventTID, tid), wrap(field, body))
	}
	// A second event has the first one's heading, or one that differs in a bit.
	nearly := func(n int64) int64 { return n ^ int64(random.IntN(2))<<random.IntN(40) }
	usual := 0
	for range 5_000 {
		at, tid := number(), number()
		first, second := newEvent(at, tid), newEvent(nearly(at), nearly(tid))
		data := slices.Concat(wrap(bundleEvent, first), wrap(bundleEvent, second), make([]byte, 64))
		quick, slow, a, b := NewPerfetto(nil), NewPerfetto(nil), bundle{}, bundle{}
		if len(quick.readUsualEvents(&a, data)) != 64 {
			continue
		}
		usual++
		slow.readAnyEvent(&b, first)
		if slow.readAnyEvent(&b, second); a.last != b.last || !slices.Equal(quick.batch, slow.batch) || !slices.Equal(quick.window.names, slow.window.names) {
			t.Fatalf("% x gives %v at %d, not %v at %d", data, quick.batch, a.last, slow.batch, b.last)
		}
	}
	if usual < 2_000 {
		t.Errorf("only %d pairs of events were read the quick way", usual)
	}
}

func TestSkippedSlicesAreThoseThatMakeNoEvent(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	quick, slow := NewStream(BackendPerfetto, new(tasks.Table)), NewStream(BackendPerfetto, new(tasks.Table))
	for at := binder.Time(10); at < 20_000; at++ {
		// Slices pile up past the deepest that is followed, and then unwind.
		tid, time, text := binder.TID(1+at/7%2), at-binder.Time(random.IntN(50)/49*5), "E"
		if random.IntN(10) < 3+4*int(at/1000%2) {
			text = fmt.Sprintf("B|%d|%s", 1+random.IntN(20)/19, []string{"AIDL::x", "other", "other", "other"}[random.IntN(4)])
		}
		sends := random.IntN(20) == 0
		for _, s := range []*Stream{quick, slow} {
			if s.addMarker(time, tid, []byte(text)); sends {
				s.addSend(time, tid, 1, 2, 3, 0, 0, 4, 0)
			}
		}
	}
	for i := range slow.batch {
		slow.prepare(&slow.batch[i])
	}
	var got []Packed
	for quick.commit(0); quick.window.count > 0; {
		got = append(got, quick.Next(true)...)
	}
	if len(got) < 2000 || !reflect.DeepEqual(got, slow.due) {
		t.Errorf("%d events differ from the %d that the records give one by one", len(got), len(slow.due))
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
		for left := random.IntN(len(held) + 1); left > 0; {
			got := w.take(left)
			if len(got) == 0 || len(got) > left || !slices.Equal(got, held[:len(got)]) || w.count != len(held)-len(got) {
				t.Fatalf("asked for %d of %d, got %v and kept %d; the oldest is %v", left, len(held), got, w.count, held[0])
			}
			held, left = held[len(got):], left-len(got)
		}
	}
}
