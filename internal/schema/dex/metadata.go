package dex

import (
	"iter"
	"strings"
)

// The kinds of encoded value that matter here.
const (
	valueInt        = 0x04
	valueString     = 0x17
	valueArray      = 0x1c
	valueAnnotation = 0x1d
	valueNull       = 0x1e
	valueBool       = 0x1f

	maxValueDepth = 16
)

type encodedValue struct {
	kind   byte
	number int64
	items  []encodedValue
}

func (c *cursor) value(depth int) encodedValue {
	head := c.byte()
	v := encodedValue{kind: head & 0x1f}
	c.bad = c.bad || depth > maxValueDepth
	switch v.kind {
	case valueNull, valueBool:
	case valueArray, valueAnnotation:
		if v.kind == valueAnnotation {
			v.number = int64(c.leb())
		}
		for n := c.leb(); n > 0 && c.spend(16); n-- {
			if v.kind == valueAnnotation {
				c.leb()
			}
			v.items = append(v.items, c.value(depth+1))
		}
	default:
		size := int(head>>5) + 1
		for i := range size {
			v.number |= int64(c.byte()) << (8 * i)
		}
		if spare := 64 - 8*size; v.kind == valueInt {
			v.number = v.number << spare >> spare
		}
	}
	return v
}

// staticValues yields a class's constants by name. The file leaves out zeros at the end.
func (r *reader) staticValues(c *class) iter.Seq2[string, encodedValue] {
	return func(yield func(string, encodedValue) bool) {
		in, stored := r.cursor(c.valueOffset), 0
		if c.valueOffset != 0 {
			stored = int(in.leb())
		}
		for i, m := range c.statics {
			id, v := r.field(m.index), encodedValue{kind: valueNull}
			if i < stored {
				v = in.value(0)
			} else if string(r.typeBytes(id.typ)) == "I" {
				v.kind = valueInt
			}
			if r.bad || !yield(r.string(id.name), v) {
				return
			}
		}
	}
}

// signature returns the generic signature of a field or method, or "".
func (r *reader) signature(c *class, m member, isMethod bool) string {
	if c.annotationsOffset == 0 {
		return ""
	}
	directory := int(c.annotationsOffset)
	at, count := directory+16, r.word(directory+4)
	if isMethod {
		at, count = at+8*int(count), r.word(directory+8)
	}
	for ; count > 0 && !r.bad; at, count = at+8, count-1 {
		if r.word(at) == m.index {
			return r.signatureIn(int(r.word(at + 4)))
		}
	}
	return ""
}

func (r *reader) signatureIn(set int) string {
	for i := 1; i <= int(r.word(set)) && !r.bad; i++ {
		in := r.cursor(r.word(set+4*i) + 1)
		if string(r.typeBytes(in.leb())) != "Ldalvik/annotation/Signature;" || in.leb() == 0 {
			continue
		}
		in.leb()
		var s strings.Builder
		for _, part := range in.value(0).items {
			if part.kind == valueString && s.Len() < maxName {
				s.WriteString(r.string(uint32(part.number)))
			}
		}
		return s.String()
	}
	return ""
}

// The debug opcodes that can name a parameter.
const (
	debugStartLocal         = 3
	debugStartLocalExtended = 4
	debugPrologueEnd        = 7
)

// parameterNames reads the debug information. A parameter with a generic type
// is named only as a local variable, before the first line.
func (r *reader) parameterNames(code *code, registers []int) []string {
	names := make([]string, len(registers))
	if code.debugOffset == 0 {
		return names
	}
	in := r.cursor(code.debugOffset)
	in.leb()
	for i, n := 0, int(in.leb()); i < n && !r.bad; i++ {
		if name := in.leb() - 1; name != noIndex && i < len(names) {
			names[i] = r.string(name)
		}
	}
	for !r.bad {
		switch op := in.byte(); {
		case op == debugStartLocal || op == debugStartLocalExtended:
			register, name := int(in.leb()), in.leb()-1
			if in.leb(); op == debugStartLocalExtended {
				in.leb()
			}
			for i := range registers {
				if registers[i] == register && name != noIndex && names[i] == "" {
					names[i] = r.string(name)
				}
			}
		case op == debugPrologueEnd, op >= 0x0a && (op-0x0a)/15 == 0: // A line entry that stays at address 0.
		default:
			return names
		}
	}
	return names
}
