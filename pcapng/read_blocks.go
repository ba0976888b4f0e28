package pcapng

import (
	"errors"
	"fmt"
	"iter"
	"math/bits"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

var errShortBlock = errors.New("a block is too short for its type")

func (s *scanner) parseBlock(block []byte, p *packet) (isPacket bool, err error) {
	body := block[8 : len(block)-4]
	switch kind := s.u32(block); kind {
	case fastpacket.Block, blockObsoletePacket:
		s.frames++
		return true, s.parsePacket(kind, body, p)
	case blockSimplePacket:
		s.frames++ // Without a time it cannot be an event.
	case blockSection:
		return false, s.parseSection(body, p.offset)
	case blockInterface:
		return false, s.parseInterface(body)
	}
	return false, nil
}

func (s *scanner) parsePacket(kind uint32, body []byte, p *packet) error {
	const fixed = fastpacket.Prefix - 8
	if len(body) < fixed {
		return errShortBlock
	}
	index, size := s.u32(body), s.u32(body[12:])
	if kind == blockObsoletePacket {
		index = uint32(s.u16(body))
	}
	if uint64(size) > uint64(len(body)-fixed) {
		return errors.New("a packet is longer than its block")
	}
	p.data, p.frame, p.iface = body[fixed:fixed+size], s.frames, &lostInterface
	p.truncated = size < s.u32(body[16:])
	if uint64(index) < uint64(len(s.interfaces)) {
		p.iface = &s.interfaces[index]
	} else {
		s.noteDamage(p.offset, fmt.Errorf("a packet is on interface %d, which is not described", index))
	}
	p.time = p.iface.nanoseconds(uint64(s.u32(body[4:]))<<32 | uint64(s.u32(body[8:])))
	return nil
}

// lostInterface stands in for a description that damage took away.
var lostInterface = captureInterface{linkType: linkType, resolution: 9}

func (s *scanner) parseSection(body []byte, offset int64) error {
	const fixed = 16
	s.section, s.interfaces = section{offset: offset}, nil
	if len(body) < fixed {
		return errShortBlock
	}
	if major := s.u16(body[4:]); major != 1 {
		return fmt.Errorf("a section has pcapng version %d, and only 1 is defined", major)
	}
	for code, value := range s.options(body[fixed:]) {
		switch code {
		case optionComment:
			s.section.comments = append(s.section.comments, optionText(value))
		case optionHardware:
			s.section.hardware = optionText(value)
		case optionOS:
			s.section.os = optionText(value)
		case optionUserAppl:
			s.section.program = optionText(value)
		}
	}
	return nil
}

func (s *scanner) parseInterface(body []byte) error {
	const fixed, microseconds, maxText = 8, 6, 256
	if len(body) < fixed {
		return errShortBlock
	}
	if len(s.interfaces) == maxInterfaces {
		return fmt.Errorf("a section has over %d interfaces", maxInterfaces)
	}
	iface := captureInterface{linkType: s.u16(body), resolution: microseconds}
	for code, value := range s.options(body[fixed:]) {
		value = value[:min(len(value), maxText)]
		switch {
		case code == optionName:
			iface.name = optionText(value)
		case code == optionDescribe:
			iface.description = optionText(value)
		case code == optionResolution && len(value) >= 1:
			iface.resolution = value[0]
		case code == optionTimeOffset && len(value) >= 8:
			iface.offsetSeconds = int64(s.u64(value))
		}
	}
	s.interfaces = append(s.interfaces, iface)
	return nil
}

func (s *scanner) options(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			code, size := s.u16(b), int(s.u16(b[2:]))
			if code == optionEnd || 4+size > len(b) || !yield(code, b[4:4+size]) {
				return
			}
			b = b[min(4+padded(size), len(b)):]
		}
	}
}

func optionText(value []byte) string { return strings.TrimRight(string(value), "\x00") }

// nanoseconds converts from the interface's unit: a negative power of 10, or
// of 2 if the top bit of the resolution is set.
func (i *captureInterface) nanoseconds(ticks uint64) binder.Time {
	const base2 = 0x80
	exponent := i.resolution &^ base2
	if i.resolution&base2 != 0 {
		high, low := bits.Mul64(ticks, 1e9)
		ticks = high<<(64-min(exponent, 64)) | low>>exponent
	} else {
		for ; exponent < 9; exponent++ {
			ticks *= 10
		}
		for ; exponent > 9; exponent-- {
			ticks /= 10
		}
	}
	return binder.Time(int64(ticks) + i.offsetSeconds*1e9)
}
