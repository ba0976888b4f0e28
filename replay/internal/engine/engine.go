package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// How much of the past can be revised, and how finely.
const (
	historyTicks    = 12 << 10
	historyBytes    = 10 << 20
	checkpointTicks = 512
)

// engine replays one stream, which is a whole capture unless files were joined.
type engine struct {
	timeline
	pipeline *pipeline
	options  Options

	driver   *driver.Driver
	protocol binder.Protocol
	rust     bool
	// why is the reason for the profile, and showedRust the ioctl that gave it, if one did.
	why        string
	showedRust *op
	// marks says which marks the stream has.
	marks struct {
		allocator, written, deferred bool
		// commands says that a send is recorded before the driver acts on it.
		commands bool
	}
	filter filter
	// emulated says that the capture was made on the emulator, whose life it covers.
	emulated bool
	// madeUpIDs says that the producer pairs the two ends of a transaction itself,
	// and namesThreads that it says which calls only one thread may take.
	madeUpIDs, namesThreads bool
	// stopped is set at [Options.Until], or when the listener fails.
	stopped bool

	opens     map[binder.OpenID]*open
	devices   map[binder.DeviceID]*device
	processes map[binder.PID]*binder.Process
	// snapshotEnd is when the reading of the starting state was over.
	snapshotEnd binder.Time

	// now is the tick being run, or between ticks the last that was.
	now   position
	world driver.Cell[world]
	// active holds the ops that are under way, other than reads.
	active      driver.List[*op]
	checkpoints []checkpoint

	// Calls are large, so their memory is used again.
	spareCalls []*driver.Call
	// spent is a call that is done.
	spent *driver.Call

	searcher
}

// world is the state of the replay that belongs to no one open.
type world struct {
	seeded bool
	// settings are the driver's as far as they are known. The open ones are only
	// expected, and learnt has the words for those that turned out otherwise.
	settings, openSettings driver.Setting
	learnt                 string
	// gap is the cause of the latest doubt about anything.
	gap           Reason
	namelessNodes binder.Address
	// snapshotOver says that the events have got past the reading of the starting state.
	snapshotOver bool
	// time is the latest event's, and watchedAt when the sleeping reads were looked at.
	time, watchedAt binder.Time
	// strayAt is when the allocator last took a step that the marks do not show.
	strayAt position
	// strayed is the op that has just left the path that its marks show.
	strayed *op
	// overdue says that an active op is waiting on a constraint.
	overdue bool
}

// checkpoint is the state after the tick at a position.
type checkpoint struct {
	at       position
	snapshot *driver.Snapshot
}

// Run replays source and says how it ended. It
// settles all that could be read before it returns an error from source.
func Run(source binder.Source, options Options, listener Listener) (*Result, error) {
	// What lies beyond Until is read only if the replay needs it.
	p := newPipeline(source, listener, options.Until == 0)
	e := newEngine(p, options)
	for e.run(); !e.stopped && p.pending != nil; e.run() {
		e = newEngine(p, options)
	}
	sourceErr, listenerErr := p.close()
	result := &Result{Driver: e.driver, Why: e.why + e.world.Value.learnt}
	switch {
	case listenerErr != nil:
		return nil, listenerErr
	case e.stopped:
		return result, nil
	}
	return result, sourceErr
}

func newEngine(p *pipeline, options Options) *engine {
	e := &engine{
		pipeline: p, options: options,
		opens: map[binder.OpenID]*open{}, devices: map[binder.DeviceID]*device{}, processes: map[binder.PID]*binder.Process{},
	}
	e.timeline = timeline{first: 1, inFlight: map[binder.TID]*op{}, undelivered: map[binder.TransactionID]*send{}}
	e.credit, e.doubtCredit, e.sampleCredit = startingCredit, maxDoubtCredit, maxSampleCredit

	// The kernel and the protocol have to be known before anything is emulated.
	info := &binder.Info{}
	for e.readEvent() {
		event := e.at(e.end() - 1).event
		if event.Kind == binder.KindInfo {
			info = event.Info
			e.filter = parseFilter(info)
			e.madeUpIDs = !info.Emulated && info.Backend != "btf" && info.Backend != "no-btf" && !slices.Contains(info.Points, binder.PointWritten)
			e.marks.allocator = slices.Contains(info.Points, binder.PointAllocated) && slices.Contains(info.Points, binder.PointFreed)
			e.marks.written, e.marks.deferred = slices.Contains(info.Points, binder.PointWritten), slices.Contains(info.Points, binder.PointDeferredEnd)
			e.marks.commands = e.marks.written && info.Driver == binder.RustDriver && !info.Emulated
		} else if event.Kind == binder.KindDevice {
			e.protocol = event.DeviceInfo.Protocol
			break
		} else if event.Device != 0 || e.readBytes > maxAheadBytes {
			break
		}
	}
	if e.protocol != binder.Protocol7 {
		e.protocol = binder.Protocol8
	}
	x := e.expect(info)
	e.why, e.rust, e.emulated = x.why, x.profile.Rust, info.Emulated
	e.namesThreads = !e.madeUpIDs && (!e.rust || info.Emulated)
	e.world.Value.settings, e.world.Value.openSettings = x.profile.Settings, x.open
	e.driver = driver.New(x.profile)
	e.driver.Hooks = driver.Hooks{Setting: e.setting, SecurityContext: e.securityContext, Permit: e.permit, VisiblePID: e.visiblePID}
	e.spent = driver.Finished()
	e.checkpoint()
	return e
}

func (e *engine) newCall() *driver.Call {
	last := len(e.spareCalls) - 1
	if last < 0 {
		return new(driver.Call)
	}
	call := e.spareCalls[last]
	e.spareCalls = e.spareCalls[:last]
	// No snapshot that is still held knows of it.
	call.Reuse()
	return call
}

func (e *engine) run() {
	for !e.stopped && (e.now+1 < e.end() || e.readEvent()) {
		if e.stopped = e.beyondUntil(e.now + 1); e.stopped {
			e.catchUp()
			break
		}
		if failed := e.runTick(); failed != nil {
			e.resolve(failed)
		}
		if e.now-e.checkpoints[len(e.checkpoints)-1].at >= checkpointTicks {
			e.checkpoint()
			e.earn(checkpointTicks)
			e.retire()
		}
	}
	e.settleUpTo(e.now)
}

// beyondUntil says that a tick belongs to an event after the last to be run.
func (e *engine) beyondUntil(p position) bool {
	if e.options.Until == 0 {
		return false
	}
	for e.at(p).event == nil && p+1 < e.end() {
		p++
	}
	return e.at(p).event == nil || e.at(p).event.ID > e.options.Until
}

// catchUp runs what was put off, so that the state shows who is waiting.
func (e *engine) catchUp() {
	for _, o := range slices.Clone(e.active.Items()) {
		for e.mayStep(o) && !o.run.Value.written && e.step(o, false) {
		}
	}
	for _, p := range e.driver.Processes() {
		for _, t := range p.Threads() {
			if o := opOf(t); o != nil && o.run.Value.written {
				for o.next() == driver.StepRead || o.next() == driver.StepWait && !o.call.HasWork() {
					o.call.Step()
				}
			}
		}
	}
}

func (e *engine) checkpoint() {
	e.checkpoints = append(e.checkpoints, checkpoint{e.now, e.driver.Snapshot()})
}

// rewind goes back to the latest checkpoint before a tick, and drops those after it.
func (e *engine) rewind(before position) {
	for len(e.checkpoints) > 1 && e.checkpoints[len(e.checkpoints)-1].at >= before {
		e.checkpoints[len(e.checkpoints)-1] = checkpoint{}
		e.checkpoints = e.checkpoints[:len(e.checkpoints)-1]
	}
	e.restore(e.checkpoints[len(e.checkpoints)-1])
}

func (e *engine) restore(c checkpoint) {
	e.driver.Restore(c.snapshot)
	e.now = c.at
}
