package trace

import "github.com/bindertrace/bindertrace/binder"

// Packed is an event on its way from an importer. A tracepoint takes a sixth of
// a [binder.Event]'s room, and is made into one only where that is used.
type Packed struct {
	ID binder.EventID
	// whole is set for any other event.
	whole *binder.Event
	name  string
	pid   binder.PID
	record
}

// Whole packs an event that is no tracepoint, and keeps it.
func Whole(e *binder.Event) Packed { return Packed{ID: e.ID, whole: e} }

// Unpack sets e to the event. Its Data may be in buffer, which is grown as needed.
func (p *Packed) Unpack(e *binder.Event, buffer *[]byte) {
	if p.whole != nil {
		*e = *p.whole
		e.ID = p.ID
		return
	}
	t := binder.Trace{Step: p.step, ID: p.id}
	switch w := &p.words; p.step {
	case binder.StepCall, binder.StepReply:
		t.Node, t.PeerPID, t.PeerTID, t.Code, t.Flags = binder.NodeID(w[0]), binder.PID(w[1]), binder.TID(w[2]), w[3], binder.Flags(w[4])
	case binder.StepAllocate:
		t.DataSize, t.OffsetsSize, t.BuffersSize = uint64(w[0]), uint64(w[1]), uint64(w[2])
	case binder.StepReturn:
		t.Op = binder.Op(w[0])
	}
	*buffer = binder.AppendTrace((*buffer)[:0], &t)
	*e = binder.Event{}
	e.Kind, e.ID, e.Time, e.PID, e.TID, e.Name, e.Data = binder.KindTrace, p.ID, p.time, p.pid, p.tid, p.name, *buffer
}
