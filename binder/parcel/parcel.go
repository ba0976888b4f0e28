package parcel

import (
	"encoding/binary"
	"math"
	"slices"
)

var le = binary.LittleEndian

// Parcel is a message. Writes append to it and reads advance through it from
// its start. The zero value is an empty parcel in the default [Format].
type Parcel struct {
	format        Format
	data, offsets []byte
	at            int
	err           error
}

// New returns an empty parcel.
func New(format Format) *Parcel { return &Parcel{format: format} }

// Reset makes p the parcel with this data and raw offsets array, ready to be
// read from its start. It copies neither, and writes append to both.
func (p *Parcel) Reset(format Format, data, offsets []byte) {
	p.format, p.data, p.offsets, p.at, p.err = format, data, offsets, 0, nil
}

// Format returns the parcel's format.
func (p *Parcel) Format() Format { return p.format.WithDefaults() }

// Data returns the parcel's bytes, without copying them.
func (p *Parcel) Data() []byte { return p.data }

// Offsets returns the raw array that tells the driver where the objects are.
func (p *Parcel) Offsets() []byte { return p.offsets }

// Position is the offset of the next read.
func (p *Parcel) Position() int { return p.at }

// Remaining is the number of bytes not yet read.
func (p *Parcel) Remaining() int { return len(p.data) - p.at }

// Err returns the first failure. That of a read is the [Status] that libbinder
// would give.
func (p *Parcel) Err() error { return p.err }

// Fail sets [Parcel.Err], unless it is already set.
func (p *Parcel) Fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

func padded(size int) int { return (size + 3) &^ 3 }

// next consumes size bytes and their padding, or fails with short.
func (p *Parcel) next(size int, short Status) ([]byte, bool) {
	if p.err != nil {
		return nil, false
	}
	if size < 0 || size > p.Remaining() || padded(size) > p.Remaining() {
		p.err = short
		return nil, false
	}
	b := p.data[p.at : p.at+size : p.at+size]
	p.at += padded(size)
	return b, true
}

// WriteRaw appends b with no length, and pads it to a multiple of four.
func (p *Parcel) WriteRaw(b []byte) {
	p.data = append(p.data, b...)
	p.pad()
}

func (p *Parcel) pad() {
	for len(p.data)%4 != 0 {
		p.data = append(p.data, 0)
	}
}

// ReadRaw returns the next size bytes, without copying them, and skips their padding.
func (p *Parcel) ReadRaw(size int) []byte {
	b, _ := p.next(size, NotEnoughData)
	return b
}

// WriteInt32 appends an int. A byte and a char take the same room.
func (p *Parcel) WriteInt32(v int32) { p.data = le.AppendUint32(p.data, uint32(v)) }

// ReadInt32 reads an int, a byte or a char.
func (p *Parcel) ReadInt32() int32 {
	if b, ok := p.next(4, NotEnoughData); ok {
		return int32(le.Uint32(b))
	}
	return 0
}

// WriteInt64 appends a long.
func (p *Parcel) WriteInt64(v int64) { p.data = le.AppendUint64(p.data, uint64(v)) }

// ReadInt64 reads a long.
func (p *Parcel) ReadInt64() int64 {
	if b, ok := p.next(8, NotEnoughData); ok {
		return int64(le.Uint64(b))
	}
	return 0
}

// WriteBool appends a boolean, or the word that says whether a parcelable is present.
func (p *Parcel) WriteBool(v bool) {
	var word int32
	if v {
		word = 1
	}
	p.WriteInt32(word)
}

// ReadBool reads a boolean.
func (p *Parcel) ReadBool() bool { return p.ReadInt32() != 0 }

// WriteFloat32 appends a float.
func (p *Parcel) WriteFloat32(v float32) { p.WriteInt32(int32(math.Float32bits(v))) }

// ReadFloat32 reads a float.
func (p *Parcel) ReadFloat32() float32 { return math.Float32frombits(uint32(p.ReadInt32())) }

// WriteFloat64 appends a double.
func (p *Parcel) WriteFloat64(v float64) { p.WriteInt64(int64(math.Float64bits(v))) }

// ReadFloat64 reads a double.
func (p *Parcel) ReadFloat64() float64 { return math.Float64frombits(uint64(p.ReadInt64())) }

// nullLength stands in place of the length of a null string or array.
const nullLength = -1

// WriteNull appends a null string or array.
func (p *Parcel) WriteNull() { p.WriteInt32(nullLength) }

// ReadNull reports whether a null string or array is next, and if so consumes it.
func (p *Parcel) ReadNull() bool {
	if p.err != nil || p.Remaining() < 4 || int32(le.Uint32(p.data[p.at:])) != nullLength {
		return false
	}
	p.at += 4
	return true
}

// readLength reads an array's length, which the rest of the parcel must be able
// to hold, so that a hostile one allocates nothing.
func (p *Parcel) readLength(elementSize int) int {
	switch length := int(p.ReadInt32()); {
	case length < 0:
		p.Fail(UnexpectedNull)
	case length > p.Remaining()/elementSize:
		p.Fail(BadValue)
	default:
		return length
	}
	return 0
}

// WriteBytes appends a byte[].
func (p *Parcel) WriteBytes(b []byte) {
	p.WriteInt32(int32(len(b)))
	p.WriteRaw(b)
}

// ReadBytes returns a copy of a byte[].
func (p *Parcel) ReadBytes() []byte { return slices.Clone(p.ReadRaw(p.readLength(1))) }

// WriteArray appends an array or List, calling write for each element.
func WriteArray[T any](p *Parcel, elements []T, write func(T)) {
	p.WriteInt32(int32(len(elements)))
	for _, element := range elements {
		write(element)
	}
}

// ReadArray reads an array or List, calling read for each element.
func ReadArray[T any](p *Parcel, read func() T) []T {
	elements := make([]T, p.readLength(4))
	for i := 0; i < len(elements) && p.err == nil; i++ {
		elements[i] = read()
	}
	if p.err != nil {
		return nil
	}
	return elements
}

// WriteParcelable appends a structured parcelable that is present: the word
// that says so, its size, and whatever fields writes.
func (p *Parcel) WriteParcelable(fields func()) {
	p.WriteBool(true)
	start := len(p.data)
	p.WriteInt32(0)
	fields()
	le.PutUint32(p.data[start:], uint32(len(p.data)-start))
}

// ReadParcelable reads a structured parcelable and reports whether it was
// present. Within fields the parcel ends where the parcelable does, so
// [Parcel.Remaining] tells whether an older writer left fields out. Those that
// a newer one added are skipped.
func (p *Parcel) ReadParcelable(fields func()) bool {
	if !p.ReadBool() {
		return false
	}
	end := p.sectionEnd()
	if p.err != nil {
		return false
	}
	whole := p.data
	p.data = whole[:end]
	fields()
	p.data, p.at = whole, end
	return p.err == nil
}

// sectionEnd reads a size that counts itself and returns where the section ends.
func (p *Parcel) sectionEnd() int {
	start := p.at
	size := int(p.ReadInt32())
	if size < 4 || size > len(p.data)-start {
		p.Fail(BadValue)
		return p.at
	}
	return start + size
}
