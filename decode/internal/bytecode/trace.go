package bytecode

import (
	"strings"
	"unicode/utf16"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// node is a value that was read, or a group of them that one call read. The
// nodes are in post-order: those from first up to a node lie inside it.
type node struct {
	// value is nil for an integer, a boolean and a group, which the next fields describe in full.
	value      *value.Value
	number     int64
	start, end int32
	first      int32
	kind       value.Kind
	term       term
	// subject is what the call of a group returned, or else the object that it filled.
	subject slot
	isGroup bool
	// inline marks a struct whose fields belong to the enclosing one.
	inline bool
	// dropped marks what the code has gone back over.
	dropped bool
	// framing marks a presence word, a count, a size or a class name.
	framing bool
	// tested says that a branch looked at the value, and guards that this decided what was read.
	tested, guards bool
	// doubts is the machine's count when the value was read.
	doubts uint32
	// These give names to a value that the finished object does not hold: the first
	// instructions that put it into a field and into a variable, and the code that was not run because of it.
	stored, local *code.Instruction
	absent        *side

	// owner is the group whose children are being placed, and place the result.
	owner int32
	place placement
	// shownFromHere counts this and the later children that are not framing.
	shownFromHere int32
}

// asNumber returns the node's number as a recording follows it.
func (n *node) asNumber() slot { return slot{n: n.number, marks: marks{term: n.term}} }

func (n *node) source() source { return source{n.value, n.term} }

func (n *node) storedName() string {
	if n.stored == nil {
		return ""
	}
	return n.stored.Ref.Name
}

func (n *node) localName() string {
	if n.local == nil {
		return ""
	}
	return n.local.Local
}

// mayName reports whether a field of a type can give its name to n, from which its content s
// was computed. An array that stems from one number has that as its length, not as its content.
func (n *node) mayName(typ string, s slot) bool {
	return n.kind != value.Int || !strings.HasPrefix(typ, "[") || s.isNull()
}

// nodeOf returns the node that a value came from, or nil.
func (m *Machine) nodeOf(s slot) *node {
	index := s.origin
	if index == 0 && s.ref != nil {
		index = s.ref.node
	}
	if index == 0 {
		return nil
	}
	return &m.nodes[index]
}

// addNode adds a node around those from first on. It returns its index, or 0 after a failure.
func (m *Machine) addNode(first, start, end int32) (int32, *node) {
	index := len(m.nodes)
	if index >= maxNodes {
		m.stop(false, "more than %d values", maxNodes)
		return 0, nil
	}
	m.nodes = append(m.nodes, node{})
	n := &m.nodes[index]
	n.first, n.start, n.end, n.doubts = first, start, end, m.guesses.doubts
	return int32(index), n
}

// readNumber adds a number that the parcel reads, and returns it as the code sees it.
func (m *Machine) readNumber(e Encoding) slot {
	if m.failure.kind != running {
		return unknown
	}
	number, start, end, ok := m.parcel.ReadNumber(e)
	if !ok {
		m.failure.kind = stopped
		return unknown
	}
	index, n := m.addNode(int32(len(m.nodes)), start, end)
	if n == nil {
		return unknown
	}
	if n.number, n.kind = number, value.Int; e == Bool {
		n.kind = value.Bool
	}
	if m.recording != nil {
		m.recording.read(question{kind: askNumber, variant: uint8(e)}, n)
	}
	return slot{n: number, origin: index, marks: marks{term: n.term}}
}

// readNode adds what the parcel reads. The nodes of code that it runs meanwhile lie inside that.
func (m *Machine) readNode(read func(*value.Value) bool) int32 {
	if m.failure.kind != running {
		return 0
	}
	first, v := int32(len(m.nodes)), &extend(&m.values, 1)[0]
	if !read(v) {
		m.failure.kind = stopped
		return 0
	}
	index, n := m.addNode(first, v.Start, v.End)
	if n != nil {
		n.value, n.kind, n.number = v, v.Kind, numberOf(v)
	}
	return index
}

// ask adds the value that a question reads. To is the offset for one that skips.
func (m *Machine) ask(q question, to int64) int32 {
	index := m.readNode(func(v *value.Value) bool { return m.readValue(&q, to, v) })
	m.recording.read(q, &m.nodes[index])
	return index
}

func (m *Machine) readValue(q *question, to int64, v *value.Value) bool {
	switch q.kind {
	case askValue:
		return m.parcel.Read(Encoding(q.variant), v)
	case askClass:
		return m.parcel.ReadClass(q.class.name, v)
	}
	return m.parcel.Skip(int(to), v)
}

// valueOf returns a node as the code sees it. Boxed asks for an object even if it is a number.
func (m *Machine) valueOf(index int32, boxed bool) slot {
	if index == 0 {
		return unknown
	}
	n := &m.nodes[index]
	s := n.asNumber()
	if n.value != nil {
		s = m.slotOf(n.source(), boxed)
	} else if boxed {
		s = m.newBox(s)
	}
	if s.origin = index; s.ref != nil {
		if s.ref.node = index; s.ref.shape == box && len(s.ref.items) == 1 {
			s.ref.items[0].origin = index
		}
	}
	return s
}

// slotOf turns a value into Java's. The value must stay as it is for this attempt.
func (m *Machine) slotOf(v source, boxed bool) slot {
	s := slot{n: numberOf(v.Value), marks: marks{term: v.term}}
	switch v.Kind {
	case value.Null:
		return slot{}
	case value.Bool, value.Int, value.Uint, value.Enum, value.Float32, value.Float64:
	case value.String:
		if v.Type == "" {
			if !boxed {
				// A char.
				return unknown
			}
			s = m.newText(v.Text)
			s.ref.source = v
			return s
		}
		fallthrough
	default:
		c := m.listClass
		if v.Type != "" {
			c = m.classNamed(v.Type)
		}
		o := m.newShaped(c, parsed)
		o.source = v
		return slot{ref: o}
	}
	if boxed {
		return m.newBox(s)
	}
	return s
}

// numberOf returns a value's number as a register holds it.
func numberOf(v *value.Value) int64 {
	switch v.Kind {
	case value.Float32:
		return bits32(v.Float)
	case value.Float64:
		return bits64(v.Float)
	}
	return v.Int
}

// sizeOf returns the length that Java sees in a value.
func sizeOf(v *value.Value) int64 {
	switch v.Kind {
	case value.Bytes, value.Packed:
		return v.Int
	case value.String:
		return textLength(v.Text)
	}
	return int64(len(v.Items))
}

func textLength(s string) (units int64) {
	for _, r := range s {
		units += int64(utf16.RuneLen(r))
	}
	return units
}

// closeGroup makes a group of the nodes from first on, and returns subject with that as its origin.
func (m *Machine) closeGroup(first int32, subject slot) slot {
	last := int32(len(m.nodes)) - 1
	o := subject.ref
	if last < first && (o == nil || o.shape != instance || o.node != 0 || o.permanent) {
		return subject
	}
	if last >= first && m.nodes[last].first == first && (subject.origin == last && !subject.derived || o != nil && o.node == last) {
		// The call has only passed on what another one read.
		subject.origin, subject.derived = last, false
		return subject
	}
	position := int32(m.parcel.Position())
	start := position
	for i := last; i >= first; i = m.nodes[i].first - 1 {
		if n := &m.nodes[i]; !n.dropped {
			start = n.start
		}
	}
	m.steps -= int64(last-first) / 16
	index, n := m.addNode(first, start, position)
	if n == nil {
		return unknown
	}
	n.subject, n.isGroup = subject, true
	if o != nil && !o.permanent && (o.node == 0 || o.node >= first) {
		o.node = index
	}
	subject.origin, subject.derived = index, false
	return subject
}

// seek is Parcel.setDataPosition.
func (m *Machine) seek(to slot) {
	here := m.offset(bytesRead)
	target, position := int(to.n), int(here.n)
	if n := m.nodeOf(to); n != nil {
		n.framing = true
	}
	switch {
	case to.unknown:
		m.fail(gaveUp, "it moves to a position that is not known")
	case m.recording.holds(to, code.Greater, here):
		m.ask(m.recording.question(askSkip, 0, to, slot{}), to.n)
	case m.recording.holds(to, code.Less, here):
		m.recording.abandon()
		for i := len(m.nodes) - 1; i > 0 && position > target; i-- {
			if n := &m.nodes[i]; !n.dropped && int(n.start) >= target {
				n.dropped, position = true, int(n.start)
			}
			m.steps--
		}
		if position != target || target < m.readStart {
			m.stop(false, "its code goes back into an earlier value")
			return
		}
		m.parcel.Rewind(target)
	}
}
