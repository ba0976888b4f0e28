package schema

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// A class is an entry of the index under its descriptor, whose final semicolon
// no declaration's name has. docs/schemas.md has the layout of its record.

func isClassName(name string) bool { return strings.HasSuffix(name, ";") }

const (
	memberStatic = 1 << iota
	memberFinal
	memberHasText
	memberNative
	memberHasBody
)

// The parts that an instruction may have, after its operation and registers.
const (
	partLiteral = 1 << iota
	partArgs
	partTargets
	partData
	partRef
	partLocal
	partVariant
)

func (w *packWriter) ref(b []byte, ref code.Ref) []byte {
	return w.string(w.string(w.string(b, ref.Class), ref.Name), ref.Type)
}

func (r *packReader) ref() code.Ref {
	return code.Ref{Class: r.string(), Name: r.string(), Type: r.string()}
}

func (w *packWriter) class(b []byte, c *code.Class) []byte {
	b = appendNumber(w.string(b, c.Super), len(c.Interfaces))
	for _, name := range c.Interfaces {
		b = w.string(b, name)
	}
	b = appendNumber(b, len(c.Fields))
	for _, f := range c.Fields {
		b = append(w.string(w.string(b, f.Name), f.Type), byte(flag(f.Static, memberStatic)|flag(f.Final, memberFinal)|flag(f.HasText, memberHasText)))
		if f.HasText {
			b = w.string(b, f.Text)
		} else if f.Static {
			b = binary.AppendVarint(b, f.Bits)
		}
	}
	b = appendNumber(b, len(c.Methods))
	for _, m := range c.Methods {
		b = append(w.string(w.string(b, m.Name), m.Type), byte(flag(m.Static, memberStatic)|flag(m.Native, memberNative)|flag(m.Load != nil, memberHasBody)))
		if m.Load != nil {
			body := w.body(m.Load())
			b = append(appendNumber(b, len(body)), body...)
		}
	}
	return b
}

func appendList[T int32 | int64](b []byte, list []T) []byte {
	if len(list) > 0 {
		b = appendNumber(b, len(list))
	}
	for _, n := range list {
		b = binary.AppendVarint(b, int64(n))
	}
	return b
}

func (w *packWriter) body(body *code.Body) (b []byte) {
	if body == nil {
		return nil
	}
	b = appendNumber(appendNumber(appendNumber(b, body.Registers), body.Ins), len(body.Instructions))
	for i := range body.Instructions {
		in := &body.Instructions[i]
		parts := flag(in.Literal != 0, partLiteral) | flag(len(in.Args) > 0, partArgs) | flag(len(in.Targets) > 0, partTargets) |
			flag(len(in.Data) > 0, partData) | flag(in.Ref != code.Ref{}, partRef) | flag(in.Local != "", partLocal) | flag(in.Variant != 0, partVariant)
		b = appendNumber(appendNumber(appendNumber(append(b, byte(in.Op), byte(parts)), int(in.A+1)), int(in.B+1)), int(in.C+1))
		if parts&partLiteral != 0 {
			b = binary.AppendVarint(b, in.Literal)
		}
		b = appendList(appendList(appendList(b, in.Args), in.Targets), in.Data)
		if parts&partRef != 0 {
			b = w.ref(b, in.Ref)
		}
		if parts&partLocal != 0 {
			b = w.string(b, in.Local)
		}
		if parts&partVariant != 0 {
			b = appendNumber(b, int(in.Variant))
		}
	}
	return b
}

// Classes implements [Source].
func (p *Pack) Classes() []string {
	return slices.DeleteFunc(p.allNames(), func(name string) bool { return !isClassName(name) })
}

// HasCode implements [Source].
func (p *Pack) HasCode() bool { return p.version > 1 }

// Class implements [Source].
func (p *Pack) Class(descriptor string) *code.Class {
	i := p.search(descriptor)
	if i == p.count() || p.name(i) != descriptor || !isClassName(descriptor) {
		return nil
	}
	// Java allows a class 65,535 fields and as many methods.
	r := packReader{pack: p, b: p.record(i), elements: 1 << 17}
	c := &code.Class{Name: descriptor, Super: r.string()}
	for n := r.number(); r.more(&n); {
		c.Interfaces = append(c.Interfaces, r.string())
	}
	for n := makeRoom(&r, &c.Fields, r.number()); r.more(&n); {
		f, flags := code.Field{Name: r.string(), Type: r.string()}, r.number()
		if f.Static, f.Final, f.HasText = flags&memberStatic != 0, flags&memberFinal != 0, flags&memberHasText != 0; f.HasText {
			f.Text = r.string()
		} else if f.Static {
			f.Bits = r.signed()
		}
		c.Fields = append(c.Fields, f)
	}
	for n := makeRoom(&r, &c.Methods, r.number()); r.more(&n); {
		m, flags := code.Method{Name: r.string(), Type: r.string()}, r.number()
		if m.Static, m.Native = flags&memberStatic != 0, flags&memberNative != 0; flags&memberHasBody != 0 {
			size := r.number()
			if size > uint64(len(r.b)) {
				return nil
			}
			encoded := r.b[:size]
			r.b, m.Load = r.b[size:], func() *code.Body { return p.body(encoded) }
		}
		c.Methods = append(c.Methods, m)
	}
	if r.bad {
		return nil
	}
	return c
}

// makeRoom sizes a list for n elements, as far as the record could hold them, and returns n.
func makeRoom[T any](r *packReader, list *[]T, n uint64) uint64 {
	*list = slices.Grow(*list, int(min(n, uint64(len(r.b)), uint64(max(r.elements, 0)))))
	return n
}

func readList[T int32 | int64](r *packReader, present bool) (list []T) {
	if present {
		for n := makeRoom(r, &list, r.number()); r.more(&n); {
			list = append(list, T(r.signed()))
		}
	}
	return list
}

func (p *Pack) body(encoded []byte) *code.Body {
	r := packReader{pack: p, b: encoded, elements: 8 * code.MaxInstructions}
	body := &code.Body{Registers: int(r.below(code.MaxRegisters + 1)), Ins: int(r.below(code.MaxRegisters + 1))}
	register := func() int32 { return int32(r.below(code.MaxRegisters+1)) - 1 }
	for n := makeRoom(&r, &body.Instructions, r.below(code.MaxInstructions+1)); r.more(&n); {
		op, parts := code.Op(r.below(uint64(code.OpCount))), r.number()
		in := code.Instruction{Op: op, A: register(), B: register(), C: register()}
		if parts&partLiteral != 0 {
			in.Literal = r.signed()
		}
		in.Args, in.Targets, in.Data = readList[int32](&r, parts&partArgs != 0), readList[int32](&r, parts&partTargets != 0), readList[int64](&r, parts&partData != 0)
		if parts&partRef != 0 {
			in.Ref = r.ref()
		}
		if parts&partLocal != 0 {
			in.Local = r.string()
		}
		if parts&partVariant != 0 {
			in.Variant = uint8(r.below(1 << 8))
		}
		body.Instructions = append(body.Instructions, in)
	}
	if r.bad || !body.Valid() {
		return nil
	}
	return body
}
