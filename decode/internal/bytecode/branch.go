package bytecode

import (
	"slices"
	"sort"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// The two sides of a branch. For a switch, taken stands for all its cases.
const (
	notTaken = iota
	taken
)

// branch is what can be told about a branch from the code alone.
type branch struct {
	body  *code.Body
	sides [2]side
	// join is the first instruction that both sides reach, or -1. Assigned are
	// the registers that either sets before it.
	join     int32
	assigned []int32
	// selects says that the sides only choose between values, as those of "x != 0" do.
	selects bool
	// frame is the last one that could not tell which side to take, and last the side that it took.
	frame uint32
	last  int
}

// side describes the instructions that only one side reaches.
type side struct {
	usesParcel, throws bool
	// field is the first reference field that it stores.
	field string
}

func (b *branch) decidesReads() bool {
	return b.sides[notTaken].usesParcel || b.sides[taken].usesParcel
}

// Guesses lists the branches on unknown values at which to take the less likely side.
type Guesses []*branch

type guessState struct {
	flipped Guesses
	// met has the branches that have been guessed at, in order.
	met []*branch
	// spans are the bytes whose reading depended on a guess, in order. Each runs from a guess to the end of its call.
	spans []Span
	// inSeveral says that they lie in more than one method.
	inSeveral bool
	// doubts counts the branches that were taken for another reason than their condition.
	doubts uint32
}

// Span is a range of the parcel's bytes.
type Span struct{ From, To int }

// Guessed returns the bytes whose reading rests on a guess in this attempt.
// Wrong guesses in two methods could cancel out, and shift all that lies between them.
func (m *Machine) Guessed() []Span {
	if spans := m.guesses.spans; m.guesses.inSeveral && len(spans) > 0 {
		return []Span{{spans[0].From, spans[len(spans)-1].To}}
	}
	return m.guesses.spans
}

// addSpan adds a span, joined with those that it touches, such as those of the calls inside it.
func (g *guessState) addSpan(from, to int) {
	first := len(g.spans)
	if first > 0 && g.spans[first-1].To >= from {
		first = sort.Search(first, func(i int) bool { return g.spans[i].To >= from })
	}
	s, end := Span{from, max(from, to)}, first
	for ; end < len(g.spans) && g.spans[end].From <= s.To; end++ {
		s = Span{min(s.From, g.spans[end].From), max(s.To, g.spans[end].To)}
	}
	g.spans = slices.Replace(g.spans, first, end, s)
}

// Alternatives returns the guesses to try if this attempt did not fit. Each
// differs from it at one branch after the last that it had changed itself, so
// no set is offered twice. The latest branch, nearest to the misfit, comes first.
func (m *Machine) Alternatives() (all []Guesses) {
	for _, b := range slices.Backward(m.guesses.met) {
		if slices.Contains(m.guesses.flipped, b) {
			break
		}
		all = append(all, append(slices.Clip(m.guesses.flipped), b))
	}
	return all
}

// branch returns the instruction that follows the If or Switch at pc.
func (m *Machine) branch(f *frame, at *site, pc int32) int32 {
	x, y := f.registers[at.b], slot{}
	if at.c != code.None {
		y = f.registers[at.c]
	}
	next, known := m.decide(at, pc, x, y)
	b, chosen := m.branchAt(f, at, pc), notTaken
	if next != pc+1 {
		chosen = taken
	}
	condition := slot{origin: max(x.origin, y.origin), marks: marks{unknown: !known}}
	if (b.selects && condition.origin != 0 || !known && !b.decidesReads()) && (f.join < 0 || !f.condition.unknown) {
		f.join, f.pending, f.condition = b.join, b, condition
	}
	switch {
	case !known:
		chosen = m.guess(f, b)
	case b.sides[chosen].throws && !b.sides[1-chosen].throws && at.op == code.If:
		// A check of a value. What was sent is worth seeing even if its receiver refuses it.
		chosen = 1 - chosen
		m.guesses.doubts++
	default:
		if x.ref == nil && y.ref == nil && condition.origin != 0 {
			m.noteTest(f, b, chosen, x)
			m.noteTest(f, b, chosen, y)
		}
		return next
	}
	if chosen == notTaken || len(at.in.Targets) == 0 {
		return pc + 1
	}
	return int32(at.literal)
}

func (m *Machine) branchAt(f *frame, at *site, pc int32) *branch {
	if at.branch == nil {
		at.branch = m.analyze(f.method.body, pc)
	}
	return at.branch
}

// decide evaluates a condition, and reports whether it is known.
func (m *Machine) decide(at *site, pc int32, x, y slot) (next int32, known bool) {
	known = !x.unknown && !y.unknown
	if in := at.in; at.op == code.Switch {
		m.steps -= int64(len(in.Data) / 16)
		if i := slices.Index(in.Data, m.recording.number(x)); i >= 0 {
			return in.Targets[i], known
		}
		return pc + 1, known
	}
	if x.ref != nil || y.ref != nil {
		// Two references are compared as equal or not. Whether two equal strings are one object is not ours to know.
		a, b := x.ref, y.ref
		x, y = boolean(a != b), slot{}
		known = known && (a == b || a == nil || b == nil || a.shape != text || m.recording.text(a) != m.recording.text(b))
	}
	if m.recording.holds(x, at.variant, y) {
		return int32(at.literal), known
	}
	return pc + 1, known
}

// noteTest records that a number from the parcel has decided a branch.
func (m *Machine) noteTest(f *frame, b *branch, chosen int, s slot) {
	n := m.nodeOf(s)
	if n == nil {
		return
	}
	n.tested, f.tested, f.testedAt = true, s.origin, m.steps
	if b.decidesReads() && !s.derived {
		if n.guards = true; !b.sides[chosen].usesParcel {
			n.absent = &b.sides[1-chosen]
		}
	}
}

// guess chooses a side of a branch whose condition is unknown.
func (m *Machine) guess(f *frame, b *branch) int {
	if b.sides[notTaken].throws != b.sides[taken].throws {
		if b.sides[taken].throws {
			return notTaken
		}
		return taken
	}
	likely := notTaken
	if b.sides[taken].usesParcel && !b.sides[notTaken].usesParcel {
		likely = taken
	}
	if !b.selects {
		f.doubtful = true
		m.guesses.doubts++
	}
	if !b.decidesReads() || !f.required || m.parcelObject == nil {
		// Either side will do. Taking them in turn gets out of a loop.
		if b.frame == f.id {
			likely = 1 - b.last
		}
		b.frame, b.last = f.id, likely
		return likely
	}
	// The same branch is guessed the same way throughout, as a feature flag would have it.
	if !f.guessed {
		f.guessed, f.guessedAt = true, m.parcel.Position()
	}
	flipped := m.meet(b)
	if m.recording.guess(b, flipped); flipped {
		return 1 - likely
	}
	return likely
}

// meet notes a guess that decides what is read, and reports whether it is to take the less likely side.
func (m *Machine) meet(b *branch) bool {
	g := &m.guesses
	if m.steps -= int64(len(g.met) / 16); !slices.Contains(g.met, b) {
		g.met = append(g.met, b)
		g.inSeveral = g.inSeveral || g.met[0].body != b.body
	}
	return slices.Contains(g.flipped, b)
}

func (f *frame) rejoin() {
	for _, register := range f.pending.assigned {
		s := &f.registers[register]
		if f.condition.unknown {
			s.unknown = true
		} else if s.ref == nil {
			*s = s.from(f.condition)
		}
	}
	f.join = -1
}

// analyze finds what only one side of the branch at pc reaches, and where the
// two meet. A compiler may put a side after the rest of the method and jump back.
func (m *Machine) analyze(body *code.Body, pc int32) *branch {
	const both = 1<<notTaken | 1<<taken
	b, in := &branch{body: body, join: -1, selects: true}, &body.Instructions[pc]
	b.sides[notTaken].throws = throws(body, pc+1)
	b.sides[taken].throws = in.Op == code.If && throws(body, in.Targets[0])
	// What lies before the branch is left out, or an enclosing loop would make each side reach everything.
	start := slices.Min(append([]int32{pc}, in.Targets...))
	reached, loopsTo := make([]uint8, len(body.Instructions)), [2]int32{-1, -1}
	for side, pending := range [...][]int32{notTaken: {pc + 1}, taken: slices.Clone(in.Targets)} {
		for len(pending) > 0 {
			i := pending[len(pending)-1]
			if pending = pending[:len(pending)-1]; i < start || i == pc {
				loopsTo[side] = max(loopsTo[side], i)
				continue
			} else if reached[i]&(1<<side) != 0 {
				continue
			}
			reached[i] |= 1 << side
			if pending = append(pending, body.Instructions[i].Targets...); body.Instructions[i].FallsThrough() {
				pending = append(pending, i+1)
			}
		}
	}
	for i, sides := range reached {
		if sides == both && b.join < 0 {
			b.join = int32(i)
		} else if sides != both && sides != 0 {
			b.note(&b.sides[sides>>taken], &body.Instructions[i])
		}
	}
	for side, head := range loopsTo {
		// A loop that reads nothing has no say in what is read after it.
		if head > loopsTo[1-side] && !b.sides[side].usesParcel && !slices.ContainsFunc(body.Instructions[head:pc], usesParcel) {
			b.sides[1-side].usesParcel = false
		}
	}
	slices.Sort(b.assigned)
	b.assigned = slices.Compact(b.assigned)
	b.selects = b.selects && b.join >= 0 && len(b.assigned) == 1
	if m.loaded += len(b.assigned)/8 + body.Size()/128; m.loaded >= maxLoaded {
		m.fail(gaveUp, "it has too much code")
	}
	return b
}

func usesParcel(in code.Instruction) bool {
	return in.IsCall() && in.Ref.TakesParcel() && in.Ref.Name != "recycle"
}

func (b *branch) note(s *side, in *code.Instruction) {
	b.selects = b.selects && (in.Op == code.Const || in.Op == code.Move || in.Op == code.Goto)
	switch {
	case usesParcel(*in):
		s.usesParcel = true
	case in.Op == code.FieldPut && len(in.Ref.Type) > 1 && s.field == "":
		s.field = in.Ref.Name
	}
	if in.Assigns() {
		b.assigned = append(b.assigned, in.A)
	}
}

// throws reports whether the code at pc leads straight to a throw.
func throws(body *code.Body, pc int32) bool {
	const farthest = 200
	for range farthest {
		switch in := &body.Instructions[pc]; in.Op {
		case code.Throw:
			return true
		case code.Return, code.If, code.Switch:
			return false
		case code.Goto:
			pc = in.Targets[0]
		default:
			pc++
		}
	}
	return false
}
