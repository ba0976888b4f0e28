package pcapng

import (
	"fmt"
	"math"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

func (w *Writer) appendSection(info *binder.Info) {
	start := w.beginBlock(blockSection)
	w.buffer = le.AppendUint32(w.buffer, byteOrderMagic)
	w.buffer = le.AppendUint16(le.AppendUint16(w.buffer, 1), 0)
	w.buffer = le.AppendUint64(w.buffer, math.MaxUint64) // the length is not known
	if info != nil {
		system := "Linux " + info.Kernel
		if info.Emulated {
			system = "bindertrace emulator, profile " + info.Kernel
		}
		w.appendText(optionComment, info.Comment)
		w.appendText(optionHardware, info.Arch)
		w.appendText(optionOS, strings.TrimSpace(system+" "+info.Fingerprint))
		w.appendText(optionUserAppl, info.Producer)
	}
	w.appendOption(optionEnd, nil)
	w.endBlock(start)
	w.appendInterface("host", "Processes, losses and other events of no one Binder device")
}

func (w *Writer) appendInterface(name, description string) {
	const nanoseconds = 9
	start := w.beginBlock(blockInterface)
	w.buffer = le.AppendUint32(le.AppendUint32(w.buffer, linkType), maxPacket)
	w.appendText(optionName, name)
	w.appendText(optionDescribe, description)
	w.appendOption(optionResolution, []byte{nanoseconds})
	w.appendOption(optionEnd, nil)
	w.endBlock(start)
	w.interfaces = append(w.interfaces, interfaceCounts{})
}

func (w *Writer) appendStatistics(index uint32) {
	counts := w.interfaces[index]
	start := w.beginBlock(blockStatistics)
	w.buffer = le.AppendUint32(w.buffer, index)
	w.buffer = le.AppendUint32(le.AppendUint32(w.buffer, uint32(w.lastTime>>32)), uint32(w.lastTime))
	if counts.unreadable > 0 {
		w.appendText(optionComment, fmt.Sprintf("events with unreadable memory: %d", counts.unreadable))
	}
	w.appendOption(optionReceived, le.AppendUint64(nil, counts.received))
	w.appendOption(optionDropped, le.AppendUint64(nil, counts.dropped))
	w.appendOption(optionEnd, nil)
	w.endBlock(start)
}

func (w *Writer) appendText(code uint16, text string) {
	if text != "" {
		w.appendOption(code, []byte(strings.ToValidUTF8(text[:min(len(text), math.MaxUint16)], "?")))
	}
}

func (w *Writer) appendOption(code uint16, value []byte) {
	w.buffer = append(le.AppendUint16(le.AppendUint16(w.buffer, code), uint16(len(value))), value...)
	w.pad()
}

func (w *Writer) beginBlock(kind uint32) (start int) {
	start = len(w.buffer)
	w.buffer = le.AppendUint64(w.buffer, uint64(kind))
	return start
}

func (w *Writer) endBlock(start int) {
	w.pad()
	size := uint32(len(w.buffer) + 4 - start)
	le.PutUint32(w.buffer[start+4:], size)
	w.buffer = le.AppendUint32(w.buffer, size)
}

// pad relies on the buffer starting at a block.
func (w *Writer) pad() {
	w.buffer = le.AppendUint32(w.buffer, 0)[:padded(len(w.buffer))]
}
