// Package record turns what the emulated driver does into the event stream
// that a tracer would have captured from a kernel.
package record

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// Recorder is a [driver.Observer] that writes to a [binder.Sink]. It knows
// nothing of snapshots: what it has written stays written.
type Recorder struct {
	sink     binder.Sink
	clock    func() binder.Time
	protocol binder.Protocol
	err      error

	devices map[binder.DeviceID]bool
	lastID  binder.EventID
	marks   []binder.Mark
	// deferred counts the flushes and releases that have not ended.
	deferred  int
	queueRuns bool
	// The rest is memory that each event reuses.
	event   binder.Event
	stream  []byte
	payload binder.Payload
}

// Attach makes a recorder the driver's observer, and begins the stream. Of
// about, it takes what the driver's profile does not settle.
func Attach(d *driver.Driver, sink binder.Sink, clock func() binder.Time, about binder.Info) *Recorder {
	r := &Recorder{sink: sink, clock: clock, protocol: d.Profile().Protocol, devices: map[binder.DeviceID]bool{}}
	d.Observer = r
	own := d.Profile().Info()
	about.Emulated, about.Kernel, about.Driver, about.PageSize, about.Features = true, own.Kernel, own.Driver, own.PageSize, own.Features
	about.Points = []binder.Point{binder.PointAllocated, binder.PointFreed, binder.PointWritten, binder.PointDeferredBegin, binder.PointDeferredEnd, binder.PointSignalled}
	r.Write(binder.Event{Kind: binder.KindInfo, Info: &about})
	return r
}

// Err is the sink's first error, after which nothing more was written.
func (r *Recorder) Err() error { return r.err }

// End writes the last event, and returns [Recorder.Err].
func (r *Recorder) End() error {
	r.Write(binder.Event{Kind: binder.KindEnd})
	return r.err
}

// Write adds an event of the front end's own, giving it its number, time and marks.
func (r *Recorder) Write(e binder.Event) {
	r.lastID++
	r.event = e
	r.event.ID, r.event.Time, r.event.Marks = r.lastID, r.clock(), r.marks
	if r.err == nil {
		r.err = r.sink.WriteEvent(&r.event)
	}
	r.marks = r.marks[:0]
}

// Describe names a process. Call it before the process's first open.
func (r *Recorder) Describe(pid binder.PID, process binder.Process) {
	r.Write(binder.Event{Kind: binder.KindProcess, PID: pid, Process: &process})
}

// about begins an event of an open. The driver is not told which thread opens,
// maps or closes, so those are put down to the main one.
func about(kind binder.Kind, p *driver.Process) binder.Event {
	return binder.Event{Kind: kind, Device: p.Context.ID, Open: p.ID, PID: p.PID, TID: binder.TID(p.PID)}
}

func aboutCall(kind binder.Kind, c *driver.Call) binder.Event {
	e := about(kind, c.Process())
	e.PID, e.TID, e.UID = c.PID, c.TID, c.UID
	return e
}

// Opened implements [driver.Observer], as do the methods that follow.
func (r *Recorder) Opened(p *driver.Process) {
	if x := p.Context; !r.devices[x.ID] {
		r.devices[x.ID] = true
		r.Write(binder.Event{Kind: binder.KindDevice, Device: x.ID, DeviceInfo: &binder.DeviceInfo{Name: x.Name, Protocol: r.protocol}})
	}
	r.Write(about(binder.KindOpen, p))
}

func (r *Recorder) Mapped(p *driver.Process, m driver.Mapping, errno binder.Errno) {
	e := about(binder.KindMmap, p)
	e.PID, e.TID, e.Mapping, e.Errno = m.PID, binder.TID(m.PID), m.Mapping, errno
	r.Write(e)
}

func (r *Recorder) Unmapped(p *driver.Process) { r.Write(about(binder.KindUnmap, p)) }

func (r *Recorder) Deferred(w *driver.Deferred) {
	r.deferred++
	r.Write(about(w.Kind, w.Process))
}

func (r *Recorder) Passed(tid binder.TID, point binder.Point) {
	// One run of the kernel's work queue goes on until it has no flush or release left.
	switch point {
	case binder.PointDeferredBegin:
		if r.queueRuns {
			return
		}
		r.queueRuns = true
	case binder.PointDeferredEnd:
		if r.deferred--; r.deferred > 0 {
			return
		}
		r.queueRuns = false
	}
	r.marks = append(r.marks, binder.Mark{TID: tid, Point: point})
}

func (r *Recorder) Entered(c *driver.Call) {
	e := aboutCall(binder.KindEnter, c)
	e.Request, e.NonBlocking, e.Arg = c.Request, c.NonBlocking, c.Arg()
	e.Incomplete = len(e.Arg) < binder.Request(r.protocol.WireRequest(c.Request)).ArgSize()
	if io, ok := r.writeRead(c); ok && io.WriteSize > io.WriteConsumed {
		size := io.WriteSize - io.WriteConsumed
		r.stream = load(r.stream, c.Memory, io.WriteBuffer+binder.Address(io.WriteConsumed), size)
		e.Stream, e.Incomplete = r.stream, uint64(len(r.stream)) < size
	}
	r.Write(e)
}

func (r *Recorder) writeRead(c *driver.Call) (binder.WriteRead, bool) {
	io, err := r.protocol.ParseWriteRead(c.Arg())
	return io, err == nil && c.Request == binder.IoctlWriteRead
}

func (r *Recorder) Sent(c *driver.Call) {
	t := c.Sending()
	command, at := c.Command()
	e := aboutCall(binder.KindSend, c)
	r.stream = r.protocol.AppendCommand(r.stream[:0], command)
	e.Stream = r.stream
	if t.To != nil {
		e.Transaction = ends(t, t.To, t.ToThread)
	}
	e.Transaction.At, e.Transaction.Payload = uint32(at), r.sentPayload(c.Memory, command)
	r.Write(e)
}

func (r *Recorder) Exited(c *driver.Call) {
	e := aboutCall(binder.KindExit, c)
	e.Request, e.Errno, e.Arg = c.Request, c.Errno(), c.Arg()
	if io, ok := r.writeRead(c); ok && io.ReadConsumed > 0 {
		if e.Stream = c.Stream(); uint64(len(e.Stream)) != io.ReadConsumed {
			// The caller began part of the way through its buffer.
			r.stream = load(r.stream, c.Memory, io.ReadBuffer, io.ReadConsumed)
			e.Stream, e.Incomplete = r.stream, uint64(len(r.stream)) < io.ReadConsumed
		}
	}
	if t, received := c.Receiving(); received {
		e.Transaction = ends(t, t.From.Process, t.From)
		e.Transaction.Payload = r.deliveredPayload(t)
	}
	r.Write(e)
}

// ends identifies a transaction and the other party to it.
func ends(t *driver.Transaction, peer *driver.Process, thread *driver.Thread) binder.Transaction {
	out := binder.Transaction{ID: t.ID, PeerOpen: peer.ID, PeerPID: peer.PID}
	if t.Node != nil {
		out.Node = t.Node.ID
	}
	if thread != nil {
		out.PeerTID = thread.TID
	}
	return out
}
