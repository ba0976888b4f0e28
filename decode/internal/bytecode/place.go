package bytecode

import (
	"strconv"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// Placing gives each child of a group its name. It walks from the group's
// subject through fields and elements until it meets a value that came from a
// child. The objects on the way become containers.

// maxWalk bounds how many objects deep a value is looked for.
const maxWalk = 6

// label is the name of a field or a key, and the descriptor of a field's type.
type label struct{ name, typ string }

// unlabelled is the label of what has neither.
var unlabelled = new(label)

// root is a named value from which a walk starts, such as an argument.
type root struct {
	label
	slot slot
}

// position is a place in a container. It is small enough to be passed in registers.
type position struct {
	*label
	// index is the place in a list.
	container, index int32
}

// placement is where a node ended up. If it is unplaced, the other fields mean nothing.
type placement struct {
	position
	strength strength
	// held is what the position holds, which the code may have computed from the node.
	held slot
}

// strength ranks the claims to one node.
type strength uint8

const (
	unplaced strength = iota
	// computed is a value that stems from the node, and exact the very one that was read.
	computed
	exact
)

// container is an object that is not a group of its own, but holds values of this one.
type container struct {
	position
	kind   value.Kind
	object *object
	// size is the number of elements or entries, and filled of those that have a child in them.
	size, filled int
	// first and last are among the group's children, and total counts those that are inside.
	first, last, total int
	intact             bool
}

// extra is a field that was computed from a node and differs from it, such as one bit of some flags.
type extra struct {
	node int32
	placement
}

// placer holds the state of one group's walk.
type placer struct {
	*Machine
	group int32
	// containers and extras are the ends of the builder's stacks.
	containers []container
	extras     []extra
}

func (p *placer) child(index int32) *node {
	if n := &p.nodes[index]; index != 0 && n.owner == p.group {
		return n
	}
	return nil
}

// claim gives a child a position, unless it has as good a one.
func (p *placer) claim(index int32, at position, held *slot, s strength) bool {
	n := p.child(index)
	if n == nil {
		return false
	}
	// Of two fields that hold the same value, the one that got it first names it.
	if s > n.place.strength || s == n.place.strength && at.container == n.place.container && n.stored != nil && at.label != n.place.label && at.name == n.storedName() && n.place.name != at.name {
		n.place.position, n.place.strength, n.place.held, n.framing = at, s, *held, false
	}
	return true
}

// claimExact places a value that is a child as it was read.
func (p *placer) claimExact(s *slot, at position) bool {
	return !s.derived && p.claim(s.origin, at, s, exact) || s.ref != nil && p.claim(s.ref.node, at, s, exact)
}

// place places what s holds, or else what s was computed from.
func (p *placer) place(s slot, at position, depth int) {
	if p.claimExact(&s, at) {
		return
	}
	o := s.ref
	if o != nil && o.node == 0 && depth < maxWalk {
		p.descend(o, at, depth)
	}
	n := p.child(s.origin)
	switch isNumber := o == nil && len(at.typ) <= 1; {
	case n == nil || n.place.strength == exact || !n.mayName(at.typ, s):
	case s.unknown && at.typ == "Z" && !p.recording.between(n.asNumber(), 0, 1):
		// It is some bit of these flags.
	case !isNumber || s.unknown:
		// Null says nothing of the value that it was computed from, unless that is zero.
		if !s.isNull() || p.recording.is(n.asNumber(), 0) && (n.value == nil || p.recording.textOf(n.source()) == "") {
			p.claim(s.origin, at, &s, computed)
		}
	case n.place.strength == unplaced && n.kind <= value.Float64 && p.recording.holds(n.asNumber(), code.Equal, s):
		p.claim(s.origin, at, &s, computed)
	case at.container == 0 && at.typ != "":
		p.tree.extras = append(p.tree.extras, extra{s.origin, placement{at, computed, s}})
		p.extras = p.tree.extras[len(p.tree.extras)-len(p.extras)-1:]
	}
}

// isBare reports whether nothing from the parcel can be found through o, as with the empty lists that constructors make.
func (o *object) isBare() bool {
	return o.node == 0 && (o.permanent || o.count == 0 && len(o.items) == 0 && len(o.fields) == 0)
}

// unboxed has the boxes whose numbers are not shown as integers.
var unboxed = map[string]string{"Ljava/lang/Boolean;": "Z", "Ljava/lang/Character;": "C", "Ljava/lang/Float;": "F", "Ljava/lang/Double;": "D"}

// descend makes a container of an object, and places its content.
func (p *placer) descend(o *object, at position, depth int) {
	if o.permanent || o.visited == p.group || o == p.parcelObject || o.shape == text || o.shape > mapping || p.steps < 0 {
		return
	}
	if o.shape == box || o.shape == opaque && len(o.items) == 1 {
		held := argument(o.items, 0)
		if o.visited = p.group; o.shape == opaque {
			held.derived, held.unknown = true, true
		}
		if o.shape == box {
			at.label = p.newLabel(at.name, unboxed[at.typ])
		}
		p.place(held, at, depth+1)
		return
	}
	if n := p.child(o.count); n != nil && n.kind == value.Int && len(o.items) == 0 && p.recording.is(n.asNumber(), 0) && p.claim(o.count, at, &slot{ref: o}, computed) {
		return
	}
	if o.shape != instance && len(o.items) > 0 && o.items[0].derived {
		// A collection that was filled from a list or a Bundle that the parcel read stands for that.
		if n := p.child(o.items[0].origin); n != nil && (n.kind == value.Map || n.kind == value.List && p.recording.is(p.recording.size(n.source()), len(o.items))) {
			p.claim(o.items[0].origin, at, &slot{ref: o}, computed)
			return
		}
	}
	p.fill(p.addContainer(at), o, depth+1)
}

// addContainer adds a struct, and returns its id.
func (p *placer) addContainer(at position) int32 {
	t := &p.tree
	t.containers = append(t.containers, container{})
	p.containers = t.containers[len(t.containers)-len(p.containers)-1:]
	id := len(p.containers) - 1
	p.containers[id].position, p.containers[id].kind = at, value.Struct
	return int32(id)
}

func (p *placer) newLabel(name, typ string) *label {
	l := &extend(&p.tree.labels, 1)[0]
	l.name, l.typ = name, typ
	return l
}

// fill places the fields or items of an object in its container.
func (p *placer) fill(id int32, o *object, depth int) {
	o.visited = p.group
	p.steps -= int64(len(o.fields) + len(o.items))
	c := &p.containers[id]
	c.object, c.kind, c.size = o, value.List, len(o.items)
	switch o.shape {
	case instance:
		c.kind = value.Struct
		// The object's own fields have the first pick, before any that lie deeper.
		slots, fields := o.fields, o.class.fields
		for i := range slots {
			if s := &slots[i]; s.origin != 0 || s.ref != nil && s.ref.node != 0 {
				p.claimExact(s, position{&fields[i].label, id, 0})
			}
		}
		for i := range slots {
			if s := &slots[i]; s.derived || s.ref != nil && s.origin == 0 && !s.ref.isBare() {
				p.place(*s, position{&fields[i].label, id, 0}, depth)
			}
		}
	case mapping:
		p.fillMap(id, o, depth)
	default:
		element := unlabelled
		if !o.class.holdsObjects() {
			element = p.newLabel("", o.class.descriptor[1:])
		}
		for i, s := range o.items {
			p.place(s, position{element, id, int32(i)}, depth)
		}
	}
}

// fillMap names each value by its key. Keys that are no strings or numbers make it a list of pairs.
func (p *placer) fillMap(id int32, o *object, depth int) {
	p.containers[id].size, p.containers[id].kind = len(o.items)/2, value.Map
	for i := 0; i+1 < len(o.items); i += 2 {
		if _, ok := p.keyText(o.items[i]); !ok {
			p.containers[id].kind = value.List
		}
	}
	for i := 0; i+1 < len(o.items); i += 2 {
		key, at := o.items[i], position{unlabelled, id, int32(i / 2)}
		if p.containers[id].kind == value.List {
			pair := p.addContainer(at)
			p.place(key, position{p.newLabel("key", ""), pair, 0}, depth)
			p.place(o.items[i+1], position{p.newLabel("value", ""), pair, 0}, depth)
			continue
		}
		name, _ := p.keyText(key)
		at.label = p.newLabel(name, "")
		p.place(o.items[i+1], at, depth)
		if n := p.child(key.origin); n != nil && n.place.strength == unplaced && p.nodeOf(o.items[i+1]) != nil {
			n.framing = true
		}
	}
}

// keyText returns a key that was read as a string or a number.
func (p *placer) keyText(key slot) (string, bool) {
	switch n := p.child(key.origin); {
	case n == nil || n.isGroup || key.derived:
	case n.kind == value.String:
		return p.recording.textOf(n.source()), true
	case n.kind == value.Int:
		return strconv.FormatInt(p.recording.number(n.asNumber()), 10), true
	}
	return "", false
}
