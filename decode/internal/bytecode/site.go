package bytecode

import "github.com/bindertrace/bindertrace/internal/schema/code"

// site is an instruction as it is run. It holds all that the usual step needs in
// one cache line, and remembers what the instruction's names stand for.
type site struct {
	op code.Op
	// variant is that of the instruction, or the encoding of an opRead.
	variant uint8
	a, b, c int16
	// literal is that of the instruction, its first target, or the index of its field.
	// For a call it is 1 if the result goes into a variable whose name is worth showing.
	literal  int64
	in       *code.Instruction
	class    *class
	field    *field
	call     *callSite
	branch   *branch
	constant *object
}

// opRead is a call that sets a to a number or a string from the parcel in b. Most calls are these.
const opRead = code.OpCount

const objectClass = "Ljava/lang/Object;"

func newSite(in *code.Instruction, pc int) site {
	s := site{op: in.Op, variant: in.Variant, a: int16(in.A), b: int16(in.B), c: int16(in.C), literal: in.Literal, in: in}
	switch {
	case len(in.Targets) > 0:
		s.literal = int64(in.Targets[0])
	case in.Op == code.InvokeDirect && in.Ref.Class == objectClass && in.Ref.Name == "<init>" && in.A == code.None:
		// Every constructor ends up in this one, which does nothing.
		s.op, s.literal = code.Goto, int64(pc+1)
	case in.IsCall():
		s.literal = boolean(in.Local != "" && in.Local[0] != '_').n
		e, reads := parcelReads[in.Ref.Name]
		isPlain := e <= Count && len(in.Ref.Type) == len("()I") && in.Ref.Type != "()V" || e > Count && in.Ref.Type == "()Ljava/lang/String;"
		if reads && isPlain && in.Op == code.InvokeVirtual && in.Ref.Class == code.Parcel && in.A != code.None {
			s.op, s.variant, s.b = opRead, uint8(e), int16(in.Args[0])
		}
	}
	return s
}

func (m *Machine) classAt(at *site) *class {
	if at.class == nil {
		at.class = m.class(at.in.Ref.Class)
	}
	return at.class
}

// fieldAt returns the field that an instruction names, or nil if its class is missing.
func (m *Machine) fieldAt(at *site) *field {
	if at.class == nil {
		m.findField(at)
	}
	return at.field
}

func (m *Machine) findField(at *site) {
	c := m.classAt(at)
	if m.loaded += (len(c.fields) + len(c.statics)) / 1024; at.op == code.FieldGet || at.op == code.FieldPut {
		if at.field = c.field(at.in.Ref.Name); at.field != nil {
			at.literal = int64(at.field.index)
		}
	} else {
		at.field = c.staticField(at.in.Ref.Name)
	}
}
