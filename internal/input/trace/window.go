package trace

import (
	"math"
	"time"

	"github.com/bindertrace/bindertrace/binder"
)

const (
	// windowSize is how many records wait to be put in order, and for the facts
	// that name their threads. windowBytes bounds their names.
	windowSize  = 1 << 18
	windowBytes = 32 << 20
	// liveDelay is how long they wait in a trace that is still being recorded.
	// It is longer than the periods in which Perfetto drains and writes.
	liveDelay = binder.Time(3 * time.Second)
	maxCPUs   = 4096
	blockSize = 128
	never     = binder.Time(math.MaxInt64)
)

// stepLoss stands for missing records. Its count is in the record's first word.
const stepLoss binder.Step = 0xff

// record is a tracepoint or a marker, in little room and with no pointer for the collector to follow.
type record struct {
	time binder.Time
	tid  binder.TID
	id   binder.TransactionID
	// words are node, peer pid, peer tid, code and flags; or the three sizes; or a
	// command; or a marker's pid and what [window.keepName] gave for its name.
	words [5]uint32
	step  binder.Step
}

// window merges the records of all CPUs by time. Each CPU's come in order, but
// one CPU's may run far ahead of another's.
type window struct {
	lanes []lane
	// heads has the time of each lane's first record, or never.
	heads []binder.Time
	// No lane but the present one has a record before rival, so a run of one CPU's records needs no search.
	present int
	rival   binder.Time
	spare   *block

	names        []string
	unusedNames  []uint32
	count, bytes int
}

// lane is a queue from first.records[head] up to last.records[tail]. Lanes share
// their blocks, so that one that was once long keeps no memory from the others.
type lane struct {
	first, last *block
	head, tail  int
}

type block struct {
	next    *block
	records [blockSize]record
}

func (w *window) add(cpu int, records []record) {
	if len(records) == 0 {
		return
	}
	for cpu >= len(w.lanes) {
		w.lanes, w.heads = append(w.lanes, lane{}), append(w.heads, never)
	}
	l := &w.lanes[cpu]
	if l.first == nil {
		l.first = w.newBlock()
		l.last = l.first
	}
	if w.count += len(records); w.heads[cpu] == never {
		w.heads[cpu], w.rival = records[0].time, 0
	}
	for len(records) > 0 {
		n := copy(l.last.records[l.tail:], records)
		if records, l.tail = records[n:], l.tail+n; l.tail == blockSize {
			l.last.next = w.newBlock()
			l.last, l.tail = l.last.next, 0
		}
	}
}

func (w *window) newBlock() *block {
	b := w.spare
	if b == nil {
		return new(block)
	}
	w.spare = b.next
	return b
}

func (w *window) full() bool { return w.count > windowSize || w.bytes > windowBytes }

// oldest returns the record that take would give first. The window must not be empty.
func (w *window) oldest() *record {
	if w.heads[w.present] >= w.rival {
		w.search()
	}
	l := &w.lanes[w.present]
	return &l.first.records[l.head]
}

func (w *window) search() {
	present, least, rival := 0, never, never
	for i, head := range w.heads {
		if head < least {
			present = i
		}
		least, rival = min(least, head), min(rival, max(least, head))
	}
	w.present, w.rival = present, rival
}

// take drops and returns the oldest records: at least one, and no more than most. They
// stay readable until the next add. The window must not be empty.
func (w *window) take(most int) []record {
	w.oldest()
	l := &w.lanes[w.present]
	run := l.first.records[l.head:]
	if l.first == l.last {
		run = l.first.records[l.head:l.tail]
	}
	n := 1
	for n < min(len(run), most) && run[n].time < w.rival {
		n++
	}
	if l.head += n; l.head == blockSize {
		used := l.first
		l.first, l.head = used.next, 0
		used.next, w.spare = w.spare, used
	}
	if w.count -= n; l.head == l.tail && l.first == l.last {
		w.heads[w.present] = never
	} else {
		w.heads[w.present] = l.first.records[l.head].time
	}
	return run[:n]
}

// keepName holds a record's name, and returns a key that is never 0.
func (w *window) keepName(name string) (key uint32) {
	w.bytes += len(name)
	last := len(w.unusedNames) - 1
	if last < 0 {
		w.names = append(w.names, name)
		return uint32(len(w.names))
	}
	key, w.unusedNames = w.unusedNames[last], w.unusedNames[:last]
	w.names[key-1] = name
	return key
}

func (w *window) takeName(key uint32) (name string) {
	name, w.names[key-1] = w.names[key-1], ""
	w.unusedNames, w.bytes = append(w.unusedNames, key), w.bytes-len(name)
	return name
}
