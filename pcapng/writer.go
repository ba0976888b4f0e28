package pcapng

import (
	"io"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

// flushSize is how much a Writer gathers before it writes.
const flushSize = 256 << 10

// Writer writes events as one pcapng section. It hands the underlying writer
// whole events only, so a file that ends early ends between two of them.
type Writer struct {
	out     io.Writer
	batch   fastpacket.Batch
	written int64
	err     error
	// parts is out, if it can write several slices at once.
	parts partsWriter
}

// NewWriter returns a writer to out. The first event should be a [binder.KindInfo].
func NewWriter(out io.Writer) *Writer {
	parts, _ := out.(partsWriter)
	w := &Writer{out: out, parts: parts}
	if borrower, ok := out.(fastpacket.Borrower); ok {
		borrower.Borrow(&w.batch)
		w.batch.Buffer = make([]byte, 0, flushSize+fastpacket.BulkSize)
	}
	return w
}

func (w *Writer) writeAny(e *binder.Event) error {
	if w.err != nil {
		return w.err
	}
	if len(w.batch.Interfaces) == 0 {
		w.appendSection(e.Info)
	}
	if e.Kind == binder.KindDevice && e.DeviceInfo != nil && e.Device != 0 {
		w.addDevice(e.Device, e.DeviceInfo.Name)
	}
	var index uint32
	if int(e.Device) < len(w.batch.InterfaceOf) {
		index = w.batch.InterfaceOf[e.Device]
	}
	if err := w.appendEvent(index, e); err != nil {
		return err
	}
	w.batch.Sequence++
	w.batch.LastTime = e.Time
	if e.Unreadable() {
		w.batch.Interfaces[index].Unreadable++
	}
	if e.Kind == binder.KindLoss {
		w.batch.Interfaces[index].Dropped += e.Loss.Events
		w.appendStatistics(index)
	}
	if len(w.batch.Buffer) >= flushSize {
		return w.Flush()
	}
	return nil
}

// Size returns the length of the output so far, flushed or not.
func (w *Writer) Size() int64 { return w.written + int64(len(w.batch.Buffer)) }

// Flush writes out every event so far.
func (w *Writer) Flush() error {
	if w.err == nil && len(w.batch.Buffer) > 0 {
		_, w.err = w.out.Write(w.batch.Buffer)
		w.written += int64(len(w.batch.Buffer))
		w.batch.Buffer = w.batch.Buffer[:0]
	}
	return w.err
}

// Close adds each interface's statistics and flushes. It does not close the
// underlying writer.
func (w *Writer) Close() error {
	if len(w.batch.Interfaces) == 0 {
		w.appendSection(nil)
	}
	for index := range w.batch.Interfaces {
		w.appendStatistics(uint32(index))
	}
	return w.Flush()
}

func (w *Writer) addDevice(device binder.DeviceID, name string) {
	if missing := int(device) + 1 - len(w.batch.InterfaceOf); missing > 0 {
		w.batch.InterfaceOf = append(w.batch.InterfaceOf, make([]uint32, missing)...)
	}
	if w.batch.InterfaceOf[device] == 0 {
		w.batch.InterfaceOf[device] = uint32(len(w.batch.Interfaces))
		w.appendInterface(name, "Binder device")
	}
}

func (w *Writer) appendEvent(index uint32, e *binder.Event) error {
	start := w.beginPacket(index, e, 0)
	fieldsAt := len(w.batch.Buffer)
	var err error
	if w.batch.Buffer, err = appendFields(w.batch.Buffer, e); err != nil {
		w.batch.Buffer = w.batch.Buffer[:start]
		return err
	}
	const room = maxPacket - len(fastpacket.Tag) - fastpacket.HeaderSize
	if len(w.batch.Buffer)-fieldsAt <= room {
		w.endPacket(index, start)
		return nil
	}
	fields := slices.Clone(w.batch.Buffer[fieldsAt:])
	w.batch.Buffer = w.batch.Buffer[:start]
	for flags := byte(fastpacket.FlagMore); len(fields) > 0; flags |= fastpacket.FlagContinued {
		size := min(room, len(fields))
		if size == len(fields) {
			flags &^= fastpacket.FlagMore
		}
		start = w.beginPacket(index, e, flags)
		w.batch.Buffer, fields = append(w.batch.Buffer, fields[:size]...), fields[size:]
		w.endPacket(index, start)
	}
	return nil
}

func (w *Writer) beginPacket(index uint32, e *binder.Event, flags byte) (start int) {
	var prefix [fastpacket.Prefix]byte
	le.PutUint32(prefix[0:], fastpacket.Block)
	le.PutUint32(prefix[8:], index)
	le.PutUint32(prefix[12:], uint32(e.Time>>32))
	le.PutUint32(prefix[16:], uint32(e.Time))
	start = len(w.batch.Buffer)
	w.batch.Buffer = appendHeader(append(w.batch.Buffer, prefix[:]...), e, w.batch.Sequence, flags)
	return start
}

func (w *Writer) endPacket(index uint32, start int) {
	size := uint32(len(w.batch.Buffer) - start - fastpacket.Prefix)
	le.PutUint32(w.batch.Buffer[start+20:], size)
	le.PutUint32(w.batch.Buffer[start+24:], size)
	w.endBlock(start)
	w.batch.Interfaces[index].Received++
}
