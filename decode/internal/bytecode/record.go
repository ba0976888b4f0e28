package bytecode

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// recording notes the questions of one run (path.go). Code that looks at the number
// in a slot, or into a value that was read, has to go through one of its methods.
// They may be called on nil, which is a run that is not recorded.
type recording struct {
	steps     []step
	terms     []recordedTerm
	abandoned bool
}

type recordedTerm struct {
	// value is what was read, unless that is a plain number. End is the parcel's position afterwards.
	value *value.Value
	end   int32
	// size is the term of the value's length, once that has been asked for.
	size term
	// These say that the answers so far leave it only one number, or one text.
	settled, textSettled bool
}

func (r *recording) position() int32 { return r.terms[len(r.terms)-1].end }

// endingAt finds the term whose reading ended at an offset.
func (r *recording) endingAt(offset int32) (term, bool) {
	i, found := slices.BinarySearchFunc(r.terms, offset, func(t recordedTerm, offset int32) int { return cmp.Compare(t.end, offset) })
	return term(i), found
}

// startRecording returns a recording for a run of c, or nil. Once a class has had
// its share, each further recording must be earned by many runs that have none.
func (m *Machine) startRecording(c *class) *recording {
	if c.effort = max(c.effort-1, 0); c.effort >= maxEffort || m.remembered > m.pool.Remember || m.pool.Remember == 0 {
		return nil
	}
	return &recording{terms: []recordedTerm{{end: int32(m.parcel.Position()), settled: true}}}
}

// remember adds a recorded run to the paths of its class.
func (m *Machine) remember(c *class, r *recording, result []value.Value) {
	const overhead = 64
	c.effort += overhead + len(r.steps)
	if len(result) == 0 {
		return
	}
	defer clearTerms(&result[0])
	if r.abandoned || m.steps < 0 || m.changedStatics || result[0].End != r.position() {
		return
	}
	fresh := &path{r.steps, newTemplate(&result[0], r)}
	switch c.effort += len(fresh.template); {
	case fresh.template == nil:
	case c.paths == nil:
		c.paths = fresh
		m.remembered += fresh.size()
	default:
		m.remembered += c.paths.add(fresh)
	}
}

// forgetPaths makes room for those of later traffic.
func (m *Machine) forgetPaths() {
	for _, c := range m.classes {
		c.paths, c.effort = nil, 0
	}
	m.remembered = 0
}

// abandon says that the run depends on something that no question covers.
func (r *recording) abandon() {
	if r != nil {
		r.abandoned = true
	}
}

// note adds a step, and returns the term that it makes, if any.
func (r *recording) note(q question, a answer) term {
	if r == nil {
		return 0
	}
	if r.abandoned = r.abandoned || len(r.steps) == maxPath || len(a.text) > maxAnswerText; r.abandoned {
		return 0
	}
	if r.steps = append(r.steps, step{question: q, answer: a}); q.kind > askItem {
		return 0
	}
	r.terms = append(r.terms, recordedTerm{end: r.position()})
	return term(len(r.terms) - 1)
}

// read notes the read that has made a node.
func (r *recording) read(q question, n *node) {
	if r == nil {
		return
	}
	// An offset has to stand for one term.
	if n.start != r.position() || n.end <= n.start {
		r.abandon()
	}
	n.term = r.noteValue(q, n.value, n.end)
}

func (r *recording) noteValue(q question, v *value.Value, end int32) term {
	t := r.note(q, outline(v))
	if t != 0 {
		r.terms[t] = recordedTerm{value: v, end: end}
	}
	return t
}

// open returns t if it could be another number on this path, and otherwise 0.
func (r *recording) open(t term) term {
	if r == nil || r.abandoned || int(t) >= len(r.terms) || r.terms[t].settled {
		return 0
	}
	return t
}

// question returns one about two numbers, of which one may be a constant.
func (r *recording) question(kind questionKind, variant uint8, x, y slot) question {
	q := question{kind: kind, variant: variant, x: r.open(x.term), y: r.open(y.term)}
	if q.x == 0 {
		q.literal = x.n
	} else if q.y == 0 {
		q.literal = y.n
	}
	return q
}

// result returns the term of what an operation gives, which is 0 if both numbers are constants.
func (r *recording) result(op uint8, x, y slot, ok bool) term {
	if q := r.question(askResult, op, x, y); q.x != 0 || q.y != 0 {
		return r.note(q, answer{n: boolean(!ok).n})
	}
	return 0
}

// holds reports whether a condition is true of two numbers.
func (r *recording) holds(x slot, c code.Condition, y slot) bool {
	yes := code.Holds(c, x.n, y.n)
	if r != nil {
		r.noteHolds(x, c, y, yes)
	}
	return yes
}

func (r *recording) noteHolds(x slot, c code.Condition, y slot, yes bool) {
	q := r.question(askHolds, c, x, y)
	if q.x == 0 && q.y == 0 {
		return
	}
	r.note(q, answer{n: boolean(yes).n})
	if c <= code.NotEqual && x.n == y.n && min(q.x, q.y) == 0 {
		// It is equal to a constant.
		r.terms[max(q.x, q.y)].settled = true
	}
}

// is reports whether a number is n.
func (r *recording) is(x slot, n int) bool { return r.holds(x, code.Equal, integer(n)) }

// between reports whether a number lies from least to most.
func (r *recording) between(x slot, least, most int) bool {
	return r.holds(x, code.GreaterOrEqual, integer(least)) && r.holds(x, code.LessOrEqual, integer(most))
}

// number returns the number in a slot.
func (r *recording) number(s slot) int64 {
	if r.open(s.term) != 0 {
		r.note(question{kind: askWhichNumber, x: s.term}, answer{n: s.n})
		r.terms[s.term].settled = true
	}
	return s.n
}

// follows reports whether a value is one of this recording's terms.
func (r *recording) follows(v source) bool {
	return r != nil && v.term != 0 && int(v.term) < len(r.terms) && r.terms[v.term].value == v.Value
}

// textOf returns the text of a value.
func (r *recording) textOf(v source) string {
	if r.follows(v) && !r.terms[v.term].textSettled {
		r.note(question{kind: askWhichText, x: v.term}, answer{text: v.Text})
		r.terms[v.term].textSettled = true
	}
	return v.Text
}

// text returns the text of an object.
func (r *recording) text(o *object) string {
	if o.shape == text && o.source.Value != nil {
		return r.textOf(o.source)
	}
	return o.text
}

// size returns the length of a value.
func (r *recording) size(v source) slot {
	s := slot{n: sizeOf(v.Value)}
	if r.follows(v) {
		if r.terms[v.term].size == 0 {
			size := r.note(question{kind: askSize, x: v.term}, answer{})
			r.terms[v.term].size = size
		}
		s.term = r.terms[v.term].size
	}
	return s
}

// item returns an item of a list whose size is settled.
func (r *recording) item(list source, i int64) source {
	item := source{Value: &list.Items[i]}
	if r.follows(list) {
		item.term = r.noteValue(question{kind: askItem, x: list.term, literal: i}, item.Value, r.position())
	}
	return item
}

// isText reports whether the bytes that a built value shows can be shown as a string.
func (r *recording) isText(v *value.Value) bool {
	yes := isText(v)
	r.note(question{kind: askIsText, x: termOf(v)}, answer{n: boolean(yes).n})
	return yes
}

func (r *recording) guess(b *branch, flipped bool) {
	r.note(question{kind: askGuess, branch: b}, answer{n: boolean(flipped).n})
}

func (r *recording) endGuess(from int) {
	if r != nil {
		t, found := r.endingAt(int32(from))
		r.abandoned = r.abandoned || !found
		r.note(question{kind: endGuess, x: t}, answer{})
	}
}
