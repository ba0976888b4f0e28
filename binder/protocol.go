package binder

import "errors"

// Protocol is the version that BINDER_VERSION reports. It fixes the width of
// pointers and sizes in every struct. A 32-bit process on a 64-bit kernel
// speaks [Protocol8]. The zero value behaves as [Protocol8].
type Protocol uint8

// The two protocol versions that have shipped.
const (
	Protocol7 Protocol = 7
	Protocol8 Protocol = 8
)

// ErrShort reports bytes that end inside the struct they should hold.
var ErrShort = errors.New("binder: data ends inside a struct")

// WordSize is the size of a pointer, a size, or an entry of an offsets array.
func (p Protocol) WordSize() int {
	if p == Protocol7 {
		return 4
	}
	return 8
}

// Word reads a pointer or size from the start of b.
func (p Protocol) Word(b []byte) uint64 {
	if p == Protocol7 {
		return uint64(le.Uint32(b))
	}
	return le.Uint64(b)
}

// AppendWord appends a pointer or size.
func (p Protocol) AppendWord(b []byte, v uint64) []byte {
	if p == Protocol7 {
		return le.AppendUint32(b, uint32(v))
	}
	return le.AppendUint64(b, v)
}

// Ioctl requests and commands keep their argument's size in bits 16 to 29.
const (
	sizeShift = 16
	sizeMask  = 0x3fff
)

func sizeOf(word uint32) int { return int(word >> sizeShift & sizeMask) }

func withSize(word uint32, size int) uint32 {
	return word&^(sizeMask<<sizeShift) | uint32(size)<<sizeShift
}
