package trace

import (
	"encoding/binary"
	"math/bits"

	"google.golang.org/protobuf/encoding/protowire"
)

// message walks the fields of a protobuf message without building it, since
// nearly all of a trace is skipped.
type message struct {
	rest  []byte
	field protowire.Number
	// value is set for a number, and data for a string or a message.
	value uint64
	data  []byte
	bad   bool
}

// walk is for a loop, which would copy a variable that is no pointer at each turn.
func walk(data []byte) *message { return &message{rest: data} }

// next moves to the next field. Nearly every tag, and most lengths and numbers,
// take one byte, so those are read in place.
func (m *message) next() bool {
	b := m.rest
	if len(b) < 2 || b[0] >= 0x80 || b[0] < 1<<3 || b[1] >= 0x80 {
		return m.nextOfAnySize()
	}
	switch kind, size := protowire.Type(b[0]&7), int(b[1]); {
	case kind == protowire.VarintType:
		m.field, m.value, m.data, m.rest = protowire.Number(b[0]>>3), uint64(size), nil, b[2:]
	case kind == protowire.BytesType && size <= len(b)-2:
		m.field, m.value, m.data, m.rest = protowire.Number(b[0]>>3), 0, b[2:2+size], b[2+size:]
	default:
		return m.nextOfAnySize()
	}
	return true
}

func (m *message) nextOfAnySize() bool {
	if len(m.rest) == 0 {
		return false
	}
	tag, n := protowire.ConsumeVarint(m.rest)
	field, kind := protowire.DecodeTag(tag)
	if n > 0 && field >= protowire.MinValidNumber {
		m.field, m.rest, m.value, m.data = field, m.rest[n:], 0, nil
		switch kind {
		case protowire.VarintType:
			m.value, n = protowire.ConsumeVarint(m.rest)
		case protowire.BytesType:
			m.data, n = protowire.ConsumeBytes(m.rest)
		case protowire.Fixed32Type, protowire.Fixed64Type:
			n = protowire.ConsumeFieldValue(field, kind, m.rest)
		default:
			n = -1
		}
	} else {
		n = -1
	}
	if n < 0 {
		m.rest, m.bad = nil, true
		return false
	}
	m.rest = m.rest[n:]
	return true
}

// A word is the next eight bytes of a message, in which a varint is read with no loop.
type word uint64

const continues word = 0x8080808080808080

func wordAt(b []byte) word { return word(binary.LittleEndian.Uint64(b)) }

// size is that of the varint at the word's start, or 9 if that does not end in it.
func (w word) size() int { return bits.TrailingZeros64(uint64(^w&continues))/8 + 1 }

// mask covers the bytes of that varint.
func (w word) mask() word {
	ends := ^w & continues
	return ends ^ (ends - 1)
}

func (w word) value() uint64 {
	w &= w.mask() &^ continues
	w = w&0x007f007f007f007f | w>>1&0x3f803f803f803f80
	w = w&0x00003fff00003fff | w>>2&0x0fffc0000fffc000
	return uint64(w&0xfffffff | w>>4&0xfffffff0000000)
}

// length reads a length of one byte, or of the four that Perfetto sets aside before it
// knows it. Any other gives a value that no packet has.
func (w word) length() (value, size int) {
	switch {
	case w&0x80 == 0:
		return int(w & 0x7f), 1
	case w&0xff808080 == 0x00808080:
		return int(w&0x7f | w>>1&0x3f80 | w>>2&0x1fc000), 4
	}
	return maxPacket, 1
}

// numbers is the first fields of a message that has only numbers, by field.
type numbers [8]uint32

func (n *numbers) read(data []byte) {
	// The spare capacity lets the last fields be read by the word too.
	at := 0
	for at+1 < len(data) && at+8 <= cap(data) {
		w := wordAt(data[at : at+8])
		field := w >> 3 % 8
		if byte(w)&^0x38 != byte(protowire.VarintType) {
			break
		}
		if w >>= 8; w&0x80 == 0 {
			n[field], at = uint32(w&0x7f), at+2
		} else if size := w.size(); size < min(8, len(data)-at) {
			n[field], at = uint32(w.value()), at+1+size
		} else {
			break
		}
	}
	for m := (message{rest: data[at:]}); len(m.rest) > 0 && m.next(); {
		if int(m.field) < len(n) {
			n[m.field] = uint32(m.value)
		}
	}
}

// flat is the first fields of a small message, by number.
type flat struct {
	values [8]uint64
	data   [8][]byte
}

// read keeps the first of a repeated string.
func (f *flat) read(data []byte) *flat {
	*f = flat{}
	for m := walk(data); m.next(); {
		if int(m.field) < len(f.values) {
			if f.values[m.field] = m.value; f.data[m.field] == nil {
				f.data[m.field] = m.data
			}
		}
	}
	return f
}
