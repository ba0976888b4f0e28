package fastpacket

// This file has the constants of a packet, for package pcapng too. docs/format.md explains them.

const (
	// Version changes only when an older reader would misread a packet.
	// New kinds, fields and flags do not change it: readers skip them.
	Version = 1
	// Tag opens every packet. It names Wireshark's dissector, and ends the upper-PDU tags.
	Tag = "\x00\x0c\x00\x0cbindertrace\x00\x00\x00\x00\x00"
	// Block is the type of an Enhanced Packet Block, and Prefix its size up to the packet.
	Block, Prefix = 6, 28
	// HeaderSize is that of the fixed header that follows the tag.
	HeaderSize = 32
)

// The flags of the header.
const (
	FlagPrior = 1 << iota
	FlagNonBlocking
	FlagIncomplete
	// FlagMore says that the fields go on in the next packet, which has FlagContinued.
	FlagMore
	FlagContinued
)

// Field tags a run of bytes after the header. Its word holds the tag in the low
// byte and the length above it.
type Field uint8

// The fields.
const (
	FieldMarks Field = iota + 1
	FieldArg
	FieldStream
	FieldTransaction
	FieldData
	FieldOffsets
	FieldObjects
	FieldBuffer
	FieldFDs
	FieldSecurityContext
	FieldMapping
	FieldLoss
	FieldName
	FieldNode
	FieldContent
	FieldJSON
)

// The sizes of fields and of their parts.
const (
	MaxField        = 1<<24 - 1
	MarkSize        = 5
	TransactionSize = 25
	MappingSize     = 17
	LossSize        = 32
	// WriteReadSize is that of the argument of BINDER_WRITE_READ.
	WriteReadSize = 48
)
