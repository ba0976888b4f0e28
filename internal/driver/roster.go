package driver

import "slices"

// roster stands for one of the kernel's lists that can grow long, and from which
// any member may leave. It keeps the order of arrival, and a change does not cost
// its length.
type roster[T comparable] struct{ sorted[T] }

// add returns the rank by which the item is found again.
func (r *roster[T]) add(d *Driver, item T) (rank uint64) {
	if chunks := r.chunks.items; len(chunks) > 0 {
		last := chunks[len(chunks)-1].items
		rank = last[len(last)-1].key + 1
	}
	r.insert(d, rank, item)
	return rank
}

// drop does nothing if the item has left, since its rank may be another's by now.
func (r *roster[T]) drop(d *Driver, rank uint64, item T) {
	if r.find(rank) == item {
		r.remove(d, rank)
	}
}

// oldestFirst returns a copy, so the roster may change while that is used.
func (r *roster[T]) oldestFirst() []T { return slices.Collect(r.all()) }
