package value

import (
	"encoding/binary"
	"iter"
	"math"
)

// Kind says which of a [Value]'s fields hold its content.
type Kind uint8

// The kinds of value.
const (
	// Null is an absent string, array, parcelable or binder.
	Null Kind = iota
	// Bool is in Int, as 0 or 1.
	Bool
	// Int is in Int.
	Int
	// Uint is in Int, to be converted to uint64.
	Uint
	// Float32 and Float64 are in Float.
	Float32
	Float64
	// Enum is a number in Int, with its name in Text if it has one.
	Enum
	// String is in Text, as valid UTF-8.
	String
	// Bytes is a byte array of length Int. Bytes is shorter if the capture cut it.
	Bytes
	// Object is a binder object, in Binder.
	Object
	// FD is a file descriptor. Int is its number in the sender, or in the
	// receiver if only that side was recorded.
	FD
	// List is in Items, which have no names.
	List
	// Packed is a long list of Int numbers that are still in Bytes. Read it
	// through [Value.Elements].
	Packed
	// Struct is a parcelable with its fields in Items. A union has one.
	Struct
	// Map is a Bundle or a map with its entries in Items, each named by its key.
	Map
	// Raw is Bytes that nothing explains.
	Raw
)

// Value is an argument, a result, or a part of one.
type Value struct {
	Kind Kind
	// Inferred marks a value that was recognised by its look, not by a schema.
	Inferred bool
	// Start and End are the bytes that encode the value, framing included. They
	// are offsets into the parcel if Buffer is 0, and otherwise into the
	// scatter-gather buffer of the parcel's object number Buffer-1.
	Buffer, Start, End int32
	// Name is the parameter, field or key.
	Name string
	// Type is the qualified name of a parcelable, enum or interface. For Packed
	// it is the element type: int, long, float or double.
	Type string

	Int    int64
	Float  float64
	Text   string
	Bytes  []byte
	Binder *Binder
	Items  []Value
}

// Item returns the field or entry of that name, or nil. It may be called on nil.
func (v *Value) Item(name string) *Value {
	if v == nil {
		return nil
	}
	return find(v.Items, name)
}

func find(values []Value, name string) *Value {
	for i := range values {
		if values[i].Name == name {
			return &values[i]
		}
	}
	return nil
}

// Elements yields the Items, or the numbers of a [Packed] list. What it yields
// is valid until the next one.
func (v *Value) Elements() iter.Seq[*Value] {
	return func(yield func(*Value) bool) {
		for i := range v.Items {
			if !yield(&v.Items[i]) {
				return
			}
		}
		if v.Kind == Packed {
			v.unpack(yield)
		}
	}
}

func (v *Value) unpack(yield func(*Value) bool) {
	le, width := binary.LittleEndian, 4
	if v.Type == "long" || v.Type == "double" {
		width = 8
	}
	var e Value
	for b := v.Bytes; len(b) >= width; b = b[width:] {
		start := v.End - int32(len(b))
		e = Value{Kind: Int, Buffer: v.Buffer, Start: start, End: start + int32(width)}
		switch v.Type {
		case "long":
			e.Int = int64(le.Uint64(b))
		case "float":
			e.Kind, e.Float = Float32, float64(math.Float32frombits(le.Uint32(b)))
		case "double":
			e.Kind, e.Float = Float64, math.Float64frombits(le.Uint64(b))
		default:
			e.Int = int64(int32(le.Uint32(b)))
		}
		if !yield(&e) {
			return
		}
	}
}
