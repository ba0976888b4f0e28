package engine

import (
	"cmp"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// open is one open of a device.
type open struct {
	id     binder.OpenID
	pid    binder.PID
	device binder.DeviceID
	// prior says that it was opened before the recording, or unseen.
	prior bool
	// unmapAt is where its mapping ends, if the timeline has that yet.
	unmapAt position
	// flushAt is the latest close of a descriptor for it that the timeline has.
	flushAt position
	// activeAt is the latest event of its ioctls before that.
	activeAt position
	// usedDuringSnapshot says that it was in use while the starting state was read.
	usedDuringSnapshot bool
	// listed says that the starting state has all its nodes.
	listed bool
	// listedBuffers is how many buffers that shows, and listedBytes their size.
	listedBuffers int
	listedBytes   uint64
	// registeredAt is its latest BC_REGISTER_LOOPER in the timeline, from the first gap on.
	registeredAt position
	// splitsWrites says that it has sent a transaction in an ioctl that does not read.
	splitsWrites bool
	// cleared counts, by cookie, the death notices whose clearing awaits confirmation.
	cleared map[binder.Cookie]int

	state driver.Cell[openState]
}

type openState struct {
	process *driver.Process
	openDoubt
	// partial says that a filter may be leaving out some of its events.
	partial bool
	// unmapped says that the driver has been told, or is about to be.
	unmapped bool
	// resized is its receive buffer at [Options.BufferSize].
	resized *driver.Allocator
	// lastIdleExit is the latest return of a read that could take its work.
	lastIdleExit position
	// The times of its latest flush and interrupted read.
	flushedAt, interruptedAt binder.Time
	// unread is the work of the latest lost wake-up, which is reported once.
	unread driver.Work
}

// device is a binder device, with a process that owns the nodes of unknown owner.
type device struct {
	context  *driver.Context
	stranger driver.Cell[*driver.Process]
}

// openFor returns the open of an event, new if it was never introduced.
func (e *engine) openFor(event *record) *open {
	o := e.opens[event.Open]
	if o == nil {
		prior := event.Kind != binder.KindOpen || event.Prior
		o = &open{id: event.Open, pid: event.PID, device: event.Device, prior: prior, unmapAt: never}
		e.opens[event.Open] = o
	}
	return o
}

// peerOf returns the other end of a transaction, or nil if the event does not say.
func (e *engine) peerOf(event *record) *open {
	t := &event.Transaction
	if t.PeerOpen == 0 {
		return nil
	}
	if o := e.opens[t.PeerOpen]; o != nil {
		return o
	}
	return e.openFor(&record{Event: binder.Event{Open: t.PeerOpen, PID: t.PeerPID, Device: event.Device}})
}

// noteActivity marks the opens that an event may have changed under the reader
// of the starting state.
func (e *engine) noteActivity(event *record, o *open) {
	if o.unmapAt == never && event.Kind != binder.KindFlush {
		o.activeAt = e.end() - 1
	}
	if (event.Time > e.snapshotEnd || event.Prior) && !e.outlastsSnapshot(event) {
		return
	}
	o.usedDuringSnapshot = true
	if peer := e.peerOf(event); peer != nil {
		peer.usedDuringSnapshot = true
	}
}

// outlastsSnapshot says that an event begins a write from before the capture which
// showed only at its return. Its unseen commands may have run at any time until then.
func (e *engine) outlastsSnapshot(event *record) bool {
	if !event.Prior || event.Kind != binder.KindEnter || event.Request != binder.IoctlWriteRead || e.snapshotEnd == 0 || event.Time <= e.snapshotEnd {
		return false
	}
	io, _ := e.protocol.ParseWriteRead(event.Arg) // a cut argument has no write
	return io.WriteSize > 0
}

func (e *engine) deviceFor(id binder.DeviceID, name string) *device {
	if e.devices[id] == nil {
		e.devices[id] = &device{context: e.driver.NewContext(id, cmp.Or(name, "binder"))}
	}
	return e.devices[id]
}

func (e *engine) strangerOf(x *driver.Context) *driver.Process {
	cell := &e.devices[x.ID].stranger
	if cell.Value == nil {
		*cell.Edit(e.driver) = x.Open(0, 0, nil)
	}
	return cell.Value
}

// processOf returns the driver's process for an open, opening it on first use.
func (e *engine) processOf(o *open) *driver.Process {
	if o.state.Value.process == nil {
		state := o.state.Edit(e.driver)
		*state = openState{process: e.deviceFor(o.device, "").context.Open(o.id, o.pid, o), openDoubt: noDoubt, partial: e.filter.drops(o.pid)}
		switch {
		case o.prior || o.isPartial():
			e.doubtOpen(o, e.missingStart())
		case e.filter.active || e.filter.otherDevices:
			e.noteGap(o, Filtered).statusUnknown = true
		}
	}
	return o.state.Value.process
}

// openOf returns nil for no process, and for a device's stranger.
func openOf(p *driver.Process) *open {
	if p == nil {
		return nil
	}
	o, _ := p.Tag.(*open)
	return o
}

func (e *engine) mmap(k *tick) {
	event, p := k.event, e.processOf(k.open)
	mapping := driver.Mapping{Mapping: event.Mapping, PID: cmp.Or(event.PID, p.PID)}
	errno := p.CanMap(mapping)
	if event.Errno == 0 && errno == 0 {
		errno = p.Map(mapping)
		if size := e.options.BufferSize; size != 0 {
			k.open.state.Edit(e.driver).resized = e.driver.NewAllocator(size)
		}
	}
	k.outcome = nil
	// ENOMEM comes from before the driver. An event with no thread may have the
	// opener's pid where a child made the call.
	outside := event.Errno == binder.ENOMEM || event.Errno == binder.EINVAL && event.TID == 0
	if errno != event.Errno && !event.Prior && k.open.state.Value.gap == Verified && !outside {
		emulated := event.Clone()
		emulated.Errno = errno
		k.outcome = &Outcome{Mismatch: &Mismatch{Field: "mmap result", Recorded: event.Errno.Error(), Emulated: errno.Error(), Event: emulated}}
		e.doubtOpen(k.open, AfterDivergence)
	}
}
