package input

import "github.com/bindertrace/bindertrace/binder"

const (
	batchSize = 2048
	// One batch is being filled, one is being read, and the others even out the pace of the two.
	batchCount = 4
)

// ahead runs an importer on a goroutine of its own, since it takes about as long
// as whatever uses its events. Until ReadEvent has failed or stop has returned,
// all that the importer touches belongs to that goroutine.
type ahead struct {
	filled, empty chan *batch
	stopped       chan struct{}
	batch         *batch
	next          int
}

// batch is some events, and the error that follows them.
type batch struct {
	events []packedEvent
	data   []byte
	err    error
}

// packedEvent is a tracepoint in a fifth of an event's room, or else a whole event.
type packedEvent struct {
	whole      *binder.Event
	name       string
	id         binder.EventID
	time       binder.Time
	pid        binder.PID
	tid        binder.TID
	start, end int32
}

func readAhead(read func(*binder.Event) error) *ahead {
	a := &ahead{filled: make(chan *batch, batchCount), empty: make(chan *batch, batchCount), stopped: make(chan struct{}), batch: new(batch)}
	for range batchCount - 1 {
		a.empty <- new(batch)
	}
	go func() {
		defer close(a.filled)
		for more := true; more; {
			select {
			case b := <-a.empty:
				more = b.fill(read)
				a.filled <- b
			case <-a.stopped:
				return
			}
		}
	}()
	return a
}

// fill reports whether more events may follow.
func (b *batch) fill(read func(*binder.Event) error) bool {
	events, data := b.events[:0], b.data[:0]
	var e binder.Event
	for len(events) < batchSize {
		if err := read(&e); err != nil {
			b.err = err
			break
		} else if e.Kind == binder.KindTrace {
			start := len(data)
			data = append(data, e.Data...)
			events = append(events, packedEvent{name: e.Name, id: e.ID, time: e.Time, pid: e.PID, tid: e.TID, start: int32(start), end: int32(len(data))})
		} else {
			events = append(events, packedEvent{whole: e.Clone()})
		}
	}
	b.events, b.data = events, data
	return b.err == nil
}

func (a *ahead) ReadEvent(e *binder.Event) error {
	for a.next == len(a.batch.events) {
		if a.batch.err != nil {
			return a.batch.err
		}
		a.empty <- a.batch
		a.batch, a.next = <-a.filled, 0
	}
	p := &a.batch.events[a.next]
	if a.next++; p.whole != nil {
		*e = *p.whole
		return nil
	}
	*e = binder.Event{}
	e.Kind, e.ID, e.Time, e.PID, e.TID, e.Name, e.Data = binder.KindTrace, p.id, p.time, p.pid, p.tid, p.name, a.batch.data[p.start:p.end:p.end]
	return nil
}

// stop waits for the goroutine to end.
func (a *ahead) stop() {
	close(a.stopped)
	for range a.filled {
	}
}
