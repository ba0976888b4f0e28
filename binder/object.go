package binder

import (
	"errors"
	"fmt"
)

// ObjectType is the first word of an object in a parcel.
type ObjectType uint32

// The BINDER_TYPE_ constants.
const (
	TypeBinder     ObjectType = 0x73622a85
	TypeWeakBinder ObjectType = 0x77622a85
	TypeHandle     ObjectType = 0x73682a85
	TypeWeakHandle ObjectType = 0x77682a85
	TypeFD         ObjectType = 0x66642a85
	TypeFDArray    ObjectType = 0x66646185
	TypeBuffer     ObjectType = 0x70742a85
)

// ObjectTypes lists every object type of the ABI.
func ObjectTypes() []ObjectType {
	return []ObjectType{TypeBinder, TypeWeakBinder, TypeHandle, TypeWeakHandle, TypeFD, TypeFDArray, TypeBuffer}
}

// String returns a short lower-case name, such as "weak-handle".
func (t ObjectType) String() string {
	switch t {
	case TypeBinder:
		return "binder"
	case TypeWeakBinder:
		return "weak-binder"
	case TypeHandle:
		return "handle"
	case TypeWeakHandle:
		return "weak-handle"
	case TypeFD:
		return "fd"
	case TypeFDArray:
		return "fd-array"
	case TypeBuffer:
		return "buffer"
	}
	return fmt.Sprintf("object type %#x", uint32(t))
}

// ObjectFlags are the flags of a binder or buffer object.
type ObjectFlags uint32

// The FLAT_BINDER_FLAG_ and BINDER_BUFFER_FLAG_ constants.
const (
	ObjectPriorityMask    ObjectFlags = 0xff
	ObjectAcceptsFDs      ObjectFlags = 0x100
	ObjectSecurityContext ObjectFlags = 0x1000
	BufferHasParent       ObjectFlags = 0x01
)

// Object is a part of a parcel that the driver translates. Type says which of
// the other fields it has; the rest are zero.
type Object struct {
	Type  ObjectType
	Flags ObjectFlags
	// Pointer is a local binder's address, or the start of a buffer.
	Pointer Address
	Cookie  Cookie
	Handle  Handle
	FD      FD
	// Length is a buffer's size in bytes, or the count of an fd array.
	Length uint64
	// Parent is the index of the buffer object that holds, at ParentOffset, the
	// pointer to this buffer or the descriptors of this fd array.
	Parent, ParentOffset uint64
}

// ErrObjectType reports an object whose type is none of the ABI's.
var ErrObjectType = errors.New("binder: unknown object type")

// ObjectSize is the encoded size of an object, or 0 if the type is unknown.
func (p Protocol) ObjectSize(t ObjectType) int {
	switch t {
	case TypeBinder, TypeWeakBinder, TypeHandle, TypeWeakHandle, TypeFD:
		return 8 + 2*p.WordSize()
	case TypeFDArray:
		return 8 + 3*p.WordSize()
	case TypeBuffer:
		return 8 + 4*p.WordSize()
	}
	return 0
}

// ParseObject decodes the object at the start of b.
func (p Protocol) ParseObject(b []byte) (Object, error) {
	if len(b) < 4 {
		return Object{}, ErrShort
	}
	o := Object{Type: ObjectType(le.Uint32(b))}
	size, w := p.ObjectSize(o.Type), p.WordSize()
	if size == 0 {
		return o, ErrObjectType
	}
	if len(b) < size {
		return o, ErrShort
	}
	o.Flags, b = ObjectFlags(le.Uint32(b[4:])), b[8:]
	switch o.Type {
	case TypeBinder, TypeWeakBinder:
		o.Pointer, o.Cookie = Address(p.Word(b)), Cookie(p.Word(b[w:]))
	case TypeHandle, TypeWeakHandle:
		o.Handle, o.Cookie = Handle(le.Uint32(b)), Cookie(p.Word(b[w:]))
	case TypeFD:
		o.FD, o.Cookie = FD(le.Uint32(b)), Cookie(p.Word(b[w:]))
	case TypeFDArray:
		o.Length, o.Parent, o.ParentOffset = p.Word(b), p.Word(b[w:]), p.Word(b[2*w:])
	case TypeBuffer:
		o.Pointer, o.Length = Address(p.Word(b)), p.Word(b[w:])
		o.Parent, o.ParentOffset = p.Word(b[2*w:]), p.Word(b[3*w:])
	}
	return o, nil
}

// AppendObject appends the encoding of o. To overwrite an object in place,
// append to data[offset:offset].
func (p Protocol) AppendObject(b []byte, o Object) []byte {
	b = le.AppendUint32(le.AppendUint32(b, uint32(o.Type)), uint32(o.Flags))
	switch o.Type {
	case TypeHandle, TypeWeakHandle:
		return p.AppendWord(p.AppendWord(b, uint64(o.Handle)), uint64(o.Cookie))
	case TypeFD:
		return p.AppendWord(p.AppendWord(b, uint64(uint32(o.FD))), uint64(o.Cookie))
	case TypeFDArray:
		return p.AppendWord(p.AppendWord(p.AppendWord(b, o.Length), o.Parent), o.ParentOffset)
	case TypeBuffer:
		b = p.AppendWord(p.AppendWord(b, uint64(o.Pointer)), o.Length)
		return p.AppendWord(p.AppendWord(b, o.Parent), o.ParentOffset)
	default:
		return p.AppendWord(p.AppendWord(b, uint64(o.Pointer)), uint64(o.Cookie))
	}
}
