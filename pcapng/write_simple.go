package pcapng

import "github.com/bindertrace/bindertrace/binder"

// Nearly every event of a live capture is an ioctl's, with no objects. Writing
// those into room reserved once takes a third of the instructions that appending
// field by field does. A test holds the two ways to the same bytes.

type partsWriter interface {
	WriteParts(parts [][]byte) error
}

const (
	packetStart = packetPrefix + len(packetTag) + headerSize
	// simpleSlack covers a simple packet's fixed bytes, and the stores that overshoot.
	simpleSlack = 256
	// bulkSize is where a system call becomes cheaper than a copy.
	bulkSize      = 16 << 10
	writeReadSize = 48
)

func pair(low, high uint32) uint64 { return uint64(low) | uint64(high)<<32 }

func fieldWord(tag field, size int) uint32 { return uint32(tag) | uint32(size)<<8 }

// WriteEvent adds an event. The first failure to write is returned ever after.
func (w *Writer) WriteEvent(e *binder.Event) error {
	t, start := &e.Transaction, len(w.buffer)
	room := markSize*len(e.Marks) + len(e.Arg) + len(e.Stream) + len(t.Data) + simpleSlack
	// The general way also grows the buffer, which is soon as large as it need be.
	if e.Kind-binder.KindEnter > binder.KindExit-binder.KindEnter || w.err != nil || e.Unreadable() || int(e.Device) >= len(w.interfaceOf) ||
		room > min(maxPacket, cap(w.buffer)-start) || len(t.Offsets)|len(t.Objects)|len(t.Buffers)|len(t.FDs)|len(t.SecurityContext) != 0 {
		return w.writeAny(e)
	}
	b, index := w.buffer[start:cap(w.buffer)], w.interfaceOf[e.Device]
	head := (*[packetStart]byte)(b)
	le.PutUint64(head[8:], pair(index, uint32(e.Time>>32)))
	le.PutUint32(head[16:], uint32(e.Time))
	*(*[len(packetTag)]byte)(head[packetPrefix:]) = simpleTag
	fixed := (*[headerSize]byte)(head[packetPrefix+len(packetTag):])
	le.PutUint64(fixed[atVersion:], pair(formatVersion|uint32(e.Kind)<<8|uint32(eventFlags(e))<<16, w.sequence))
	le.PutUint64(fixed[atDevice:], pair(uint32(e.Device)|uint32(e.Errno)<<16, uint32(e.Open)))
	le.PutUint64(fixed[atPID:], pair(uint32(e.PID), uint32(e.TID)))
	le.PutUint64(fixed[atUID:], pair(uint32(e.UID), uint32(e.Request)))
	w.interfaces[index].received++
	w.sequence++
	w.lastTime = e.Time

	at := packetStart
	if len(e.Marks) > 0 {
		le.PutUint32((*[4]byte)(b[at:])[:], fieldWord(fieldMarks, markSize*len(e.Marks)))
		at += 4
		for _, mark := range e.Marks {
			le.PutUint64(b[at:at+8], pair(uint32(mark.TID), uint32(mark.Point)))
			at += markSize
		}
	}
	var bulk []byte
	if len(e.Arg) == writeReadSize {
		// Through a local array the compiler copies in line.
		f, arg := (*[4 + writeReadSize]byte)(b[at:]), [writeReadSize]byte(e.Arg)
		le.PutUint32(f[:], fieldWord(fieldArg, writeReadSize))
		*(*[writeReadSize]byte)(f[4:]), at = arg, at+len(f)
	} else {
		at = putField(b, at, fieldArg, e.Arg)
	}
	at = putField(b, at, fieldStream, e.Stream)
	if e.Kind != binder.KindEnter {
		if uint32(t.ID)|t.At|uint32(t.Node)|uint32(t.PeerOpen)|uint32(t.PeerPID)|uint32(t.PeerTID)|uint32(t.Omitted) != 0 {
			f := (*[32]byte)(b[at:])
			le.PutUint64(f[0:], pair(fieldWord(fieldTransaction, transactionSize), uint32(t.ID)))
			le.PutUint64(f[8:], pair(t.At, uint32(t.Node)))
			le.PutUint64(f[16:], pair(uint32(t.PeerOpen), uint32(t.PeerPID)))
			le.PutUint64(f[24:], pair(uint32(t.PeerTID), uint32(t.Omitted)))
			at += 4 + transactionSize
		}
		if len(t.Data) < bulkSize || w.parts == nil {
			at = putField(b, at, fieldData, t.Data)
		} else {
			le.PutUint32(b[at:], fieldWord(fieldData, len(t.Data)))
			at, bulk = at+4, t.Data
		}
	}

	size := at + len(bulk)
	total := uint32(padded(size) + 4)
	end := at + int(total) - size
	le.PutUint64(head[0:], pair(blockPacket, total))
	le.PutUint64(head[20:], pair(uint32(size-packetPrefix), uint32(size-packetPrefix)))
	le.PutUint32(b[at:at+4], 0)
	le.PutUint32(b[end-4:end], total)
	w.buffer = w.buffer[:start+end]
	switch {
	case bulk != nil:
		w.err = w.parts.WriteParts([][]byte{w.buffer[:start+at], bulk, w.buffer[start+at:]})
		w.written, w.buffer = w.written+int64(len(w.buffer)+len(bulk)), w.buffer[:0]
		return w.err
	case len(w.buffer) >= flushSize:
		return w.Flush()
	}
	return nil
}

var simpleTag = [len(packetTag)]byte([]byte(packetTag))

func putField(b []byte, at int, tag field, content []byte) int {
	if len(content) == 0 {
		return at
	}
	le.PutUint32(b[at:at+4], fieldWord(tag, len(content)))
	return at + 4 + copy(b[at+4:], content)
}
