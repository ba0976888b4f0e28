package pcapng

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

type partsWriter interface {
	WriteParts(parts [][]byte) error
}

// WriteEvent adds an event. The first failure to write is returned ever after.
func (w *Writer) WriteEvent(e *binder.Event) error {
	if !w.isSimple(e) {
		return w.writeAny(e)
	}
	b, t := &w.batch, &e.Transaction
	h, c := b.Begin()
	for i, mark := range e.Marks {
		c.PutMark(i, mark)
	}
	c = c.Marks(len(e.Marks)).Field(fastpacket.FieldArg, e.Arg).Field(fastpacket.FieldStream, e.Stream)
	var bulk []byte
	if e.Kind != binder.KindEnter {
		if hasIDs(t) {
			c = c.Transaction(t.ID, t.At, t.Node, t.PeerOpen, t.PeerPID, t.PeerTID, t.Omitted)
		}
		if len(t.Data) < fastpacket.BulkSize || w.parts == nil {
			c = c.Field(fastpacket.FieldData, t.Data)
		} else {
			c, bulk = c.Word(fastpacket.FieldData, len(t.Data)), t.Data
		}
	}
	h.Kind, h.Flags, h.Device, h.Errno = e.Kind, uint16(eventFlags(e)), e.Device, e.Errno
	h.Open, h.PID, h.TID, h.UID, h.Request = e.Open, e.PID, e.TID, e.UID, e.Request
	b.End(h, c, e.Time, len(bulk))
	switch at := b.Offset(c); {
	case bulk != nil:
		w.err = w.parts.WriteParts([][]byte{b.Buffer[:at], bulk, b.Buffer[at:]})
		w.written, b.Buffer = w.written+int64(len(b.Buffer)+len(bulk)), b.Buffer[:0]
		return w.err
	case len(b.Buffer) >= flushSize:
		return w.Flush()
	}
	return nil
}

// isSimple reports whether package fastpacket can write an event. The plain way also
// grows the buffer, which is soon as large as it need be.
func (w *Writer) isSimple(e *binder.Event) bool {
	t := &e.Transaction
	size := fastpacket.MarkSize*len(e.Marks) + len(e.Arg) + len(e.Stream) + len(t.Data)
	return fastpacket.Usable && e.Kind >= binder.KindEnter && e.Kind <= binder.KindExit && w.err == nil && !e.Unreadable() && int(e.Device) < len(w.batch.InterfaceOf) &&
		size <= min(maxPacket-fastpacket.Slack, w.batch.Room()) && len(t.Offsets)+len(t.Objects)+len(t.Buffers)+len(t.FDs)+len(t.SecurityContext) == 0
}
