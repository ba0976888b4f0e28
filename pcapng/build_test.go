package pcapng_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/google/gopacket/pcapgo"

	"github.com/bindertrace/bindertrace/binder"
)

const (
	ourTag  = "\x00\x0c\x00\x0cbindertrace\x00\x00\x00\x00\x00"
	dumpTag = "\x00\x0c\x00\x0cbinderdump\x00\x00\x00\x00\x00\x00"
)

var le, be = binary.LittleEndian, binary.BigEndian

func words(order binary.AppendByteOrder, values ...uint32) (b []byte) {
	for _, v := range values {
		b = order.AppendUint32(b, v)
	}
	return b
}

// container makes pcapng blocks from the specification, apart from our writer.
type container struct{ order binary.AppendByteOrder }

func pad(b []byte) []byte { return append(b, make([]byte, -len(b)&3)...) }

func (c container) halves(first, second uint16) []byte {
	return c.order.AppendUint16(c.order.AppendUint16(nil, first), second)
}

func (c container) block(kind uint32, parts ...[]byte) []byte {
	body := pad(slices.Concat(parts...))
	size := uint32(12 + len(body))
	return slices.Concat(words(c.order, kind, size), body, words(c.order, size))
}

func (c container) section() []byte {
	return c.block(0x0a0d0d0a, words(c.order, 0x1a2b3c4d), c.halves(1, 0), words(c.order, 1<<32-1, 1<<32-1))
}

func (c container) iface(description string) []byte {
	return c.block(1, c.halves(252, 0), words(c.order, 0), c.halves(3, uint16(len(description))), []byte(description))
}

func (c container) packet(data []byte) []byte {
	return c.block(6, words(c.order, 0, 0, 1, uint32(len(data)), uint32(len(data))), data)
}

func (c container) capture(tag, description string, bodies ...[]byte) []byte {
	file := append(c.section(), c.iface(description)...)
	for _, body := range bodies {
		file = append(file, c.packet(append([]byte(tag), body...))...)
	}
	return file
}

// packetsOf returns the body of each packet that events make.
func packetsOf(t testing.TB, events []*binder.Event) (bodies [][]byte) {
	r, err := pcapgo.NewNgReader(bytes.NewReader(write(t, events)), pcapgo.NgReaderOptions{})
	for err == nil {
		var data []byte
		if data, _, err = r.ReadPacketData(); err == nil {
			bodies = append(bodies, data[len(ourTag):])
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return bodies
}
