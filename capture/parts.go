package capture

import (
	"unsafe"

	"github.com/bindertrace/bindertrace/binder"
)

// part is a copy of a range of a process's memory.
type part struct {
	address binder.Address
	data    []byte
}

func partOf(rec record) part {
	p := view[partRecord](rec)
	return part{p.address, rec[unsafe.Sizeof(*p):][:p.size]}
}

// partStore keeps each thread's parts until the event that they precede.
type partStore struct {
	byThread map[binder.TID]*threadParts
	spare    []*threadParts
}

type threadParts struct {
	parts []part
	bytes []byte
}

// maxPartThreads is far above the number of processors, each of which writes one
// event at a time. Any more are left over from events that were lost.
const maxPartThreads = 1024

func (s *partStore) add(rec record) {
	tid := rec.head().tid
	t := s.byThread[tid]
	if t == nil {
		if s.byThread == nil || len(s.byThread) >= maxPartThreads {
			s.byThread = map[binder.TID]*threadParts{}
		}
		if last := len(s.spare) - 1; last >= 0 {
			t, s.spare = s.spare[last], s.spare[:last]
			t.parts, t.bytes = t.parts[:0], t.bytes[:0]
		} else {
			t = &threadParts{}
		}
		s.byThread[tid] = t
	}
	p, start := partOf(rec), len(t.bytes)
	t.bytes = append(t.bytes, p.data...)
	t.parts = append(t.parts, part{p.address, t.bytes[start:]})
}

// take returns an event's parts, which are valid until the next add, and
// drops any that the thread's lost events left before them.
func (s *partStore) take(r *eventRecord) []part {
	if len(s.byThread) == 0 {
		return nil
	}
	t := s.byThread[r.tid]
	if t == nil {
		return nil
	}
	delete(s.byThread, r.tid)
	s.spare = append(s.spare, t)
	return t.parts[max(len(t.parts)-int(r.parts), 0):]
}

// memory is the parts of one event that have yet to be used. They are asked
// for in the order in which bpf/payload.h records them.
type memory []part

func (m *memory) next(address binder.Address) []byte {
	for i, p := range *m {
		if p.address == address {
			*m = (*m)[i+1:]
			return p.data
		}
	}
	return nil
}
