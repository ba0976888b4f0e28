package engine

import (
	"fmt"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// A driver that loses a wake-up returns nothing wrong: it returns nothing. So the
// sleeping reads are looked at now and then, and one that has long had work is a
// divergence if it ends by a signal or a flush, or never.
//
// A read that ends with its work by itself was only slow, as when the machine was
// suspended. A stopped process is in no read, since the signal has ended it.

const (
	// longWait is more than a runnable thread waits for a processor.
	longWait binder.Time = 800e6
	// watchPeriod is how often the reads are looked at.
	watchPeriod binder.Time = 100e6
)

// waiting is work that a read could have taken, and since when.
type waiting struct {
	work  driver.Work
	since binder.Time
}

// signal stands for the work of returning from a read that has been interrupted.
var signal = driver.Work{Return: binder.BRError}

// passTime comes before each event.
func (e *engine) passTime(event *record) {
	if event.Prior || event.Time <= e.world.Value.time {
		return
	}
	w := e.world.Edit(e.driver)
	if event.Time-w.watchedAt >= watchPeriod {
		w.watchedAt = event.Time
		e.watchReads(w.time, event.Time)
	}
	if w.time = event.Time; !w.snapshotOver && event.Time > e.snapshotEnd {
		e.endSnapshot()
	}
}

// watchReads notes the work that has been waiting from the last event until now.
func (e *engine) watchReads(last, now binder.Time) {
	for _, p := range e.driver.Processes() {
		for _, t := range p.Threads() {
			o := opOf(t)
			if o == nil || !o.run.Value.written || o.next() > driver.StepWake {
				continue
			}
			if t.Idle() {
				e.endQueueDoubtInTime(o, now)
			}
			if work := e.dueWork(o); work != o.run.Value.waiting.work {
				o.run.Edit(e.driver).waiting = waiting{work, last}
			}
		}
	}
}

// dueWork is what a sleeping read should certainly have been woken for, if anything.
func (e *engine) dueWork(o *op) (none driver.Work) {
	t, state := o.call.Thread(), &o.open.state.Value
	if t == nil || o.enter == nil || o.spansLoss || o.open.isPartial() || t.Process.Frozen() || o.enter.Prior && state.statusUnknown {
		return none
	}
	// Until the ioctl returns, nothing confirms that its send failed for the kernel too.
	if _, failed := o.call.Failure(); failed && (e.hasGap() || !e.marks.allocator) {
		return none
	}
	if o.signalledAt != 0 && o.signalledAt < e.now {
		return signal
	}
	// The kernel has to return to finish closing the descriptors that a write has freed.
	unflushed := state.flushedAt == 0 || o.enter.Time-state.flushedAt > longWait
	if t.Readable() && !t.HasOwnWork() && len(t.Process.Queue()) == 0 && unflushed && !e.rust && state.gap == Verified {
		return driver.Work{Return: binder.BRNoop}
	}
	queue := t.Queue()
	if t.Idle() && !o.call.OwnWorkOnly() && !stackUnknown(t) {
		queue = t.Process.Queue()
	} else if !t.HasOwnWork() {
		return none
	}
	for _, w := range queue {
		switch x := w.Transaction; {
		case x != nil:
			s := sendOf(x)
			if s != nil && s.at >= state.gapAt && s.state().routeDoubt == Verified && (!x.Oneway() || !doubtOfNode(x.Node).onewaysUnknown) {
				return w
			}
		case w.Silent() || w.Return == binder.BRTransactionComplete:
		case !state.queue.set && !e.filter.active && !queueUnknown(t):
			return w
		}
	}
	return none
}

// lostWakeUp judges a read that ends, or with no exit is still asleep, at some time.
func (e *engine) lostWakeUp(o *op, now binder.Time) *Mismatch {
	w, state := o.run.Value.waiting, &o.open.state.Value
	if w.work == (driver.Work{}) || now-w.since < longWait || o.next() > driver.StepWake || e.dueWork(o) != w.work || state.unread == w.work {
		return nil
	}
	returned := o.exitAt <= e.now
	if returned && !o.interrupted() && state.flushedAt-w.since < longWait {
		return nil
	}
	if w.work.Return == 0 && !slices.Contains(o.call.Thread().Queue(), w.work) {
		// It may have been handed to another thread, which was then stopped or held up.
		stopped := state.interruptedAt > w.since-2*watchPeriod && now-state.interruptedAt > longWait/2
		if stopped || e.awaited(o.process(), w.work, o) {
			return nil
		}
	}
	o.open.state.Edit(e.driver).unread = w.work
	m := &Mismatch{
		Field: "wake-up", Recorded: fmt.Sprintf("the thread slept on for %.1f s", float64(now-w.since)/1e9),
		Emulated: "it is woken for " + describeWork(w.work), PID: o.enter.PID, TID: o.tid, Related: []*binder.Event{o.enter.Clone()},
	}
	if s := sendOf(w.work.Transaction); s != nil && s.event != forgotten {
		m.Related, m.Transaction = append(m.Related, s.event.Clone()), s.event.Transaction.ID
	}
	return m
}

// wrongSleeper judges a read that got a call though another thread had gone to sleep
// after it, with nothing but a long pause between that and the call. It is only for the
// emulator's captures: a kernel's suspend or freezer reorders the sleepers unseen.
func (e *engine) wrongSleeper(o *op) *Mismatch {
	s := o.received
	if s == nil || s.isReply() || e.rust || e.hasGap() || s.op.enterAt <= max(e.first, o.enterAt) {
		return nil
	}
	before := s.op.enterAt - 1
	for before > e.first && e.at(before).event == nil {
		before--
	}
	k := e.at(before)
	if k.kind != tickEnter || k.op == o || k.op.open != o.open || len(k.event.Stream) > 0 || s.event.Time-k.event.Time < longWait {
		return nil
	}
	if s.event.Transaction.PeerTID != 0 || k.op.exitAt < o.exitAt || !e.isIdle(k.op) || k.op.signalledAt != 0 {
		return nil
	}
	return &Mismatch{
		Field: "wake-up", Recorded: "this thread is given the call", Emulated: fmt.Sprintf("thread %d is, which went to sleep last", k.op.tid),
		Related: []*binder.Event{k.event.Clone(), s.event.Clone()}, Transaction: s.event.Transaction.ID,
	}
}

// lostWakeUpAtEnd judges the reads that are asleep when the capture ends.
func (e *engine) lostWakeUpAtEnd(now binder.Time) *Mismatch {
	for _, p := range e.driver.Processes() {
		for _, t := range p.Threads() {
			if o := opOf(t); o != nil {
				if m := e.lostWakeUp(o, now); m != nil {
					return m
				}
			}
		}
	}
	return nil
}

func describeWork(w driver.Work) string {
	switch {
	case w.Transaction != nil:
		return "transaction " + describeSend(sendOf(w.Transaction))
	case w.Node != nil:
		return fmt.Sprintf("a change in the references to its node %#x", uint64(w.Node.Pointer))
	case w.Notice != nil && w.Notice.Report() != 0:
		return fmt.Sprintf("%v cookie=%#x", w.Notice.Report(), uint64(w.Notice.Cookie))
	case w.Notice != nil:
		return "a freeze notification"
	case w == signal:
		return "its signal"
	case w.Return == binder.BRNoop:
		return "an empty read"
	}
	return w.Return.String()
}

// longSleeper returns another read of the process that was certainly asleep while o's ended.
func (e *engine) longSleeper(o *op) *op {
	for _, t := range o.process().Threads() {
		other := opOf(t)
		if other == nil || other == o || other.enter == nil || other.spansLoss || o.open.isPartial() || !other.run.Value.written || stackUnknown(t) || !t.Idle() {
			continue
		}
		if (other.enter.Prior || o.exit.Time-other.enter.Time >= longWait) && (!e.knowsExit(other) || other.exit.Time-o.exit.Time >= watchPeriod) && e.isIdle(other) {
			return other
		}
	}
	return nil
}
