package pcapng

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is what "zstd --long" and "--ultra -22" use.
const maxZstdWindow = 128 << 20

// openWindow strips any compression and makes sure that pcapng follows.
func openWindow(in io.Reader) (*window, error) {
	const maxLayers = 3
	w := &window{in: in}
	for layer := range maxLayers {
		w.fill(4)
		head := w.bytes()
		var inner io.Reader
		var err error
		switch {
		case len(head) >= 4 && le.Uint32(head) == blockSection:
			return w, nil
		case bytes.HasPrefix(head, []byte{0x1f, 0x8b}):
			inner, err = gzip.NewReader(w)
		case isZstd(head):
			// With no concurrency the decoder starts no goroutine, and needs no Close.
			inner, err = zstd.NewReader(w, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		case len(head) < 4 && !errors.Is(w.err, io.EOF):
			if layer == 0 {
				return nil, w.err
			}
			err = w.cutShort()
		default:
			return nil, fmt.Errorf("%w: %s", ErrNotCapture, describeForeign(head))
		}
		if err != nil {
			return nil, &DamageError{Reason: "cannot decompress: " + err.Error()}
		}
		w = &window{in: inner}
	}
	return nil, fmt.Errorf("%w: it is compressed several times over; unpack it first", ErrNotCapture)
}

func isZstd(head []byte) bool {
	const frame, skippable = 0xfd2fb528, 0x184d2a50
	return len(head) >= 4 && (le.Uint32(head) == frame || le.Uint32(head)&^0xf == skippable)
}

const recordOne = `; record one with "bindertrace capture -w FILE"`

func describeForeign(head []byte) string {
	head = head[:min(len(head), 4096)]
	starts := func(magics ...string) bool {
		for _, magic := range magics {
			if bytes.HasPrefix(head, []byte(magic)) {
				return true
			}
		}
		return false
	}
	has := func(text string) bool { return bytes.Contains(head, []byte(text)) }
	switch {
	case len(head) == 0:
		return "it is empty" + recordOne
	case starts("\r\n\r\r\r\n", "\n\r\n", "\r\n\r\n", "\xff\xfe\n\x00", "\xff\xfe\r\x00\n\x00"):
		return "its line ends were rewritten, as a terminal or a text-mode copy does; transfer it again as binary"
	case starts("\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d"):
		return `it is a plain pcap file; if it was saved from a Binder capture, convert it with "editcap -F pcapng"`
	case has("# tracer:"), starts("TRACE:"), has(" binder_transaction: "):
		return "it is ftrace text, which has no payloads" + recordOne
	case isPerfetto(head):
		return "it is a Perfetto trace, which has no payloads; open it in the Perfetto UI"
	case starts("\xfd7zXZ", "BZh", "PK\x03\x04", "\x04\x22\x4d\x18"):
		return "it is an xz, bzip2, zip or lz4 archive; unpack it first (gzip and zstd are read directly)"
	case utf8.Valid(head[:max(0, len(head)-3)]) && !has("\x00"):
		return "it is text" + recordOne
	}
	return fmt.Sprintf("it starts with the bytes % x%s", head[:min(len(head), 4)], recordOne)
}

// isPerfetto looks for a chain of protobuf messages in field 1, with no magic to go by.
func isPerfetto(head []byte) bool {
	const field1 = 0x0a
	notText := bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' || r == utf8.RuneError })
	for len(head) > 0 {
		size, n := binary.Uvarint(head[1:])
		if head[0] != field1 || n < 0 {
			return false
		}
		if n == 0 || size >= uint64(len(head)-1-n) {
			break
		}
		head = head[1+n+int(size):]
	}
	return notText
}
