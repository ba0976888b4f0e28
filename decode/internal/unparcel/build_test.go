package unparcel

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/idl"
)

// The parts of a parcel, besides int, int64, float32, string (as String16) and []byte (as it is).
type (
	string8 string
	// sized is preceded by its size, and selfSized by one that counts itself.
	sized     []any
	selfSized []any
	// bundle is its entries after their count.
	bundle []any
	// object is listed in the offsets, and unlisted is not.
	object   binder.Object
	unlisted binder.Object
	// buffer is a scatter-gather buffer, at an offset of an earlier object or of none (-1).
	buffer struct {
		parent, offset int
		parts          []any
	}
)

var (
	handle     = object{Type: binder.TypeHandle, Handle: 5}
	nullBinder = unlisted{Type: binder.TypeBinder}
	fd         = object{Type: binder.TypeFD, FD: 9}
)

// build writes a parcel by hand, sharing no code with the readers or with binder/parcel.
func build(parts ...any) *binder.Payload {
	p := new(binder.Payload)
	write(p, parts)
	return p
}

func write(p *binder.Payload, parts []any) {
	for _, part := range parts {
		start := len(p.Data)
		switch v := part.(type) {
		case []any:
			write(p, v)
		case int:
			p.Data = le.AppendUint32(p.Data, uint32(v))
		case int64:
			p.Data = le.AppendUint64(p.Data, uint64(v))
		case float32:
			p.Data = le.AppendUint32(p.Data, math.Float32bits(v))
		case []byte:
			p.Data = append(p.Data, v...)
		case string8:
			write(p, []any{len(v), append([]byte(v), 0)})
		case string:
			units := utf16.Encode([]rune(v))
			write(p, []any{len(units)})
			for _, unit := range append(units, 0) {
				p.Data = le.AppendUint16(p.Data, unit)
			}
		case sized:
			write(p, []any{0, []any(v)})
			le.PutUint32(p.Data[start:], uint32(len(p.Data)-start-4))
		case selfSized:
			write(p, []any{0, []any(v)})
			le.PutUint32(p.Data[start:], uint32(len(p.Data)-start))
		case bundle:
			write(p, []any{0, []byte("BNDL"), []any(v)})
			le.PutUint32(p.Data[start:], uint32(len(p.Data)-start-8))
		case buffer:
			content := build(v.parts...).Data
			if len(v.parts) == 1 {
				if exact, ok := v.parts[0].([]byte); ok {
					content = exact
				}
			}
			o := object{Type: binder.TypeBuffer, Pointer: 0x1000, Length: uint64(len(content))}
			if v.parent >= 0 {
				o.Flags, o.Parent, o.ParentOffset = binder.BufferHasParent, uint64(v.parent), uint64(v.offset)
			}
			p.Buffers = append(p.Buffers, binder.Buffer{Index: uint32(len(p.Offsets) / 8), Data: content})
			write(p, []any{o})
		case object:
			p.Offsets = le.AppendUint64(p.Offsets, uint64(start))
			p.Data = binder.Protocol8.AppendObject(p.Data, binder.Object(v))
		case unlisted:
			p.Data = binder.Protocol8.AppendObject(p.Data, binder.Object(v))
		default:
			panic(fmt.Sprintf("no way to write %T", v))
		}
		p.Data = append(p.Data, make([]byte, -len(p.Data)&3)...)
	}
}

func token(form Form) []any {
	return map[Form][]any{
		FormStrict: {0x100, "t.I"}, FormWorkSource: {math.MinInt32, -1, "t.I"}, FormHeader: {math.MinInt32, -1, []byte("TSYS"), "t.I"},
		FormHIDL: {[]byte("t@1.0::I\x00")},
	}[form]
}

// methodOf returns the first method of the interface I in some source.
func methodOf(t testing.TB, path, source string) ([]*schema.Method, schema.Table) {
	t.Helper()
	file, err := idl.Parse(path, []byte(source))
	if err != nil {
		t.Fatal(err)
	}
	table, problems := idl.Link([]*idl.File{file})
	if problems != nil {
		t.Fatal(problems)
	}
	return []*schema.Method{&append(table["I"], table["t@1.0::I"]...)[0].Methods[0]}, table
}

func input(form Form, p *binder.Payload) *Input {
	return &Input{Payload: p, Size: len(p.Data), Form: form, HasToken: form != NoToken}
}

// show gives a body in short, without the nulls in its structs.
func show(b *value.Body) string {
	s := showAll(b.Values, false)
	if b.Stop != nil {
		s += fmt.Sprintf(" %s at %d", map[bool]string{true: "MISFIT", false: "STOP"}[b.Stop.Misfit], b.Stop.Offset)
	}
	if len(b.Rest) > 0 {
		s += " REST " + showAll(b.Rest, false)
	}
	return strings.TrimSpace(s)
}

func showAll(values []value.Value, hideNulls bool) string {
	var parts []string
	for i := range values {
		if v := &values[i]; v.Kind != value.Null || !hideNulls {
			parts = append(parts, strings.TrimPrefix(v.Name+"=", "=")+showOne(v))
		}
	}
	return strings.Join(parts, " ")
}

func showOne(v *value.Value) (s string) {
	if v.Inferred {
		s = "~"
	}
	switch v.Kind {
	case value.Null:
		return s + "null"
	case value.Bool:
		return s + fmt.Sprint(v.Int != 0)
	case value.String:
		return s + fmt.Sprintf("%q", v.Text)
	case value.Float32, value.Float64:
		return s + fmt.Sprint(v.Float)
	case value.Enum:
		return s + fmt.Sprintf("%s(%d)", v.Text, v.Int)
	case value.Bytes, value.Raw:
		return s + fmt.Sprintf("<%x>", v.Bytes)
	case value.Object:
		return s + "binder"
	case value.FD:
		return s + fmt.Sprint("fd", v.Int)
	case value.List, value.Packed:
		var parts []string
		for element := range v.Elements() {
			parts = append(parts, showOne(element))
		}
		return s + "[" + strings.Join(parts, " ") + "]"
	case value.Struct, value.Map:
		return s + "{" + showAll(v.Items, v.Kind == value.Struct) + "}"
	}
	return s + fmt.Sprint(v.Int)
}

// checkCoverage checks that the values follow one another from the first byte to the last.
func checkCoverage(t testing.TB, b *value.Body, size int) {
	t.Helper()
	at := int32(0)
	for _, values := range [][]value.Value{b.Header, b.Values, b.Rest} {
		for _, v := range values {
			if v.Start != at || v.End < v.Start {
				t.Fatalf("%s has bytes %d to %d, and the value before it ends at %d", showOne(&v), v.Start, v.End, at)
			}
			at = v.End
		}
	}
	if int(at) != size {
		t.Fatalf("the values end at %d of %d bytes: %s", at, size, show(b))
	}
}
