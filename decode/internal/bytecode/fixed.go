package bytecode

import (
	"slices"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// Many classes only copy values from the parcel into fields. A trial run on a
// blank parcel finds them, and ends at the first instruction that could make use
// of a value that was read. One that gets through has taken the path that every
// parcel takes, so the class can be read like a declared struct from then on.

// Fixed is the layout of a class that does not depend on what the parcel holds.
type Fixed struct {
	// Type is the class of the object, or empty for that which was asked for.
	Type   string
	Fields []FixedField
}

// FixedField is one value of a [Fixed].
type FixedField struct {
	Name     string
	Encoding Encoding
}

// Fixed returns the layout that [Machine.ReadClass] would find in any parcel, or nil if there is none.
func (m *Machine) Fixed(p Parcelable) *Fixed {
	if m.changedStatics {
		// The code may now take another path.
		return nil
	}
	if !p.class.tried {
		p.class.tried, p.class.fixed = true, m.try(p)
	}
	return p.class.fixed
}

// try makes the trial run, and undoes it.
func (m *Machine) try(p Parcelable) *Fixed {
	parcel, first, steps, cells, doubts := m.parcel, len(m.nodes), m.steps, m.cells, m.guesses.doubts
	blank := &blankParcel{real: parcel}
	m.parcel, m.steps, m.trying = blank, trialSteps, true
	defer func() {
		m.loaded += int(trialSteps-m.steps) / 64
		m.parcel, m.nodes, m.steps, m.cells, m.guesses.doubts, m.trying = parcel, m.nodes[:first], steps, cells, doubts, false
		m.resetStatics()
	}()
	result := m.ReadClass(p, "")
	if blank.stopped || m.changedStatics || len(result) != 1 || result[0].Kind != value.Struct || len(result[0].Items) != len(blank.reads) {
		return nil
	}
	fixed := &Fixed{Type: result[0].Type}
	for i := first; i < len(m.nodes); i++ {
		n := &m.nodes[i]
		if n.isGroup {
			continue
		}
		// Each value has to lie in a field of the object itself, and be shown as it was read.
		item := &result[0].Items[len(fixed.Fields)]
		if int(n.owner) != len(m.nodes)-1 || n.place.strength != exact || n.place.container != 0 || n.place.name == "" || item.Kind != n.kind {
			return nil
		}
		fixed.Fields = append(fixed.Fields, FixedField{item.Name, blank.reads[len(fixed.Fields)]})
	}
	return fixed
}

// depends reports whether what an instruction does could depend on the parcel's content.
func (m *Machine) depends(f *frame, at *site, pc int32) bool {
	in := at.in
	wasRead := func(register int32) bool { return register != code.None && f.registers[register].origin != 0 }
	isUnknown := func(register int32) bool { return register != code.None && f.registers[register].unknown }
	switch {
	case in.Op == code.Move || in.Op == code.Return:
		return false
	case in.Op == code.FieldPut:
		return wasRead(in.B)
	case in.Op == code.If || in.Op == code.Switch:
		// The side of a check that throws is never taken.
		if sides := &m.branchAt(f, at, pc).sides; in.Op == code.If && sides[taken].throws != sides[notTaken].throws {
			return false
		}
		return wasRead(in.B) || wasRead(in.C) || isUnknown(in.B) || isUnknown(in.C)
	case !in.IsCall():
		return wasRead(in.B) || wasRead(in.C) || !in.Assigns() && wasRead(in.A) || slices.ContainsFunc(in.Args, wasRead)
	}
	c, receiver := m.callAt(at), (*object)(nil)
	if c.op != code.InvokeStatic {
		if receiver = f.registers[c.args[0]].ref; wasRead(c.args[0]) {
			return true
		}
	}
	if !c.isResolvedFor(receiver) {
		m.resolve(c, receiver)
	}
	if c.ofParcel && c.model != nil {
		_, readsOneValue := parcelReads[c.ref.Name]
		return !readsOneValue || c.void
	}
	// A value may be passed only to code that is run, and so is watched too, or that just returns it.
	runs := c.target != nil && !c.target.native && f.depth > int(c.bridges)
	returns := c.ref.Class == "Ljava/util/Objects;" && c.ref.Name == "requireNonNull"
	return !runs && !returns && slices.ContainsFunc(c.args, wasRead)
}

// blankParcel is an endless parcel of zeros and nulls. It can be read only by encodings, and notes them.
type blankParcel struct {
	real    Parcel
	reads   []Encoding
	stopped bool
}

func (b *blankParcel) ReadNumber(e Encoding) (n int64, start, end int32, ok bool) {
	b.reads = append(b.reads, e)
	return 0, int32(len(b.reads) - 1), int32(len(b.reads)), true
}

func (b *blankParcel) Read(e Encoding, v *value.Value) bool {
	_, start, end, ok := b.ReadNumber(e)
	*v = value.Value{Start: start, End: end}
	return ok
}

func (b *blankParcel) refuse() bool {
	b.stopped = true
	return false
}

func (b *blankParcel) Position() int                                { return len(b.reads) }
func (b *blankParcel) Size() int                                    { return len(b.reads) }
func (b *blankParcel) Handles(class string) bool                    { return b.real.Handles(class) }
func (b *blankParcel) Room(n int) []value.Value                     { return make([]value.Value, n) }
func (b *blankParcel) Skip(int, *value.Value) bool                  { return b.refuse() }
func (b *blankParcel) ReadClass(string, *value.Value) bool          { return b.refuse() }
func (b *blankParcel) ReadNative(string, string, *value.Value) bool { return b.refuse() }
func (b *blankParcel) Rewind(int)                                   { b.refuse() }
func (b *blankParcel) Stop(bool, string)                            { b.refuse() }
