package bytecode

import (
	"cmp"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// builder holds the stacks on which the trace becomes a tree. Each group uses
// their ends, and takes off what it has put on.
type builder struct {
	values     []value.Value
	children   []int32
	containers []container
	extras     []extra
	// These last for an attempt. Loose counts the uses of the names that no field has given.
	labels []label
	loose  map[looseName]int
	groups int
	// numbers are the names of values that have no other: (1), (2) and so on.
	numbers []string
}

type looseName struct {
	group int
	name  string
}

func (t *builder) reset() {
	t.labels, t.groups = t.labels[:0], 0
	clear(t.loose)
}

// push adds a value, which stays where it is until the next is added.
func (t *builder) push(kind value.Kind, start, end int32) *value.Value {
	t.values = append(t.values, value.Value{})
	v := &t.values[len(t.values)-1]
	v.Kind, v.Start, v.End = kind, start, end
	return v
}

// pop takes off the last value, and returns it as a slice.
func (t *builder) pop() []value.Value {
	last := t.values[len(t.values)-1:]
	t.values = t.values[:len(t.values)-1]
	return last
}

// buildOne returns the value of all the nodes from first on, or nothing if none was read.
func (m *Machine) buildOne(first int32, subject slot) []value.Value {
	if subject = m.closeGroup(first, subject); m.failure.kind != running {
		m.failure = failure{}
		return nil
	}
	if subject.origin >= first {
		m.build(subject.origin)
	} else {
		position := int32(m.parcel.Position())
		m.tree.push(value.Struct, position, position)
	}
	return m.tree.pop()
}

// buildList returns the values of the nodes from first on, named by roots.
func (m *Machine) buildList(first int32, roots []root) []value.Value {
	last := int32(len(m.nodes)) - 1
	if last < first {
		return nil
	}
	end := int32(m.parcel.Position())
	index, _ := m.addNode(first, end, end)
	if m.failure = (failure{}); index == 0 {
		return nil
	}
	var g group
	g.open(m, index)
	for i := range roots {
		g.claimExact(&roots[i].slot, position{label: &roots[i].label})
	}
	for i := range roots {
		g.place(roots[i].slot, position{label: &roots[i].label}, 0)
	}
	// Framing that belongs to nothing is shown, since the values must cover the parcel.
	for _, i := range slices.Backward(g.children) {
		if n := &m.nodes[i]; n.place.strength == unplaced {
			n.framing, n.guards = false, false
			continue
		}
		break
	}
	g.close()
	return m.tree.pop()[0].Items
}

// group is one that is being built.
type group struct {
	placer
	children []int32
	// serial tells the group from all others of the attempt, and unnamed counts its values that have no name.
	serial, unnamed int
	// only is the last child that was shown.
	only *node
}

func (g *group) open(m *Machine, index int32) {
	mark := len(m.tree.children)
	m.collect(index, index)
	g.Machine, g.group, g.children = m, index, m.tree.children[mark:]
	m.tree.groups++
	g.serial = m.tree.groups
	slices.Reverse(g.children)
	g.addContainer(position{label: unlabelled})
}

// collect stacks the children of a node, last first. A call that filled the same
// object, such as a superclass's constructor, gives its own children instead of itself.
func (m *Machine) collect(index, owner int32) {
	subject := m.nodes[owner].subject.ref
	for i := index - 1; i >= m.nodes[index].first; i = m.nodes[i].first - 1 {
		switch n := &m.nodes[i]; {
		case n.dropped:
		case n.isGroup && subject != nil && n.subject.ref == subject && subject.hasContent() && n.subject.origin < n.first:
			m.collect(i, owner)
		default:
			n.owner, n.place.strength = owner, unplaced
			m.tree.children = append(m.tree.children, i)
		}
	}
}

// hasContent reports whether values from the parcel can lie in o's fields or items.
func (o *object) hasContent() bool {
	return !o.permanent && (o.shape == instance || o.shape == sequence || o.shape == mapping)
}

// build pushes the value of a node.
func (m *Machine) build(index int32) *value.Value {
	n := &m.nodes[index]
	if n.isGroup {
		return m.buildGroup(index)
	}
	v := m.tree.push(value.Null, 0, 0)
	m.copyNode(n, v)
	return v
}

// copyNode sets v to the value of a node that is no group.
func (m *Machine) copyNode(n *node, v *value.Value) {
	if n.value != nil {
		*v = *n.value
	} else {
		*v = value.Value{}
		v.Kind, v.Int, v.Start, v.End = n.kind, n.number, n.start, n.end
	}
	m.recording.setTerm(v, n.term)
}

func (m *Machine) buildGroup(index int32) *value.Value {
	var g group
	g.open(m, index)
	n := &m.nodes[index]
	subject, whole := n.subject, position{label: unlabelled}
	switch o := subject.ref; {
	case g.claimExact(&n.subject, whole):
	case o != nil && o.hasContent() && (o.node == 0 || o.node >= n.first):
		g.fill(0, o, 0)
	case o != nil && o.shape == opaque:
		if o.visited = index; len(o.items) == 1 {
			g.place(o.items[0], whole, 0)
		}
	default:
		g.place(subject, whole, 0)
	}
	v := g.close()
	if v.Start, v.End = n.start, n.end; subject.ref != nil && subject.ref.class.def != nil && v.Kind == value.Struct {
		v.Type = subject.ref.class.name
	}
	switch only := g.only; {
	case len(v.Items) == 0 && subject.isNull():
		v.Kind = value.Null
	case len(v.Items) != 1 || only == nil || only.inline || v.Kind != value.Struct:
	case only.place.strength == unplaced && only.kind == value.Int && only.tested && !subject.unknown && (subject.ref == nil || subject.ref.isBoolean()):
		// One word stands for null, false or true.
		if *v = (value.Value{Start: n.start, End: n.end}); subject.ref != nil {
			v.Kind, v.Int = value.Bool, subject.ref.items[0].n
		}
	case only.place.strength != unplaced && only.place.name == "" && only.place.container == 0,
		only.place.strength == unplaced && (only.kind == value.Null && subject.isNull() || (only.isGroup || only.kind == value.Struct) && only.stored == nil):
		// The call returned the one thing that it read, or a copy that it made of it.
		typ := v.Type
		if *v = v.Items[0]; v.Kind == value.Struct {
			v.Type = cmp.Or(typ, v.Type)
		}
		v.Name, v.Start, v.End = "", n.start, n.end
	}
	return v
}

// close pushes the value that the placed children make.
func (g *group) close() *value.Value {
	t := &g.tree
	var v *value.Value
	if g.isFlat() {
		v = g.emitFields()
	} else {
		if g.measure(); !g.containers[0].intact {
			g.containers[0].kind = value.Struct
		}
		v = g.emit(0, 0, len(g.children)-1)
	}
	t.children, t.containers = t.children[:len(t.children)-len(g.children)], t.containers[:len(t.containers)-len(g.containers)]
	t.extras = t.extras[:len(t.extras)-len(g.extras)]
	return v
}

// isFlat reports whether the subject's own fields hold all the children, as they were read or computed.
func (g *group) isFlat() bool {
	for _, index := range g.children {
		if at := &g.nodes[index].place; at.strength == unplaced || at.container != 0 {
			return false
		}
	}
	return g.containers[0].kind == value.Struct && len(g.children) > 0 && g.extras == nil
}

// measure finds the children that are framing, and the containers whose
// children follow one another with none missing.
func (g *group) measure() {
	for i, index := range g.children {
		n := &g.nodes[index]
		if n.place.strength == unplaced {
			continue
		}
		g.containers[n.place.container].filled++
		for id := n.place.container; ; id = g.containers[id].container {
			c := &g.containers[id]
			if c.total++; c.total == 1 {
				if c.first = i; id != 0 {
					g.containers[c.container].filled++
				}
			}
			if c.last = i; id == 0 {
				break
			}
		}
	}
	shown := 0
	for i, next := len(g.children)-1, -1; i >= 0; i-- {
		n := &g.nodes[g.children[i]]
		if n.place.strength != unplaced {
			next = i
		} else if !n.framing && n.kind <= value.Int && !n.isGroup {
			n.framing = g.isFraming(n, next)
		}
		if !n.framing {
			shown++
		}
		n.shownFromHere = int32(shown)
	}
	for id := range g.containers {
		c, inRange := &g.containers[id], shown
		if id != 0 && c.total > 0 {
			inRange = int(g.nodes[g.children[c.first]].shownFromHere-g.nodes[g.children[c.last]].shownFromHere) + 1
		}
		c.intact = c.total == inRange && (c.kind == value.Struct || c.filled == c.size)
	}
}

// isFraming reports whether a number that no field holds only says what follows it.
func (g *group) isFraming(n *node, next int) bool {
	if n.stored != nil || n.kind == value.Null || g.isAbsence(n) {
		return false
	}
	if n.guards && g.recording.between(n.asNumber(), -1, 1) {
		return true
	}
	if !n.tested || next < 0 {
		return false
	}
	for id := g.nodes[g.children[next]].place.container; ; id = g.containers[id].container {
		if c := &g.containers[id]; c.first == next && c.kind != value.Struct && g.recording.is(n.asNumber(), c.size) {
			return true
		} else if id == 0 {
			return false
		}
	}
}

// isAbsence reports whether n is the word that left a field of the subject null.
func (g *group) isAbsence(n *node) bool {
	o := g.containers[0].object
	if n.absent == nil || n.absent.field == "" || o == nil || n.kind == value.Null || g.recording.holds(n.asNumber(), code.Greater, slot{}) {
		return false
	}
	g.steps -= int64(len(o.fields) / 8)
	f := o.class.field(n.absent.field)
	if !o.has(f) {
		return false
	}
	held := o.fields[f.index]
	return held.isNull() && held.origin == 0 && g.recording.is(held, 0)
}

// emit pushes the value of a container, whose children are those from first to last.
func (g *group) emit(id int32, first, last int) *value.Value {
	t, kind := &g.tree, g.containers[id].kind
	mark, framingFrom, end := len(t.values), int32(-1), int32(0)
	for i := first; i <= last; i++ {
		n := &g.nodes[g.children[i]]
		if end = n.end; n.framing {
			if framingFrom < 0 {
				framingFrom = n.start
			}
			continue
		}
		before := len(t.values)
		if inner, name := g.outermost(n, id); inner != id {
			v := g.emit(inner, i, g.containers[inner].last)
			v.Name, i, end = name, g.containers[inner].last, v.End
		} else {
			g.emitChild(g.children[i], name, kind)
		}
		if framingFrom >= 0 && len(t.values) > before {
			t.values[before].Start, framingFrom = framingFrom, -1
		}
	}
	if len(t.values) == mark {
		return g.pushContainer(id, nil, framingFrom, end)
	}
	items := g.parcel.Room(len(t.values) - mark)
	copy(items, t.values[mark:])
	t.values, items[len(items)-1].End = t.values[:mark], end
	return g.pushContainer(id, items, items[0].Start, end)
}

// emitFields is a faster [group.emit] for a flat group, which most are.
func (g *group) emitFields() *value.Value {
	items := g.parcel.Room(len(g.children))
	for i, index := range g.children {
		n, v := &g.nodes[index], &items[i]
		if g.only = n; n.isGroup {
			g.buildGroup(index)
			*v = g.tree.pop()[0]
		} else {
			g.copyNode(n, v)
		}
		v.Name = n.place.name
		g.present(v, &n.place)
	}
	// The caller knows the range.
	return g.pushContainer(0, items, 0, 0)
}

func (g *group) pushContainer(id int32, items []value.Value, start, end int32) *value.Value {
	c := &g.containers[id]
	v := g.tree.push(c.kind, start, end)
	if v.Items = items; c.object != nil {
		class := c.object.class
		for i := 0; class.plainNames && i < len(items); i++ {
			items[i].Name = class.plainName(items[i].Name)
		}
		if c.kind == value.Struct {
			v.Type = class.name
		}
	}
	return v
}

// outermost returns the outermost intact container below within that n lies in,
// or else within. With it comes its name, or n's, as a path through the containers that are not intact.
func (g *group) outermost(n *node, within int32) (id int32, name string) {
	if n.place.strength == unplaced {
		return within, ""
	}
	if at := &n.place; at.container == within && at.name != "" && g.containers[within].kind != value.List {
		return within, at.name
	}
	id = within
	for at := n.place.position; ; at = g.containers[at.container].position {
		c, step := &g.containers[at.container], at.name
		if at.container == within && c.intact && c.kind != value.Struct {
			// An element has no name, and an entry has its key.
		} else if c.kind == value.List || step == "" && c.object != nil && c.object.shape != instance {
			step = "[" + strconv.Itoa(int(at.index)) + "]"
		}
		if name == "" {
			name = step
		} else if name[0] == '[' || step == "" {
			name = step + name
		} else {
			name = step + "." + name
		}
		if at.container == within || at.container == 0 {
			return id, name
		}
		if c.intact {
			id, name = at.container, ""
		}
	}
}

func (g *group) emitChild(index int32, name string, within value.Kind) {
	t, n, v := &g.tree, &g.nodes[index], g.build(index)
	switch g.only = n; {
	case n.inline:
		items := t.pop()[0].Items
		t.values = append(t.values, items...)
		return
	case n.place.strength != unplaced:
		g.present(v, &n.place)
	case g.isAbsence(n):
		*v, name = value.Value{Kind: value.Null, Start: v.Start, End: v.End}, n.absent.field
	case within == value.Struct:
		name = g.unique(cmp.Or(v.Name, n.storedName(), n.localName()))
	}
	v.Name = name
	for i, end := 0, v.End; i < len(g.extras); i++ {
		e := &g.extras[i]
		if g.steps--; e.node == index && n.place.strength != exact && (n.place.strength == unplaced || n.place.container == 0) && within == value.Struct {
			field := t.push(value.Int, end, end)
			field.Int, field.Name = e.held.n, e.name
			g.recording.setTerm(field, e.held.term)
			g.present(field, &e.placement)
		}
	}
}

// unique returns a name for a value that no field holds, which no other value of the group has.
func (g *group) unique(name string) string {
	if name == "" {
		for g.unnamed++; len(g.tree.numbers) < g.unnamed; {
			g.tree.numbers = append(g.tree.numbers, "("+strconv.Itoa(len(g.tree.numbers)+1)+")")
		}
		return g.tree.numbers[g.unnamed-1]
	}
	key := looseName{g.serial, name}
	uses := g.tree.loose[key] + 1
	if uses == 1 {
		g.steps -= int64(len(g.children) / 16)
		if slices.ContainsFunc(g.children, func(i int32) bool { at := &g.nodes[i].place; return at.strength != unplaced && at.name == name }) {
			uses++
		}
	}
	if g.tree.loose[key] = uses; uses > 1 {
		return name + "(" + strconv.Itoa(uses) + ")"
	}
	return name
}

func isText(v *value.Value) bool { return len(v.Bytes) == int(v.Int) && utf8.Valid(v.Bytes) }

// present shows a number as the type of the place that holds it.
func (m *Machine) present(v *value.Value, at *placement) {
	held := &at.held
	if held.unknown && len(at.typ) == 1 && at.strength == computed {
		// The field has been computed from this number, but we cannot tell how.
		v.Inferred = true
		return
	}
	if v.Kind == value.Bytes && held.ref != nil && held.ref.shape == text && m.recording.isText(v) {
		v.Kind, v.Text, v.Bytes, v.Int = value.String, string(v.Bytes), nil, 0
	}
	if v.Kind != value.Int && v.Kind != value.Bool {
		return
	}
	number, shown := slot{n: v.Int, marks: marks{term: termOf(v)}}, term(0)
	switch o := held.ref; {
	case o != nil && o.isEnum() && o.items[0].ref != nil && !held.unknown:
		v.Kind, v.Int, v.Text, v.Type = value.Enum, m.recording.number(number), m.recording.text(o.items[0].ref), schema.DottedName(o.class.name)
	case o != nil && o.count != 0 && len(o.items) == 0 && m.recording.is(number, 0):
		if v.Kind = value.List; o.shape == mapping {
			v.Kind = value.Map
		}
	case held.isNull() && len(at.typ) > 1 && at.strength == computed:
		v.Kind, v.Int = value.Null, 0
	case held.unknown:
		return
	case at.typ == "Z" && v.Kind == value.Int && m.recording.between(number, 0, 1):
		v.Kind, shown = value.Bool, number.term
	case at.typ == "C":
		v.Kind, v.Text, v.Int = value.String, string(rune(m.recording.number(number))), 0
	case at.typ == "F":
		v.Kind, v.Float, v.Int, shown = value.Float32, float32Of(held.n), 0, held.term
	case at.typ == "D":
		v.Kind, v.Float, v.Int, shown = value.Float64, float64Of(held.n), 0, held.term
	default:
		return
	}
	m.recording.setTerm(v, shown)
}
