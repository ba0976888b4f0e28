package decode

import "github.com/bindertrace/bindertrace/binder"

// flightIndex finds calls by their transaction ids. Most are in it only for a
// moment and their ids rise, so a small table holds nearly all, faster than a map.
type flightIndex struct {
	table [256]struct {
		id     binder.TransactionID
		flight *flight
	}
	// displaced has those whose place in the table a later one has taken.
	displaced map[binder.TransactionID]*flight
}

func (x *flightIndex) get(id binder.TransactionID) *flight {
	if entry := &x.table[uint8(id)]; entry.id == id && entry.flight != nil {
		return entry.flight
	}
	return x.displaced[id]
}

func (x *flightIndex) put(id binder.TransactionID, f *flight) {
	entry := &x.table[uint8(id)]
	if entry.flight != nil && entry.id != id {
		if x.displaced == nil {
			x.displaced = map[binder.TransactionID]*flight{}
		}
		x.displaced[entry.id] = entry.flight
	}
	delete(x.displaced, id)
	entry.id, entry.flight, f.indexed = id, f, true
}

func (x *flightIndex) remove(id binder.TransactionID) {
	if entry := &x.table[uint8(id)]; entry.id == id && entry.flight != nil {
		entry.flight = nil
	} else {
		delete(x.displaced, id)
	}
}
