// Package trace reads the binder driver's tracepoints, from a Perfetto trace or
// from ftrace's text, and makes events of them.
//
// A reader of either format puts records into a [Stream], which sorts them by
// time and introduces each process and thread before its first event.
package trace

import (
	"bytes"
	"errors"
	"hash/maphash"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/tasks"
)

// The values of [binder.Info.Backend].
const (
	BackendPerfetto = "perfetto"
	BackendFtrace   = "ftrace"
)

// ErrIdle is what a reader of a live trace returns when it has nothing for now.
var ErrIdle = errors.New("no data for now")

var blind = []string{"ioctls", "the content of parcels", "devices and service names", "handles and receive buffers", "the starting state"}

const (
	maxUndelivered = 1 << 16
	maxSliceDepth  = 64
	maxSliceName   = 2 << 10
)

// Stream turns records into events.
type Stream struct {
	Info  binder.Info
	Tasks *tasks.Table
	// Live lets records out once they are a few seconds old.
	Live bool

	// batch holds the records that are on their way into the window.
	batch  []record
	window window
	// sliceNames has some recent ones, by their hash.
	sliceNames [1 << 10]string
	// offset leads from the trace's clock to the time of day, where that is known.
	offset binder.Time
	// end is the time of the last record of any kind, and now of the last one taken.
	end, now binder.Time
	// transactions counts the records of the driver, and late those that came too late to be put in order.
	transactions, late uint64
	opened, closed     bool

	threads map[binder.TID]*thread
	// recent has some of threads, by the low bits of their ids.
	recent    [1 << 10]*thread
	processes map[binder.PID]described
	// receivers holds the process that each call on its way is for.
	receivers map[binder.TransactionID]binder.PID

	// due are the events that are being gathered for the reader.
	due []Packed
}

type thread struct {
	*tasks.Thread
	tid binder.TID
	// shownName is the name that events have given.
	shownName string
	// shownPID is the process that was last introduced for it, as of that many changes.
	shownPID     binder.PID
	shownChanges int
	// slices has a bit for each open slice, innermost lowest, set if it was passed on.
	slices uint64
	depth  int
	// waits says that it has sent a call, and has done nothing since. active says
	// that it has had an event.
	waits, active bool
}

type described struct {
	binder.Process
	changes int
}

// NewStream returns a stream that finds names in table.
func NewStream(backend string, table *tasks.Table) *Stream {
	return &Stream{
		Info: binder.Info{Backend: backend, Blind: blind}, Tasks: table,
		threads: map[binder.TID]*thread{}, processes: map[binder.PID]described{}, receivers: map[binder.TransactionID]binder.PID{},
	}
}

// HasTransactions reports whether the driver's tracepoints have been seen.
func (s *Stream) HasTransactions() bool { return s.transactions > 0 }

// add makes a record, which is to be filled in at once and waits for the next commit.
func (s *Stream) add(at binder.Time, tid binder.TID, step binder.Step) *record {
	s.batch = append(s.batch, record{})
	r := &s.batch[len(s.batch)-1]
	r.time, r.tid, r.step = at, tid, step
	return r
}

// addStep is add for one of the driver's tracepoints.
func (s *Stream) addStep(at binder.Time, tid binder.TID, step binder.Step, id uint32) *record {
	r := s.add(at, tid, step)
	s.transactions, r.id = s.transactions+1, binder.TransactionID(id)
	return r
}

// addSend takes the fields of binder_transaction.
func (s *Stream) addSend(at binder.Time, tid binder.TID, id, node, toPID, toTID, reply, code, flags uint32) {
	r := s.addStep(at, tid, binder.StepCall, id)
	if r.words[0], r.words[1], r.words[2], r.words[3], r.words[4] = node, toPID, toTID, code, flags; reply != 0 {
		r.step = binder.StepReply
	}
	if toTID != 0 {
		s.Tasks.Thread(binder.TID(toTID)).Place(binder.PID(toPID))
	}
}

// commit says which CPU the records that were added are of.
func (s *Stream) commit(cpu int) {
	s.window.add(cpu, s.batch)
	s.batch = s.batch[:0]
}

// addReturn keeps the commands that say what became of a transaction.
func (s *Stream) addReturn(at binder.Time, tid binder.TID, op binder.Op) {
	switch op {
	case binder.BRTransactionComplete, binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply, binder.BROnewaySpamSuspect, binder.BRTransactionPendingFrozen:
		s.addStep(at, tid, binder.StepReturn, 0).words[0] = uint32(op)
	}
}

// addMarker takes what a program wrote to trace_marker: "B|pid|name" or "E|pid".
func (s *Stream) addMarker(at binder.Time, tid binder.TID, text []byte) {
	switch {
	case len(text) > 0 && text[0] == 'E' && (len(text) == 1 || text[1] == '|' || text[1] == '\n'):
		s.add(at, tid, binder.StepEnd)
	case len(text) > 2 && text[0] == 'B' && text[1] == '|':
		r := s.add(at, tid, binder.StepBegin)
		pid, name := number(text[2:])
		if r.words[0] = uint32(pid); len(name) > len("|AIDL::") && isWanted(name[1:]) {
			r.words[1] = s.window.keepName(s.intern(bytes.TrimSpace(name[1:min(len(name), maxSliceName)])))
		}
	}
}

// intern mostly returns the same string for a name that comes again. Whoever
// reads or compares that finds it in the processor's cache.
func (s *Stream) intern(name []byte) string {
	slot := &s.sliceNames[maphash.Bytes(nameSeed, name)%uint64(len(s.sliceNames))]
	if *slot != string(name) {
		*slot = string(name)
	}
	return *slot
}

var nameSeed = maphash.MakeSeed()

func isWanted(slice []byte) bool {
	switch string(slice[:len("AIDL::")]) {
	case "AIDL::":
		return true
	case "HIDL::":
		return !bytes.Contains(slice, []byte("::passthrough"))
	case "monito":
		return bytes.HasPrefix(slice, []byte("monitor contention"))
	}
	return false
}

// addLoss notes records that are missing between two times. A count of 0 is not known.
func (s *Stream) addLoss(cpu int, since, until binder.Time, count uint64) {
	s.window.add(cpu, []record{{time: until, step: stepLoss, words: [5]uint32{uint32(min(count, 1<<32-1)), uint32(since >> 32), uint32(since)}}})
}

// Next returns some of the events that are due, if any are. They have no IDs, and
// last until the next call. With all it does not wait for further records.
func (s *Stream) Next(all bool) []Packed {
	const enough = 256
	s.due = s.due[:0]
	for w := &s.window; w.count > 0 && len(s.due) < enough; {
		most := 1
		if all {
			most = w.count
		} else if w.count > windowSize {
			most = w.count - windowSize
		} else if !w.full() && (!s.Live || s.end-w.oldest().time < liveDelay) {
			break
		}
		run := w.take(most)
		for len(run) > 0 {
			s.prepare(&run[0])
			run = s.skipSlices(run[1:])
		}
	}
	return s.due
}

// Finish is [Stream.Next] once there are no more records. It ends with [binder.KindEnd].
// A stream without transactions has no events, unless evenIfEmpty is set.
func (s *Stream) Finish(evenIfEmpty bool) []Packed {
	if !s.opened && !s.HasTransactions() && !evenIfEmpty || s.closed {
		return nil
	}
	if len(s.Next(true)) == 0 {
		if s.open(s.end); s.late > 0 {
			s.emitLoss(s.now, s.late)
		}
		s.due, s.closed = append(s.due, Whole(&binder.Event{Kind: binder.KindEnd, Time: max(s.end, s.now) + s.offset})), true
	}
	return s.due
}

// open gives the stream's opening, unless that has been done.
func (s *Stream) open(at binder.Time) {
	if !s.opened {
		info := s.Info
		s.due, s.opened = append(s.due, Whole(&binder.Event{Kind: binder.KindInfo, Time: at + s.offset, Info: &info})), true
	}
}

// emit gives a thread's record as an event of the present time.
func (s *Stream) emit(t *thread, r *record, name string) {
	s.open(s.now)
	s.due = append(s.due, Packed{})
	p := &s.due[len(s.due)-1]
	p.record = *r
	p.time, p.pid, p.name = s.now+s.offset, t.PID, name
}

func (s *Stream) emitWhole(e *binder.Event) {
	s.open(s.now)
	e.Time = s.now + s.offset
	s.due = append(s.due, Whole(e))
}

func (s *Stream) emitLoss(since binder.Time, count uint64) {
	cause := binder.LossBufferFull
	if count == 0 {
		cause = binder.LossOverrun
	}
	s.emitWhole(&binder.Event{Kind: binder.KindLoss, Loss: binder.Loss{Since: since + s.offset, Events: max(count, 1), Cause: cause}})
}

func (s *Stream) thread(tid binder.TID) *thread {
	t := s.threads[tid]
	if t == nil {
		if len(s.threads) >= tasks.MaxTasks {
			clear(s.threads)
			clear(s.recent[:])
		}
		t = &thread{Thread: s.Tasks.Thread(tid), tid: tid}
		s.threads[tid] = t
	}
	*s.slot(tid) = t
	return t
}

func (s *Stream) slot(tid binder.TID) **thread { return &s.recent[uint(tid)%uint(len(s.recent))] }

// prepare makes an event of a record, if anything can be learnt from it.
func (s *Stream) prepare(r *record) {
	name := ""
	if r.step == binder.StepBegin && r.words[1] != 0 {
		name = s.window.takeName(r.words[1])
	}
	if r.step == stepLoss && s.now == 0 {
		return // What is missing before the first record is only before the trace.
	}
	// The text of one trace_pipe can step back a little, and is still in the order of events.
	if r.time < s.now && s.Info.Backend == BackendPerfetto && r.step != stepLoss {
		if r.step < binder.StepBegin {
			s.late++
		}
		return
	}
	if s.now = max(s.now, r.time); r.step == stepLoss {
		for _, t := range s.threads {
			t.slices, t.depth = 0, 0
		}
		s.emitLoss(binder.Time(r.words[1])<<32|binder.Time(r.words[2]), uint64(r.words[0]))
		return
	}
	if s.late > 0 {
		s.emitLoss(0, s.late)
		s.late = 0
	}
	t := *s.slot(r.tid)
	if t == nil || t.tid != r.tid {
		t = s.thread(r.tid)
	}
	switch r.step {
	case binder.StepBegin, binder.StepEnd:
		if r.step = t.slice(r); r.step == 0 {
			return
		}
	case binder.StepExit:
		*s.slot(r.tid) = nil
		if delete(s.threads, r.tid); !t.active && s.processes[binder.PID(r.tid)].changes == 0 {
			return
		}
	case binder.StepCall:
		if len(s.receivers) >= maxUndelivered {
			clear(s.receivers)
		}
		s.receivers[r.id], t.waits = binder.PID(r.words[1]), true
		s.introduce(binder.PID(r.words[1]))
	case binder.StepReply:
		s.introduce(binder.PID(r.words[1]))
	case binder.StepReceive:
		t.Place(s.receivers[r.id])
		delete(s.receivers, r.id)
		t.waits = false
	}
	if t.shownPID != t.PID || t.shownChanges != s.Tasks.Changes {
		t.shownPID, t.shownChanges = t.PID, s.Tasks.Changes
		s.introduce(t.PID)
	}
	if t.shownName != t.Name {
		t.shownName = t.Name
		s.emit(t, &record{tid: r.tid, step: binder.StepName}, t.Name)
	}
	t.active = true
	s.emit(t, r, name)
}

// skipSlices is [Stream.prepare] for the first records of a run, while they are one thread's
// slices that make no event. Most of a trace is. It returns the rest.
func (s *Stream) skipSlices(run []record) []record {
	if len(run) == 0 || s.late > 0 {
		return run
	}
	t := *s.slot(run[0].tid)
	if t == nil || t.waits {
		return run
	}
	now, slices, depth, i := s.now, t.slices, t.depth, 0
	for ; i < len(run); i++ {
		r := &run[i]
		if r.tid != t.tid || r.time < now || depth >= maxSliceDepth {
			break
		}
		if r.step == binder.StepBegin && r.words[1] == 0 && binder.PID(r.words[0]) == t.PID {
			slices, depth = slices<<1, depth+1
		} else if r.step == binder.StepEnd && depth > 0 && slices&1 == 0 {
			slices, depth = slices>>1, depth-1
		} else {
			break
		}
		now = r.time
	}
	s.now, t.slices, t.depth = now, slices, depth
	return run[i:]
}

// slice follows the nesting of a thread's slices, and returns the step to pass on, or 0.
func (t *thread) slice(r *record) binder.Step {
	wanted := false
	if r.step == binder.StepBegin {
		t.Suggest(binder.PID(r.words[0]))
		if t.depth++; t.depth <= maxSliceDepth {
			if t.slices <<= 1; r.words[1] != 0 {
				t.slices, wanted = t.slices|1, true
			}
		}
	} else if t.depth > 0 {
		if t.depth--; t.depth < maxSliceDepth {
			wanted, t.slices = t.slices&1 != 0, t.slices>>1
		}
	}
	waited := t.waits
	switch t.waits = false; {
	case wanted:
		return r.step
	case waited:
		return binder.StepRun
	}
	return 0
}

func (s *Stream) introduce(pid binder.PID) {
	before := s.processes[pid]
	if pid == 0 || before.changes == s.Tasks.Changes+1 {
		return
	}
	if len(s.processes) >= tasks.MaxTasks {
		clear(s.processes)
	}
	now := s.Tasks.Process(pid)
	if s.processes[pid] = (described{now, s.Tasks.Changes + 1}); before.changes == 0 || now != before.Process {
		description := now
		s.emitWhole(&binder.Event{Kind: binder.KindProcess, PID: pid, Process: &description})
	}
}

// number reads the decimal digits at the start of text.
func number(text []byte) (n uint64, rest []byte) {
	i := 0
	for ; i < len(text) && text[i]-'0' <= 9; i++ {
		n = n*10 + uint64(text[i]-'0')
	}
	return n, text[i:]
}
