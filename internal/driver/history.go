package driver

import "slices"

// epoch names the stretch between one snapshot or restore and the next. An
// object is saved on its first change in each.
type epoch uint64

type history struct {
	epoch epoch
	// latest collects the changes of this epoch. It is nil if nobody can go back.
	latest *Snapshot
}

// Snapshot is a state that the driver was in. Snapshots form a tree whose
// edges all point toward the present state, so one that the front end drops is
// garbage unless an older one is still held.
type Snapshot struct {
	lastID uint32
	// Swapping changes, last first, turns the state of toward into this one.
	toward  *Snapshot
	changes []change
}

// change holds the other value of one object.
type change interface{ swap() }

type saved[T any] struct {
	at    *T
	value T
}

func (s *saved[T]) swap() { *s.at, s.value = s.value, *s.at }

// save keeps the value of an object that is about to change, and stamps it.
func save[T any](d *Driver, object *T, stamp *epoch) {
	if d.latest != nil {
		d.latest.changes = append(d.latest.changes, &saved[T]{object, *object})
	}
	*stamp = d.epoch
}

// Snapshot marks the present state, in constant time. It covers everything but
// the bytes of receive buffers and what lies behind [Memory] and [Files].
func (d *Driver) Snapshot() *Snapshot {
	s := &Snapshot{lastID: d.lastID}
	if d.latest != nil {
		d.latest.toward = s
	}
	d.latest = s
	d.epoch++
	return s
}

// Restore returns to a snapshot, in time proportional to the objects changed
// on the way. Snapshots may be restored in any order and any number of times.
// A call that was begun later must be begun again; a process that was opened
// later must not be used.
func (d *Driver) Restore(s *Snapshot) {
	var buf [8]*Snapshot
	path := buf[:0]
	for at := s; at != nil; at = at.toward {
		path = append(path, at)
	}
	for _, at := range slices.Backward(path) {
		slices.Reverse(at.changes)
		for _, c := range at.changes {
			c.swap()
		}
		// The same swaps now lead the other way. What came after the latest
		// snapshot has no name, so nobody can ask for it again.
		if from := at.toward; from != nil {
			from.toward, from.changes = at, at.changes
		}
		at.toward, at.changes = nil, nil
	}
	d.lastID, d.latest = s.lastID, s
	d.epoch++
}

// list is a slice that is copied on its first change in each epoch, so that
// saving its owner does not cost its length.
type list[T comparable] struct {
	items []T
	epoch epoch
}

func (l *list[T]) edit(d *Driver) {
	if l.epoch != d.epoch {
		save(d, l, &l.epoch)
		l.items = slices.Clone(l.items)
	}
}

func (l *list[T]) empty() bool { return len(l.items) == 0 }

func (l *list[T]) push(d *Driver, item T) {
	l.edit(d)
	l.items = append(l.items, item)
}

func (l *list[T]) insert(d *Driver, i int, item T) {
	l.push(d, item)
	if i < len(l.items)-1 {
		copy(l.items[i+1:], l.items[i:])
		l.items[i] = item
	}
}

func (l *list[T]) removeAt(d *Driver, i int) T {
	l.edit(d)
	var zero T
	item, last := l.items[i], len(l.items)-1
	if i == 0 && last > 16 {
		// Draining a long queue must not be quadratic.
		l.items[0], l.items = zero, l.items[1:]
		return item
	}
	if i < last {
		copy(l.items[i:], l.items[i+1:])
	}
	l.items[last], l.items = zero, l.items[:last]
	return item
}

// remove does nothing if the item is absent.
func (l *list[T]) remove(d *Driver, item T) {
	if i := slices.Index(l.items, item); i >= 0 {
		l.removeAt(d, i)
	}
}
