package input

import (
	"errors"
	"io"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/trace"
)

// counting imports so many events, and reuses its memory as importers do.
func counting(events binder.EventID) importFunc {
	var id binder.EventID
	packed := make([]trace.Packed, 1)
	return func() ([]trace.Packed, error) {
		if id++; id > events {
			return nil, io.ErrUnexpectedEOF
		}
		packed[0] = trace.Whole(&binder.Event{ID: id})
		return packed, nil
	}
}

func TestReadingAheadKeepsEventsAndTheirError(t *testing.T) {
	for _, events := range []binder.EventID{0, batchSize, 2*batchCount*batchSize + 1} {
		a, e := readAhead(counting(events)), binder.Event{}
		source := unpacker{read: a.Import}
		for id := binder.EventID(1); id <= events; id++ {
			if err := source.ReadEvent(&e); err != nil || e.ID != id {
				t.Fatalf("event %d is %d: %v", id, e.ID, err)
			}
		}
		if err := source.ReadEvent(&e); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %d events: %v", events, err)
		}
		a.stop()
	}
}

func TestReadingAheadStopsInTheMiddle(t *testing.T) {
	read := counting(1 << 40)
	a := readAhead(read)
	_, _ = a.Import()
	a.stop()
	if next, _ := read(); next[0].ID > batchCount*batchSize+1 {
		t.Errorf("it read %d events ahead", next[0].ID)
	}
}
