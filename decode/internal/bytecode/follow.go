package bytecode

import (
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// termValue is what a term stands for in the object that is being read.
type termValue struct {
	n int64
	// value is nil if n is all.
	value *value.Value
	// read is the question that read it from start to end, or nil. Failed says that this stopped the parcel.
	read       *question
	start, end int32
	failed     bool
}

// follow reads an object along the paths of its class, and pushes its value. If
// no path has the parcel's answers it reports false, and the code will find the parcel as it was.
func (m *Machine) follow(first *path) bool {
	// A read may follow paths of its own, and add to these.
	terms := m.terms.push(1 + maxPath)
	terms[0].end = int32(m.parcel.Position())
	p, last := m.walk(first, terms)
	if m.terms.pop(terms); p == nil {
		m.readAgain(terms[0].end, terms[1:last+1])
		return false
	}
	m.Followed++
	m.steps -= int64(len(p.template))
	p.template.fill(m.tree.push(value.Null, 0, 0), m.parcel.Room(len(p.template)-1), terms)
	return true
}

// walk asks the questions of a tree. It returns the path at whose end it arrives, or nil, and the last term that it has set.
func (m *Machine) walk(p *path, terms []termValue) (_ *path, last int) {
	steps := p.steps
	m.steps -= int64(len(steps))
	for len(steps) > 0 {
		s := &steps[0]
		steps, terms[0].n = steps[1:], s.literal
		// The commonest questions are answered here, where that is fastest.
		var got answer
		switch s.kind {
		case askNumber:
			last++
			t, ok := &terms[last], false
			t.n, t.start, t.end, ok = m.parcel.ReadNumber(Encoding(s.variant))
			if t.read, t.failed = &s.question, !ok; !ok {
				return nil, last
			}
			continue
		case askValue, askClass, askSkip:
			last++
			t, v := &terms[last], &extend(&m.values, 1)[0]
			if t.read, t.failed = &s.question, !m.readValue(&s.question, terms[s.x].n, v); t.failed {
				return nil, last
			}
			t.value, t.n, t.start, t.end, got = v, numberOf(v), v.Start, v.End, outline(v)
		case askResult:
			last++
			n, ok := calculate(s.variant, terms[s.x].n, terms[s.y].n)
			terms[last].n, terms[last].read, got.n = n, nil, boolean(!ok).n
		case askHolds:
			got.n = boolean(code.Holds(s.variant, terms[s.x].n, terms[s.y].n)).n
		case askOffset, askSize, askItem:
			last++
			got = m.makeTerm(&s.question, &terms[s.x], &terms[last])
		default:
			got = m.examine(&s.question, &terms[s.x])
		}
		for !s.answer.equals(got) {
			if p = s.other; p == nil {
				return nil, last
			}
			s, steps = &p.steps[0], p.steps[1:]
			m.steps -= int64(len(steps))
		}
	}
	return p, last
}

// makeTerm answers a question about x that makes the term t without reading.
func (m *Machine) makeTerm(q *question, x, t *termValue) answer {
	switch *t = (termValue{}); q.kind {
	case askOffset:
		t.n = m.measure(measure(q.variant))
	case askSize:
		m.steps -= int64(len(x.value.Text) / 8)
		t.n = sizeOf(x.value)
	case askItem:
		t.value = &x.value.Items[q.literal]
		t.n = numberOf(t.value)
	}
	return outline(t.value)
}

// examine answers a question about x that makes no term.
func (m *Machine) examine(q *question, x *termValue) (a answer) {
	switch q.kind {
	case askWhichNumber:
		a.n = x.n
	case askWhichText:
		a.text = x.value.Text
	case askIsText:
		a.n = boolean(isText(x.value)).n
	case askGuess:
		a.n = boolean(m.meet(q.branch)).n
	case endGuess:
		m.guesses.addSpan(int(x.end), m.parcel.Position())
	}
	return a
}
