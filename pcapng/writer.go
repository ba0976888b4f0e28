package pcapng

import (
	"io"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// flushSize is how much a Writer gathers before it writes.
const flushSize = 256 << 10

// Writer writes events as one pcapng section. It hands the underlying writer
// whole events only, so a file that ends early ends between two of them.
type Writer struct {
	out     io.Writer
	buffer  []byte
	written int64
	err     error
	// parts is out, if it can write several slices at once.
	parts partsWriter

	sequence uint32
	lastTime binder.Time
	// interfaceOf maps a device to its interface. Interface 0 takes the events of no device.
	interfaceOf []uint32
	interfaces  []interfaceCounts
}

type interfaceCounts struct{ received, dropped, unreadable uint64 }

// NewWriter returns a writer to out. The first event should be a [binder.KindInfo].
func NewWriter(out io.Writer) *Writer {
	parts, _ := out.(partsWriter)
	return &Writer{out: out, parts: parts}
}

func (w *Writer) writeAny(e *binder.Event) error {
	if w.err != nil {
		return w.err
	}
	if len(w.interfaces) == 0 {
		w.appendSection(e.Info)
	}
	if e.Kind == binder.KindDevice && e.DeviceInfo != nil && e.Device != 0 {
		w.addDevice(e.Device, e.DeviceInfo.Name)
	}
	var index uint32
	if int(e.Device) < len(w.interfaceOf) {
		index = w.interfaceOf[e.Device]
	}
	if err := w.appendEvent(index, e); err != nil {
		return err
	}
	w.sequence++
	w.lastTime = e.Time
	if e.Unreadable() {
		w.interfaces[index].unreadable++
	}
	if e.Kind == binder.KindLoss {
		w.interfaces[index].dropped += e.Loss.Events
		w.appendStatistics(index)
	}
	if len(w.buffer) >= flushSize {
		return w.Flush()
	}
	return nil
}

// Size returns the length of the output so far, flushed or not.
func (w *Writer) Size() int64 { return w.written + int64(len(w.buffer)) }

// Flush writes out every event so far.
func (w *Writer) Flush() error {
	if w.err == nil && len(w.buffer) > 0 {
		_, w.err = w.out.Write(w.buffer)
		w.written += int64(len(w.buffer))
		w.buffer = w.buffer[:0]
	}
	return w.err
}

// Close adds each interface's statistics and flushes. It does not close the
// underlying writer.
func (w *Writer) Close() error {
	if len(w.interfaces) == 0 {
		w.appendSection(nil)
	}
	for index := range w.interfaces {
		w.appendStatistics(uint32(index))
	}
	return w.Flush()
}

func (w *Writer) addDevice(device binder.DeviceID, name string) {
	if missing := int(device) + 1 - len(w.interfaceOf); missing > 0 {
		w.interfaceOf = append(w.interfaceOf, make([]uint32, missing)...)
	}
	if w.interfaceOf[device] == 0 {
		w.interfaceOf[device] = uint32(len(w.interfaces))
		w.appendInterface(name, "Binder device")
	}
}

func (w *Writer) appendEvent(index uint32, e *binder.Event) error {
	start := w.beginPacket(index, e, 0)
	fieldsAt := len(w.buffer)
	var err error
	if w.buffer, err = appendFields(w.buffer, e); err != nil {
		w.buffer = w.buffer[:start]
		return err
	}
	const room = maxPacket - len(packetTag) - headerSize
	if len(w.buffer)-fieldsAt <= room {
		w.endPacket(index, start)
		return nil
	}
	fields := slices.Clone(w.buffer[fieldsAt:])
	w.buffer = w.buffer[:start]
	for flags := byte(flagMore); len(fields) > 0; flags |= flagContinued {
		size := min(room, len(fields))
		if size == len(fields) {
			flags &^= flagMore
		}
		start = w.beginPacket(index, e, flags)
		w.buffer, fields = append(w.buffer, fields[:size]...), fields[size:]
		w.endPacket(index, start)
	}
	return nil
}

func (w *Writer) beginPacket(index uint32, e *binder.Event, flags byte) (start int) {
	var prefix [packetPrefix]byte
	le.PutUint32(prefix[0:], blockPacket)
	le.PutUint32(prefix[8:], index)
	le.PutUint32(prefix[12:], uint32(e.Time>>32))
	le.PutUint32(prefix[16:], uint32(e.Time))
	start = len(w.buffer)
	w.buffer = appendHeader(append(w.buffer, prefix[:]...), e, w.sequence, flags)
	return start
}

func (w *Writer) endPacket(index uint32, start int) {
	size := uint32(len(w.buffer) - start - packetPrefix)
	le.PutUint32(w.buffer[start+20:], size)
	le.PutUint32(w.buffer[start+24:], size)
	w.endBlock(start)
	w.interfaces[index].received++
}
