package decode

import (
	"fmt"
	"iter"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android"
	"github.com/bindertrace/bindertrace/internal/schema"
)

// Options configure a [Decoder]. The zero value is usable.
type Options struct {
	// Schemas take precedence over those that the stream carries and those built in.
	Schemas *Schemas
	// AsFinished hands each call over when it ends. Otherwise calls come in the
	// order in which they began, except that none waits more than a second of
	// the stream's time for an earlier one, which then comes when it ends.
	AsFinished bool
	// Warn, if set, is told of a schema pack in the stream that cannot be read.
	Warn func(error)
}

// Decoder is a [binder.Sink] that rebuilds calls. It is not safe for concurrent use.
type Decoder struct {
	options Options
	handle  func(*Call) error
	err     error

	catalog *catalog
	release android.Release
	// now is the event being decoded.
	now Leg
	// spareID is the next id for a prior call, until the first transaction is seen.
	spareID binder.EventID
	// losses counts the gaps so far; doubts those that can mix two calls up.
	losses, doubts int
	// lastLoss is the cause of the latest.
	lastLoss binder.LossCause
	// filtered says that the producer left traffic out on purpose.
	filtered bool

	devices   map[binder.DeviceID]*device
	processes map[binder.PID]*process
	departed  []*process
	opens     map[openKey]*open
	recent    [256]*thread
	nodes     map[binder.NodeID]*node
	lastID    uint32

	flights flightList
	byID    flightIndex
	waiting queue
	spare   []*flight
	command binder.Command
	// failing holds the threads that have a failed call, oldest first.
	failing []*thread
	peaks   []*handleCounter

	tracing tracing
	notes   map[noteKey]*note
}

// NewDecoder returns a decoder that gives each call to handle, except those of
// the tracer itself. A call is valid only until handle returns; see [Call.Clone].
func NewDecoder(options Options, handle func(*Call) error) *Decoder {
	d := &Decoder{
		options: options, handle: handle, catalog: &catalog{given: options.Schemas.all(), carried: map[string]*carriedPack{}},
	}
	d.forgetSystem()
	return d
}

func (d *Decoder) forgetSystem() {
	d.devices, d.processes, d.opens = map[binder.DeviceID]*device{}, map[binder.PID]*process{}, map[openKey]*open{}
	d.nodes, d.recent = map[binder.NodeID]*node{}, [256]*thread{}
	d.tracing, d.peaks = tracing{}, nil
}

// WriteEvent implements [binder.Sink]. It fails only with the handler's error,
// and ever after.
func (d *Decoder) WriteEvent(e *binder.Event) error {
	if e.Kind == binder.KindInfo && e.Info != nil && !e.Info.Continues {
		d.finishAll() // Another recording begins, by another clock.
	}
	// A live producer may not number its events.
	if d.now.Time = e.Time; e.ID != 0 {
		d.now.Event = e.ID
	} else {
		d.now.Event++
	}
	switch e.Kind {
	case binder.KindEnter:
		d.enter(e)
	case binder.KindSend:
		d.send(e)
	case binder.KindExit:
		d.exit(e)
	case binder.KindTrace:
		d.traced(e)
	default:
		d.fact(e)
	}
	d.drain()
	return d.err
}

// fact takes the events that are not ioctls.
func (d *Decoder) fact(e *binder.Event) {
	switch e.Kind {
	case binder.KindInfo:
		if e.Info == nil {
			return
		}
		if !e.Info.Continues {
			// The new recording's ids mean other things.
			d.forgetSystem()
			d.spareID = d.now.Event
		}
		d.release, d.filtered = android.ForSDK(e.Info.SDK), e.Info.Filter != ""
	case binder.KindDevice:
		if dev := d.device(e.Device); e.DeviceInfo != nil {
			dev.DeviceInfo = *e.DeviceInfo
		}
	case binder.KindProcess:
		if e.Process != nil {
			d.describe(e.PID, e.Process)
		}
	case binder.KindOpen:
		if d.opens[keyOf(e)] == nil {
			d.open(e).prior = e.Prior
		}
	case binder.KindMmap:
		if e.Errno == 0 {
			s := &d.open(e).space
			s.size, s.address = min(e.Mapping.Size, maxMapping), e.Mapping.Address
		}
	case binder.KindUnmap:
		d.open(e).unmapped = d.now
	case binder.KindRelease:
		d.released(d.open(e))
	case binder.KindState:
		d.seed(e)
	case binder.KindService:
		n := d.nodeByID(e.Node, d.device(e.Device))
		if n.name(e.Name); e.PID != 0 {
			n.setOwner(d.process(e.PID))
		}
	case binder.KindLoss:
		if e.Loss.Events == 0 {
			return // Only marks were lost, which decoding does not use.
		}
		d.lastLoss = e.Loss.Cause
		if d.losses++; e.Loss.Calls > 0 && e.Loss.Replies > 0 || e.Loss.Calls+e.Loss.Replies == 0 {
			d.doubts++
		}
	case binder.KindLog:
		d.logged(e)
	case binder.KindParcel:
		d.loneParcel(e)
	case binder.KindAttachment:
		d.attach(e)
	}
}

func (d *Decoder) attach(e *binder.Event) {
	if e.Name == NoteName {
		d.readNote(e.Data)
	}
	if !schema.IsPack(e.Data) {
		return
	}
	names, err := d.catalog.carry(e.Data)
	if err != nil {
		if d.options.Warn != nil {
			d.options.Warn(fmt.Errorf("event %d: %w", d.now.Event, err))
		}
		return
	}
	for _, dev := range d.devices {
		for _, ifaces := range dev.ifaces {
			for _, i := range ifaces {
				_, declared := slices.BinarySearch(names, i.name)
				i.stale = i.stale || declared
			}
		}
	}
}

// Flush hands over every call that has ended, without waiting for earlier ones.
// Call it when a live stream falls silent.
func (d *Decoder) Flush() error {
	d.endFailing(true)
	for d.waiting.len() > 0 {
		d.passFirst()
	}
	return d.err
}

// Close hands over the remaining calls, those still in flight included.
func (d *Decoder) Close() error {
	d.finishAll()
	return d.Flush()
}

// InFlight yields the calls that have not ended, oldest first, as far as they
// are known. They are valid until the next event.
func (d *Decoder) InFlight() iter.Seq[*Call] {
	return func(yield func(*Call) bool) {
		for f := d.flights.first; f != nil; f = f.next {
			if !f.hidden() && !yield(d.preview(f)) {
				return
			}
		}
	}
}

// CallOfTransaction returns the call in flight whose request or reply has this
// id, or nil. It is valid until the next event.
func (d *Decoder) CallOfTransaction(id binder.TransactionID) *Call {
	for f := d.flights.last; f != nil && id != 0; f = f.previous {
		if f.Request.Transaction == id || f.Reply.Transaction == id {
			return d.preview(f)
		}
	}
	return nil
}

// CallOfThread returns the call in flight that a thread has last sent, answered
// or taken, or nil. It is valid until the next event.
func (d *Decoder) CallOfThread(open binder.OpenID, tid binder.TID) *Call {
	o := d.opens[openKey{open: open}]
	if o == nil || o.threads[tid] == nil {
		return nil
	}
	t := o.threads[tid]
	if t.failed != nil {
		return d.preview(t.failed)
	}
	if n := len(t.acks); n > 0 && t.acks[n-1].flight != nil && (t.top() == nil || t.top().Delivered.Event < t.acks[n-1].event) {
		return d.preview(t.acks[n-1].flight)
	}
	if f := t.top(); f != nil {
		return d.preview(f)
	}
	return nil
}

// Process returns what the stream has said of a process so far.
func (d *Decoder) Process(pid binder.PID) Endpoint {
	if p := d.processes[pid]; p != nil {
		return p.endpoint(0)
	}
	return Endpoint{PID: pid, UID: binder.UnknownUID}
}

// Alive reports whether a process has a binder device open, as far as the stream shows.
func (d *Decoder) Alive(pid binder.PID) bool {
	p := d.processes[pid]
	return p != nil && !p.gone.Seen()
}
