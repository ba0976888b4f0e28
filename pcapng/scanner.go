package pcapng

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/bits"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

// scanner walks the container and yields its packets, whatever they hold.
type scanner struct {
	*window
	bigEndian  bool
	section    section
	interfaces []captureInterface
	frames     binder.EventID
	// damage is the first fault. Reading goes on past it where it can.
	damage *DamageError
}

// section holds the texts of a Section Header Block.
type section struct {
	offset                int64
	hardware, os, program string
	comments              []string
}

type captureInterface struct {
	linkType          uint16
	name, description string
	resolution        byte
	offsetSeconds     int64
}

type packet struct {
	data   []byte
	iface  *captureInterface
	time   binder.Time
	frame  binder.EventID
	offset int64
	// truncated says that the packet was longer than data.
	truncated bool
}

func (s *scanner) u16(b []byte) uint16 {
	if s.bigEndian {
		return bits.ReverseBytes16(le.Uint16(b))
	}
	return le.Uint16(b)
}

func (s *scanner) u32(b []byte) uint32 {
	if s.bigEndian {
		return bits.ReverseBytes32(le.Uint32(b))
	}
	return le.Uint32(b)
}

func (s *scanner) u64(b []byte) uint64 {
	if s.bigEndian {
		return bits.ReverseBytes64(le.Uint64(b))
	}
	return le.Uint64(b)
}

func (s *scanner) noteDamage(offset int64, cause error) {
	if s.damage == nil {
		s.damage = &DamageError{Offset: offset, Reason: cause.Error()}
	}
}

// next reports false at the end of the input.
func (s *scanner) next(p *packet) bool {
	if s.nextUsual(p) {
		return true
	}
	for s.fill(1) {
		p.offset = s.offset
		block, err := s.block()
		if err != nil {
			s.noteDamage(p.offset, err)
			s.resynchronise()
			continue
		}
		s.skip(len(block))
		isPacket, err := s.parseBlock(block, p)
		if err != nil {
			s.noteDamage(p.offset, err)
		} else if isPacket {
			return true
		}
	}
	if !errors.Is(s.err, io.EOF) {
		s.noteDamage(s.offset, s.cutShort())
	}
	return false
}

// nextUsual is a faster [scanner.next] for a sound packet as we write them, if
// all of it is at hand. For any other block it does nothing, and returns false.
func (s *scanner) nextUsual(p *packet) bool {
	held := s.bytes()
	if len(held) < fastpacket.Prefix || s.bigEndian || le.Uint32(held) != fastpacket.Block {
		return false
	}
	head := (*[fastpacket.Prefix]byte)(held)
	size, index, captured := uint64(le.Uint32(head[4:])), uint64(le.Uint32(head[8:])), uint64(le.Uint32(head[20:]))
	if size > min(uint64(len(held)), maxBlock) || size%4 != 0 || size < fastpacket.Prefix+captured+4 ||
		uint64(le.Uint32(held[size-4:])) != size || index >= uint64(len(s.interfaces)) {
		return false
	}
	s.frames++
	p.data, p.iface, p.frame, p.offset = held[fastpacket.Prefix:fastpacket.Prefix+captured], &s.interfaces[index], s.frames, s.offset
	p.time, p.truncated = p.iface.nanoseconds(uint64(le.Uint32(head[12:]))<<32|uint64(le.Uint32(head[16:]))), captured < uint64(le.Uint32(head[24:]))
	s.skip(int(size))
	return true
}

// block returns the next block whole, without consuming it.
func (s *scanner) block() ([]byte, error) {
	const minBlock = 12
	if !s.fill(minBlock) {
		return nil, s.cutShort()
	}
	head := s.bytes()
	if le.Uint32(head) == blockSection {
		magic := le.Uint32(head[8:])
		if magic != byteOrderMagic && magic != bits.ReverseBytes32(byteOrderMagic) {
			return nil, errors.New("a section header has no byte-order mark")
		}
		s.bigEndian = magic != byteOrderMagic
	}
	size := s.u32(head[4:])
	switch {
	case size < minBlock || size%4 != 0:
		return nil, fmt.Errorf("a block has the impossible length %d", size)
	case size > maxBlock:
		return nil, fmt.Errorf("a block of %d bytes is over the limit of %d MiB", size, maxBlock>>20)
	case !s.fill(int(size)):
		return nil, s.cutShort()
	}
	block := s.bytes()[:size]
	if s.u32(block[size-4:]) != size {
		return nil, errors.New("a block's two lengths differ")
	}
	return block, nil
}

// resynchronise moves to the next thing that looks like a Binder packet's block.
func (s *scanner) resynchronise() {
	sharedPrefix := []byte(fastpacket.Tag[:len("....binder")])
	needed := fastpacket.Prefix + len(sharedPrefix)
	for s.skip(1); s.fill(needed); {
		held := s.bytes()
		at := bytes.Index(held[fastpacket.Prefix:], sharedPrefix)
		switch {
		case at < 0:
			s.skip(len(held) - needed + 1)
		case s.u32(held[at:]) == fastpacket.Block:
			s.skip(at)
			return
		default:
			s.skip(at + 1)
		}
	}
	s.skip(len(s.bytes()))
}
