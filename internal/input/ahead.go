package input

import "github.com/bindertrace/bindertrace/internal/input/trace"

const (
	// Smaller batches wake the other processor too often, and larger ones outgrow its cache.
	batchSize = 4096
	// One batch is being filled, one is being read, and the others even out the pace of the two.
	batchCount = 4
)

// ahead runs an importer on a goroutine of its own, since it takes about as long
// as whatever uses its events. Until Import has failed or stop has returned,
// all that the importer touches belongs to that goroutine.
type ahead struct {
	filled, empty chan *batch
	stopped       chan struct{}
	batch         *batch
}

// batch is some events, and the error that follows them.
type batch struct {
	events []trace.Packed
	err    error
}

func readAhead(read importFunc) *ahead {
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
func (b *batch) fill(read importFunc) bool {
	for b.events = b.events[:0]; len(b.events) < batchSize && b.err == nil; {
		var events []trace.Packed
		events, b.err = read()
		b.events = append(b.events, events...)
	}
	return b.err == nil
}

// Import is an [importFunc].
func (a *ahead) Import() ([]trace.Packed, error) {
	if a.batch.err != nil {
		return nil, a.batch.err
	}
	a.empty <- a.batch
	a.batch = <-a.filled
	return a.batch.events, nil
}

// stop waits for the goroutine to end.
func (a *ahead) stop() {
	close(a.stopped)
	for range a.filled {
	}
}
