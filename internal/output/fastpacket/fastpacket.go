// Package fastpacket is the quick way to write the commonest packets of a capture
// file: those of an ioctl with no objects. It stores into room that is checked
// once, which takes a quarter of the instructions of appending field by field.
//
// Package pcapng writes such events through it. Package capture writes the ring's
// records through it without making events of them. Each has a test that holds
// this way and the plain one to the same bytes.
package fastpacket

import (
	"encoding/binary"
	"unsafe"

	"github.com/bindertrace/bindertrace/binder"
	"golang.org/x/sys/cpu"
)

const (
	// Slack covers a packet's fixed bytes, and the stores that overshoot.
	Slack = 256
	// BulkSize is the size of a parcel from which a system call is cheaper than a copy.
	BulkSize = 16 << 10
)

// Usable says that this machine stores numbers as the format does.
const Usable = !cpu.IsBigEndian

// Batch is what a file's writer has yet to write out, and its running counts.
type Batch struct {
	// Buffer begins at a block.
	Buffer   []byte
	Sequence uint32
	LastTime binder.Time
	// InterfaceOf maps a device to its interface. Interface 0 takes the events of no device.
	InterfaceOf []uint32
	Interfaces  []Interface
}

// Interface has the statistics of one.
type Interface struct{ Received, Dropped, Unreadable uint64 }

// Borrower is an output that is shown its pcapng writer's batch.
type Borrower interface{ Borrow(*Batch) }

// Counts are of events, of returns from ioctls, and of calls.
type Counts struct{ Events, Ioctls, Calls uint64 }

// Lender is a sink that lets a producer add packets to its batch, in place of
// events. The producer counts them there too. The batch is nil if there is none.
type Lender interface{ Lend() (*Batch, *Counts) }

// Cursor is a place in the spare capacity of a batch's buffer. Its methods check
// no bounds: the caller must have seen that [Batch.Room] is enough.
type Cursor struct{ at unsafe.Pointer }

// Room is how many bytes of marks, arguments, streams and parcels the next packet can have.
func (b *Batch) Room() int { return cap(b.Buffer) - len(b.Buffer) - Slack }

// Begin returns the next packet's header, and the place of its fields. Nothing
// counts until [Batch.End].
func (b *Batch) Begin() (*Header, Cursor) {
	start := unsafe.Add(unsafe.Pointer(unsafe.SliceData(b.Buffer)), len(b.Buffer))
	return (*Header)(start), Cursor{unsafe.Add(start, unsafe.Sizeof(Header{}))}
}

func (c Cursor) skip(size int) Cursor { return Cursor{unsafe.Add(c.at, size)} }

func (c Cursor) put32(offset int, value uint32) {
	binary.LittleEndian.PutUint32((*[4]byte)(unsafe.Add(c.at, offset))[:], value)
}

func (c Cursor) put64(offset int, low, high uint32) {
	binary.LittleEndian.PutUint64((*[8]byte)(unsafe.Add(c.at, offset))[:], uint64(low)|uint64(high)<<32)
}

// Word begins a field.
func (c Cursor) Word(tag Field, size int) Cursor {
	c.put32(0, uint32(tag)|uint32(size)<<8)
	return c.skip(4)
}

// PutMark stores the mark with an index, for a field of marks that begins here.
func (c Cursor) PutMark(index int, mark binder.Mark) {
	c.put64(4+MarkSize*index, uint32(mark.TID), uint32(mark.Point))
}

// Marks makes a field of the marks that have been put, if there are any.
func (c Cursor) Marks(count int) Cursor {
	if count == 0 {
		return c
	}
	c.put32(0, uint32(FieldMarks)|uint32(MarkSize*count)<<8)
	return Cursor{unsafe.Add(c.at, 4+MarkSize*count)}
}

// WriteRead adds the argument of BINDER_WRITE_READ.
func (c Cursor) WriteRead(arg [WriteReadSize]byte) Cursor {
	c.put32(0, uint32(FieldArg)|WriteReadSize<<8)
	*(*[WriteReadSize]byte)(unsafe.Add(c.at, 4)) = arg
	return c.skip(4 + WriteReadSize)
}

// Field adds a field, unless it is empty.
func (c Cursor) Field(tag Field, content []byte) Cursor {
	size := len(content)
	if size == 0 {
		return c
	}
	binary.LittleEndian.PutUint32((*[4]byte)(c.at)[:], uint32(tag)|uint32(size)<<8)
	copy((*[1 << 30]byte)(unsafe.Add(c.at, 4))[:size:size], content)
	return Cursor{unsafe.Add(c.at, 4+size)}
}

// Transaction adds the field with a transaction's ids.
func (c Cursor) Transaction(id binder.TransactionID, at uint32, node binder.NodeID, peer binder.OpenID, pid binder.PID, tid binder.TID, omitted binder.Omission) Cursor {
	c.put64(0, uint32(FieldTransaction)|TransactionSize<<8, uint32(id))
	c.put64(8, at, uint32(node))
	c.put64(16, uint32(peer), uint32(pid))
	c.put64(24, uint32(tid), uint32(omitted))
	return Cursor{unsafe.Add(c.at, 4+TransactionSize)}
}

// Header lies over the start of a packet's block. Its exported fields are the caller's to set.
type Header struct {
	block, total, index, timeHigh, timeLow, captured, length uint32

	tag     [len(Tag)]byte
	version uint8
	Kind    binder.Kind
	// Flags has a spare byte above it.
	Flags    uint16
	sequence uint32
	Device   binder.DeviceID
	Errno    binder.Errno
	Open     binder.OpenID
	PID      binder.PID
	TID      binder.TID
	UID      binder.UID
	Request  binder.Request
}

var tag = [len(Tag)]byte([]byte(Tag))

// End adds the packet whose fields end at c. If the last one's content is to be
// written from elsewhere, outside is its size. The device must have an interface.
func (b *Batch) End(h *Header, c Cursor, time binder.Time, outside int) {
	inside, index := int(uintptr(c.at)-uintptr(unsafe.Pointer(h))), b.InterfaceOf[h.Device]
	size := uint32(inside + outside)
	padding := int(-size & 3)
	h.block, h.total, h.index = Block, size+uint32(padding)+4, index
	h.timeHigh, h.timeLow, h.captured, h.length = uint32(time>>32), uint32(time), size-Prefix, size-Prefix
	h.tag, h.version, h.sequence = tag, Version, b.Sequence
	c.put32(0, 0)
	c.put32(padding, h.total)
	b.Interfaces[index].Received++
	b.Sequence++
	b.LastTime = time
	b.Buffer = b.Buffer[:len(b.Buffer)+inside+padding+4]
}

// Offset returns how far into the batch's buffer a cursor is.
func (b *Batch) Offset(c Cursor) int {
	return int(uintptr(c.at) - uintptr(unsafe.Pointer(unsafe.SliceData(b.Buffer))))
}
