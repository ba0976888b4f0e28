package input

import (
	"errors"
	"io"
	"strconv"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

// counting is a source of so many events, which reuses its memory as importers do.
func counting(events binder.EventID) func(*binder.Event) error {
	var id binder.EventID
	var data []byte
	return func(e *binder.Event) error {
		if id++; id > events {
			return io.ErrUnexpectedEOF
		}
		data = strconv.AppendInt(data[:0], int64(id), 10)
		*e = binder.Event{ID: id, Kind: []binder.Kind{binder.KindTrace, binder.KindLoss}[id%2], Data: data}
		return nil
	}
}

func TestReadingAheadKeepsEventsAndTheirError(t *testing.T) {
	for _, events := range []binder.EventID{0, batchSize, 2*batchCount*batchSize + 1} {
		a, e := readAhead(counting(events)), binder.Event{}
		for id := binder.EventID(1); id <= events; id++ {
			if err := a.ReadEvent(&e); err != nil || e.ID != id || string(e.Data) != strconv.Itoa(int(id)) {
				t.Fatalf("event %d is %d with %q: %v", id, e.ID, e.Data, err)
			}
		}
		if err := a.ReadEvent(&e); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %d events: %v", events, err)
		}
		a.stop()
	}
}

func TestReadingAheadStopsInTheMiddle(t *testing.T) {
	source, e := counting(1<<40), binder.Event{}
	a := readAhead(source)
	_ = a.ReadEvent(&e)
	a.stop()
	if _ = source(&e); e.ID > batchCount*batchSize+1 {
		t.Errorf("it read %d events ahead", e.ID)
	}
}
