package pcapng

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/sequence"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

// Reader reads the events of a capture, and skips packets of other kinds.
//
// Where packets are missing from the file, because it was filtered or is
// damaged, it reports a [binder.KindLoss]. It does the same where a capture that
// claims to be whole has events that cannot have followed each other.
type Reader struct {
	scanner scanner
	fields  fieldDecoder
	// queue holds events that are ready, when one packet gives several.
	queue    []binder.Event
	importer *importer
	checker  *sequence.Checker
	err      error

	// started says that the stream has its opening, and nextFile that this file has given no event yet.
	started, nextFile bool
	sawTraffic        bool
	nextSequence      uint32
	lastTime          binder.Time
	knownDevices      []bool
	earlierFrames     binder.EventID

	// joined gathers an event that spans packets; first is where it began.
	joined []byte
	first  packet
}

// NewReader fails with [ErrNotCapture] if in holds something else than pcapng.
func NewReader(in io.Reader) (*Reader, error) {
	w, err := openWindow(in)
	if err != nil {
		return nil, err
	}
	return &Reader{scanner: scanner{window: w}, checker: new(sequence.Checker)}, nil
}

// Continue moves on to another file, and goes on counting packets. The pieces
// that Wireshark's tools cut a capture into then read as the whole did.
func (r *Reader) Continue(in io.Reader) error {
	w, err := openWindow(in)
	if err != nil {
		return err
	}
	*r = Reader{
		scanner: scanner{window: w, frames: r.scanner.frames}, earlierFrames: r.scanner.frames,
		started: r.started, nextFile: true, nextSequence: r.nextSequence, lastTime: r.lastTime, knownDevices: r.knownDevices,
		checker: r.checker,
	}
	return nil
}

// ReadEvent implements [binder.Source]. In place of io.EOF it may return a
// [DamageError], [ErrNoBinderTraffic] or [ErrVersion].
func (r *Reader) ReadEvent(e *binder.Event) error {
	var p packet
	for len(r.queue) == 0 {
		if r.err != nil {
			return r.err
		}
		if !r.scanner.next(&p) {
			r.err = r.endOfInput()
			continue
		}
		if p.iface.linkType != linkType || len(p.data) < len(fastpacket.Tag) {
			continue
		}
		var ready bool
		var err error
		// Go compares short strings inline, and calls a function for long ones.
		switch tag, body := p.data[:len(fastpacket.Tag)], p.data[len(fastpacket.Tag):]; {
		case string(tag[:8]) == fastpacket.Tag[:8] && string(tag[8:]) == fastpacket.Tag[8:]:
			ready, err = r.readPacket(&p, body, e)
		case string(tag) == binderdumpTag:
			err = r.importPacket(&p, body)
		}
		switch {
		case ready:
			return nil
		case errors.Is(err, ErrVersion) && r.sawTraffic && p.frame > 1 && r.scanner.section.offset == 0:
			// One section has one version, so this is a damaged byte.
			r.scanner.noteDamage(p.offset, errors.New("a packet has another format version than those before it"))
		case errors.Is(err, ErrVersion):
			r.err = err
		case err != nil && p.truncated:
			r.scanner.noteDamage(p.offset, fmt.Errorf(`a packet was cut to %d bytes, as "editcap -s" does, which loses its event`, len(p.data)))
		case err != nil:
			r.scanner.noteDamage(p.offset, err)
		}
	}
	*e, r.queue = r.queue[0], r.queue[1:]
	return nil
}

func (r *Reader) endOfInput() error {
	if len(r.joined) > 0 {
		r.scanner.noteDamage(r.first.offset, errors.New("the file ends inside an event that spans packets"))
	}
	switch {
	case r.scanner.damage != nil:
		return r.scanner.damage
	case !r.sawTraffic:
		return fmt.Errorf("%w: none of its %d packets is from bindertrace or binderdump", ErrNoBinderTraffic, r.scanner.frames-r.earlierFrames)
	}
	return io.EOF
}

// readPacket reports whether e is the next event. Otherwise it may have queued some.
func (r *Reader) readPacket(p *packet, body []byte, e *binder.Event) (ready bool, err error) {
	if err := checkHeader(body); err != nil {
		return false, err
	}
	r.sawTraffic = true
	if body[atFlags]&(fastpacket.FlagMore|fastpacket.FlagContinued) != 0 {
		if body, err = r.join(p, body); body == nil {
			return false, err
		}
		p = &r.first
	}
	r.joined = r.joined[:0]
	decodeHeader(body, e)
	if err := r.fields.decode(body[fastpacket.HeaderSize:], e); err != nil {
		return false, err
	}
	e.ID, e.Time = p.frame, p.time
	number := le.Uint32(body[atSequence:])
	if number == r.nextSequence && !r.nextFile && int(e.Device) < len(r.knownDevices) && r.knownDevices[e.Device] && r.isUsual(e) {
		r.nextSequence, r.lastTime = number+1, e.Time
		return true, nil
	}
	r.queueMissing(p, number, e)
	r.lastTime = e.Time
	for i := range r.queue {
		r.checker.Next(&r.queue[i])
	}
	if loss, missing := r.checker.Next(e); missing {
		r.queue = append(r.queue, binder.Event{Kind: binder.KindLoss, ID: e.ID, Time: e.Time, Loss: loss})
	}
	if len(r.queue) > 0 {
		r.queue = append(r.queue, *e)
		return false, nil
	}
	return true, nil
}

// isUsual gives an event to the checker in the quick way, and reports whether that has taken it.
func (r *Reader) isUsual(e *binder.Event) bool {
	switch e.Kind {
	case binder.KindEnter:
		return !e.Prior && r.checker.UsualEnter(e.Open, e.TID, e.Time)
	case binder.KindSend:
		return r.checker.UsualSend(e.Open, e.TID, e.Transaction.ID, e.Time)
	case binder.KindExit:
		return r.checker.UsualExit(e.Open, e.TID, e.Transaction.ID, e.Time)
	}
	return false
}

// join returns the whole body once its last packet is in. An event that lacks a
// packet is dropped, and the gap in the sequence reports it.
func (r *Reader) join(p *packet, body []byte) ([]byte, error) {
	switch {
	case body[atFlags]&fastpacket.FlagContinued == 0:
		r.joined, r.first = append(r.joined[:0], body...), *p
	case len(r.joined) == 0 || le.Uint32(r.joined[atSequence:]) != le.Uint32(body[atSequence:]):
		r.joined = r.joined[:0]
		return nil, nil
	case len(r.joined)+len(body) > maxEvent:
		r.joined = r.joined[:0]
		return nil, fmt.Errorf("an event is over the limit of %d MiB", maxEvent>>20)
	default:
		if len(r.joined)+len(body) > cap(r.joined) {
			// append alone would take so many small steps that their garbage is five times the event.
			r.joined = slices.Grow(r.joined, min(len(r.joined)+len(body), maxEvent-len(r.joined)))
		}
		r.joined = append(r.joined, body[fastpacket.HeaderSize:]...)
	}
	if body[atFlags]&fastpacket.FlagMore != 0 {
		return nil, nil
	}
	return r.joined, nil
}

// queueMissing makes up for packets that were removed before e: consumers may
// rely on a stream's opening and on devices being introduced.
func (r *Reader) queueMissing(p *packet, number uint32, e *binder.Event) {
	if r.nextFile && number != r.nextSequence {
		// It may be of another capture. If it may also be of this one, count only what is missing for certain.
		if r.started, r.knownDevices = false, nil; int32(number-r.nextSequence) < 0 {
			r.nextSequence = 0
		}
	}
	if r.nextFile = false; e.Kind == binder.KindInfo {
		// Nothing may come before the opening, not even a device that it names.
		r.started, r.nextSequence, r.knownDevices, e.Device = true, number, nil, 0
	} else if !r.started {
		r.started, r.lastTime = true, e.Time
		r.queue = append(r.queue, binder.Event{Kind: binder.KindInfo, ID: e.ID, Time: e.Time,
			Info: &binder.Info{Producer: r.scanner.section.program, Filter: "the start of the file was removed"}})
	}
	if gap := int32(number - r.nextSequence); gap > 0 {
		r.queue = append(r.queue, binder.Event{Kind: binder.KindLoss, ID: e.ID, Time: e.Time,
			Loss: binder.Loss{Since: r.lastTime, Events: uint64(gap), Cause: binder.LossRemoved}})
	} else if gap < 0 {
		r.scanner.noteDamage(p.offset, errors.New("packets repeat or are out of order, as when two Binder captures are merged by time"))
	}
	r.nextSequence = number + 1

	if missing := int(e.Device) + 1 - len(r.knownDevices); missing > 0 {
		r.knownDevices = append(r.knownDevices, make([]bool, missing)...)
	}
	if e.Device != 0 && e.Kind != binder.KindDevice && !r.knownDevices[e.Device] {
		r.queue = append(r.queue, binder.Event{Kind: binder.KindDevice, ID: e.ID, Time: e.Time, Device: e.Device,
			DeviceInfo: &binder.DeviceInfo{Name: cmp.Or(p.iface.name, "unknown"), Protocol: binder.Protocol8}})
	}
	r.knownDevices[e.Device] = true
}
