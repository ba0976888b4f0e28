package bytecode

import "github.com/bindertrace/bindertrace/decode/value"

// slot is what a register, a field or an element holds. The zero slot is 0 and null.
type slot struct {
	// n is an integer, or the bits of a float or a double.
	n   int64
	ref *object
	// origin is the node that the value was read as, or 0.
	origin int32
	marks
}

// marks are a struct of their own because Go keeps no more than four fields in registers.
type marks struct {
	// unknown says that n, and whether ref is null, cannot be relied on.
	unknown bool
	// derived says that the value was computed from its origin.
	derived bool
	// term says which of a recorded run's numbers n is.
	term term
}

var unknown = slot{marks: marks{unknown: true}}

func integer(n int) slot { return slot{n: int64(n)} }

func boolean(b bool) slot {
	if b {
		return slot{n: 1}
	}
	return slot{}
}

func (s slot) isNull() bool { return s.ref == nil && !s.unknown }

// from gives s the origin of another slot, unless it has one.
func (s slot) from(source slot) slot {
	if s.origin == 0 && source.origin != 0 {
		s.origin, s.derived = source.origin, true
	}
	return s
}

// shape says how an object keeps its content.
type shape uint8

const (
	// instance has fields. An enum's constant also has its name and ordinal as items.
	instance shape = iota
	// opaque is of a class whose code is not at hand. Its items are the values
	// from the parcel that it has been given.
	opaque
	// text is a String or a StringBuilder.
	text
	// box has its number as its one item.
	box
	// sequence is an array, a list or a set.
	sequence
	// mapping has keys and values in turn as its items.
	mapping
	// parsed is something that the parcel has read for us, and is in source.
	parsed
	// classLiteral is a Class, and parcelCreator the CREATOR of a class that the parcel reads. Both stand for class.
	classLiteral
	parcelCreator
	// lambda has the values that it has captured as its items, and its call in its class.
	lambda
)

// source is the value that a text or a parsed object was read as, or has none.
type source struct {
	*value.Value
	term term
}

type object struct {
	class         *class
	fields, items []slot
	text          string
	source        source
	// node is the node that the whole object was read as, and count the one that gave its length.
	node, count int32
	// visited is the last group whose walk has come by.
	visited int32
	// changed is the last attempt that tried to change a permanent object.
	changed uint32
	shape   shape
	// permanent objects are made by static initializers, and outlive the parcel.
	permanent bool
	// vague says that a call that we do not model may have changed the items.
	vague bool
	// table marks a copy of a permanent array.
	table bool
}

// heap hands out memory that is all taken back at the next attempt.
type heap struct {
	objects   []object
	slots     []slot
	values    []value.Value
	registers stack[slot]
	cells     int
}

func (h *heap) resetHeap() {
	h.objects, h.slots, h.values, h.registers.top, h.cells = h.objects[:0], h.slots[:0], h.values[:0], 0, 0
}

// stack lends memory to nested calls. The first top of all are in use.
type stack[T any] struct {
	all []T
	top int
}

// push returns n elements, all of which the caller must set. If the stack
// has to grow, the calls under way keep their parts of the old one.
func (s *stack[T]) push(n int) []T {
	if s.top += n; s.top > len(s.all) {
		s.all = make([]T, 2*s.top)
	}
	return s.all[s.top-n : s.top]
}

func (s *stack[T]) pop(pushed []T) { s.top -= len(pushed) }

// extend returns n elements at the end of *slab, or of a new one if they do not
// fit. The caller must set them all. What was handed out before stays where it is.
func extend[T any](slab *[]T, n int) []T {
	if cap(*slab)-len(*slab) < n {
		const largest = 1 << 14
		*slab = make([]T, 0, max(min(2*cap(*slab), largest), n, 64))
	}
	used := len(*slab)
	*slab = (*slab)[:used+n]
	return (*slab)[used : used+n : used+n]
}

// reserve counts n cells against the limits, and reports whether they may be made.
func (m *Machine) reserve(n int) bool {
	used, limit := &m.cells, maxCells
	if m.initializing {
		used, limit = &m.loaded, maxLoaded
	}
	if n < 0 || n > limit-*used {
		m.fail(gaveUp, "it needs too much memory")
		return false
	}
	*used += n
	m.steps -= int64(n)
	return true
}

func (m *Machine) newSlots(n int) []slot {
	switch {
	case n == 0 || !m.reserve(n):
		return nil
	case m.initializing:
		return make([]slot, n)
	}
	slots := extend(&m.slots, n)
	clear(slots)
	return slots
}

func (m *Machine) newShaped(c *class, s shape) *object {
	const objectCells = 5
	var o *object
	if m.reserve(objectCells); m.initializing {
		o = &object{permanent: true}
	} else {
		o = &extend(&m.objects, 1)[0]
		*o = object{}
	}
	o.class, o.shape = c, s
	return o
}

func (m *Machine) newObject(c *class) *object {
	o := m.newShaped(c, c.shape)
	o.fields = m.newSlots(len(c.fields))
	return o
}

// unknownInstance returns an object whose fields are all unknown.
func (m *Machine) unknownInstance(descriptor string) *object {
	o := m.newObject(m.class(descriptor))
	for i := range o.fields {
		o.fields[i] = unknown
	}
	return o
}

func (m *Machine) newText(s string) slot {
	o := m.newShaped(m.stringClass, text)
	o.text = s
	return slot{ref: o}
}

func (m *Machine) newBox(number slot) slot {
	o := m.newShaped(m.boxClass, box)
	m.push(o, number)
	return slot{ref: o, origin: number.origin, marks: marks{derived: number.derived}}
}

// push appends to an object's items.
func (m *Machine) push(o *object, s slot) {
	if len(o.items) == cap(o.items) {
		larger := m.newSlots(max(2*len(o.items), 2))
		if larger == nil {
			return
		}
		o.items = larger[:copy(larger, o.items)]
	}
	o.items = append(o.items, s)
}

// mayChange reports whether o can be written to. A permanent object cannot,
// since the next parcel must find it as it was. It is unknown from then on instead.
func (m *Machine) mayChange(o *object) bool {
	if o != nil && o.permanent && !m.initializing {
		o.changed, m.changedStatics = m.attempt, true
		return false
	}
	if o == m.parcelObject {
		// Later objects may look there.
		m.recording.abandon()
	}
	return o != nil
}

// reliable reports whether the content of o is what the device's would be.
func (m *Machine) reliable(o *object) bool {
	return o != nil && !o.vague && (o.changed != m.attempt || m.initializing)
}

// length returns the number of elements or entries in o.
func (m *Machine) length(o *object) slot {
	switch {
	case !m.reliable(o):
	case o.shape == sequence:
		return integer(len(o.items))
	case o.shape == mapping:
		return integer(len(o.items) / 2)
	case o.shape != parsed:
	case o.source.Kind == value.Bytes, o.source.Kind == value.Packed, o.source.Kind == value.List, o.source.Kind == value.Map:
		return slot{n: m.recording.number(m.recording.size(o.source))}
	}
	return unknown
}

// element returns o[index]. Where Java would throw, it is unknown.
func (m *Machine) element(o *object, index slot) slot {
	i := m.recording.number(index)
	switch {
	case !m.reliable(o) || index.unknown || i < 0:
	case o.shape == sequence && i < int64(len(o.items)):
		if o.permanent || o.table {
			// A table, such as an enum's values: the element stands for its index.
			return o.items[i].from(index)
		}
		return o.items[i]
	case o.shape != parsed:
	case o.source.Kind == value.Bytes:
		if m.recording.abandon(); i < int64(len(o.source.Bytes)) {
			return slot{n: int64(int8(o.source.Bytes[i])), origin: o.node, marks: marks{derived: true}}
		}
	case o.source.Kind == value.List && i < m.length(o).n:
		return m.slotOf(m.recording.item(o.source, i), o.class.holdsObjects()).from(slot{origin: o.node})
	}
	if o != nil && o.shape == parsed {
		return unknown.from(slot{origin: o.node})
	}
	return unknown.from(index)
}

func (m *Machine) setElement(o *object, index, s slot) {
	if !m.mayChange(o) {
		return
	}
	if o.shape == sequence && !index.unknown && m.recording.number(index) >= 0 && index.n < int64(len(o.items)) {
		o.items[index.n] = s
	} else {
		o.vague = true
	}
}
