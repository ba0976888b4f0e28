package pcapng

import "encoding/binary"

var le = binary.LittleEndian

// Block types and option codes of the pcapng specification.
const (
	blockSection        = 0x0a0d0d0a
	blockInterface      = 1
	blockObsoletePacket = 2
	blockSimplePacket   = 3
	blockStatistics     = 5

	byteOrderMagic = 0x1a2b3c4d

	optionEnd        = 0
	optionComment    = 1
	optionHardware   = 2
	optionOS         = 3
	optionUserAppl   = 4
	optionName       = 2
	optionDescribe   = 3
	optionResolution = 9
	optionTimeOffset = 14
	optionReceived   = 4
	optionDropped    = 5
)

// linkType is Wireshark's "upper PDU": a packet names its own dissector, so it
// needs no registered number and no user setting.
const linkType = 252

// binderdumpTag opens the packets of binderdump, as fastpacket.Tag does ours.
const binderdumpTag = "\x00\x0c\x00\x0cbinderdump\x00\x00\x00\x00\x00\x00"

// Limits, all above anything real, that bound what a hostile file can make us allocate.
const (
	// maxPacket is the most that Wireshark reads; larger events are split.
	maxPacket     = 256 << 10
	maxBlock      = 32 << 20
	maxEvent      = 32 << 20
	maxInterfaces = 1 << 16
	maxBuffers    = 1 << 17
)

func padded(n int) int { return (n + 3) &^ 3 }
