package trace

import (
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bindertrace/bindertrace/binder"
)

// Fields of FtraceEventBundle, of FtraceEvent, and of its print event.
const (
	bundleCPU         = 1
	bundleEvent       = 2
	bundleLost        = 3
	bundlePreviousEnd = 10

	eventTime        = 1
	eventTID         = 2
	eventPrint       = 3
	eventTransaction = 50
	eventReceived    = 51
	eventNewTask     = 235
	eventRename      = 236
	eventExit        = 238
	eventAllocate    = 323
	eventReturn      = 486

	printText = 2
)

// bundle is what an FtraceEventBundle says besides its records.
type bundle struct {
	cpu         int
	lost        bool
	previousEnd binder.Time
	// first and last are the times of its events, if it has any.
	first, last binder.Time
	hasEvents   bool
}

type cpuState struct {
	// last is the time of its last event, and gap says that others are missing since.
	last binder.Time
	gap  bool
}

// readBundle takes a run of one CPU's events. Which CPU's may be said after them.
func (p *Perfetto) readBundle(data []byte) {
	var b bundle
	for len(data) > 0 {
		m := message{rest: data}
		if !m.next() {
			p.packets.damaged("a packet is malformed")
		}
		switch data = m.rest; m.field {
		case bundleCPU:
			b.cpu = int(m.value % maxCPUs)
		case bundleEvent:
			p.readAnyEvent(&b, m.data)
			data = p.readUsualEvents(&b, data)
		case bundleLost:
			b.lost = m.value != 0
		case bundlePreviousEnd:
			b.previousEnd = binder.Time(m.value & maxTime)
		}
	}
	p.noteLosses(&b)
	p.commit(b.cpu)
}

func (p *Perfetto) noteLosses(b *bundle) {
	if b.cpu >= len(p.cpus) {
		p.cpus = append(p.cpus, make([]cpuState, b.cpu+1-len(p.cpus))...)
	}
	if p.dropped || p.packets.skipped {
		// The missing packets may have been any CPU's.
		for i := range p.cpus {
			p.cpus[i].gap = true
		}
		p.dropped, p.packets.skipped = false, false
	}
	cpu := &p.cpus[b.cpu]
	if b.lost {
		cpu.gap = true
	} else if b.previousEnd != 0 && cpu.last == 0 {
		// A first bundle that names an earlier one is what a ring has left of the CPU.
		p.addLoss(b.cpu, 0, b.previousEnd, 0)
	}
	if b.hasEvents {
		if cpu.gap {
			p.addLoss(b.cpu, cpu.last, b.first, 0)
		}
		*cpu, p.end = cpuState{last: b.last}, max(p.end, b.last)
	}
}

func (p *Perfetto) readAnyEvent(b *bundle, event []byte) {
	var at binder.Time
	var tid binder.TID
	m := message{rest: event}
	field, body := m.field, m.data
	for m.next() {
		switch {
		case m.field == eventTime:
			at = binder.Time(m.value & maxTime)
		case m.field == eventTID:
			tid = binder.TID(m.value)
		case m.data != nil:
			field, body = m.field, m.data
		}
	}
	if b.last = at; !b.hasEvents {
		b.first, b.hasEvents = at, true
	}
	p.readBody(at, tid, field, body)
}

// A heading is how a usual event starts: the tag of its time, the time, the tag of its
// thread and the thread. The next event's mostly differs only in the time's digits.
type heading struct {
	// The bits under each mask are as in the word at that place.
	timeMask, timeBits, tidMask, tidBits word
	tidTagAt, size                       uint8
	tid                                  binder.TID
}

// eventStart is enough of an event for all that comes before its body's content.
type eventStart [48]byte

func (e *eventStart) word(at uint8) word { return wordAt(e[at%32:]) }

func (h *heading) fits(e *eventStart) bool {
	const timeTag = eventTime<<3 | byte(protowire.VarintType)
	return e[0] == timeTag && e.word(1)&h.timeMask == h.timeBits && e.word(h.tidTagAt)&h.tidMask == h.tidBits
}

// learn takes the heading from an event, and reports whether that has one.
func (h *heading) learn(e *eventStart) bool {
	const tidTag = eventTID<<3 | word(protowire.VarintType)
	time := e.word(1)
	h.tidTagAt = uint8(1 + time.size())
	tagged := e.word(h.tidTagAt)
	tid := tagged >> 8
	h.timeMask, h.tidMask = time.mask()&continues, tid.mask()<<8|0xff
	h.timeBits, h.tidBits = time&h.timeMask, tagged&h.tidMask&^0xff|tidTag
	h.size, h.tid = h.tidTagAt+uint8(1+tid.size()), binder.TID(tid.value())
	return time.size() <= 8 && tid.size() <= 7 && h.fits(e)
}

// readUsualEvents is [Perfetto.readAnyEvent] for the events at the start of data that
// have a heading and a body, with nothing else. That is how Perfetto writes them, and
// nearly all of a trace. It returns what follows.
func (p *Perfetto) readUsualEvents(b *bundle, data []byte) []byte {
	const eventTag, longestPrefix = bundleEvent<<3 | byte(protowire.BytesType), 5
	h := heading{timeBits: 1} // It fits nothing.
	var last word
	at := 0
	for at+longestPrefix+len(eventStart{}) <= len(data) {
		prefix := wordAt(data[at : at+8])
		size, n := (prefix >> 8).length()
		start := at + 1 + n
		end, e := start+size, (*eventStart)(data[start:start+len(eventStart{})])
		if byte(prefix) != eventTag || end > len(data) || !h.fits(e) && !h.learn(e) {
			break
		}
		tag, tagSize := e.word(h.size), uint8(1)
		field := tag & 0x7f >> 3
		if tag&0x80 != 0 {
			field, tagSize = field|tag>>4&0x7f0, 2
		}
		if protowire.Type(tag&7) != protowire.BytesType || tag&0x8080 == 0x8080 || size <= int(h.size) {
			break
		}
		if wanted[field] {
			bodySize, n := e.word(h.size + tagSize).length()
			if int(h.size+tagSize)+n+bodySize != size {
				break
			}
			p.readBody(binder.Time(e.word(1).value()), h.tid, protowire.Number(field), data[end-bodySize:end])
		}
		last, at = e.word(1), end
	}
	if last != 0 {
		b.last = binder.Time(last.value())
	}
	return data[at:]
}

// wanted has the events that [Perfetto.readBody] reads, among all whose tags fit two bytes.
var wanted = [1 << 11]bool{
	eventPrint: true, eventTransaction: true, eventReceived: true, eventAllocate: true,
	eventReturn: true, eventExit: true, eventNewTask: true, eventRename: true,
}

func (p *Perfetto) readBody(at binder.Time, tid binder.TID, field protowire.Number, body []byte) {
	var v numbers
	switch f := &p.flat; field {
	case eventPrint:
		if len(body) > 2 && body[0] == printText<<3|byte(protowire.BytesType) && int(int8(body[1])) == len(body)-2 {
			p.addMarker(at, tid, body[2:])
		} else {
			p.addMarker(at, tid, f.read(body).data[printText])
		}
	case eventTransaction:
		v.read(body)
		p.addSend(at, tid, v[1], v[2], v[3], v[4], v[5], v[6], v[7])
	case eventReceived:
		v.read(body)
		p.addStep(at, tid, binder.StepReceive, v[1])
	case eventAllocate:
		v.read(body)
		w := &p.addStep(at, tid, binder.StepAllocate, v[2]).words
		w[0], w[1], w[2] = v[1], v[3], v[4]
	case eventReturn:
		v.read(body)
		p.addReturn(at, tid, binder.Op(v[1]))
	case eventExit:
		p.add(at, tid, binder.StepExit)
	case eventNewTask:
		p.Tasks.NameThread(binder.TID(f.read(body).values[1]), f.data[2])
	case eventRename:
		p.Tasks.NameThread(binder.TID(f.read(body).values[1]), f.data[3])
	}
}
