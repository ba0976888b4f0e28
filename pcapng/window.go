package pcapng

import (
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

// window is a read buffer that grows only as bytes really arrive, so a length
// in the file is never a reason to allocate.
type window struct {
	in         io.Reader
	buffer     []byte
	start, end int
	// offset is the position of buffer[start] in the input.
	offset int64
	err    error
}

const windowSize = 256 << 10

func (w *window) bytes() []byte { return w.buffer[w.start:w.end] }

func (w *window) skip(n int) { w.start, w.offset = w.start+n, w.offset+int64(n) }

// fill reports whether n bytes are at hand. It may move them.
func (w *window) fill(n int) bool { return w.end-w.start >= n || w.readMore(n) }

func (w *window) readMore(n int) bool {
	for w.end-w.start < n && w.err == nil {
		if w.end == len(w.buffer) {
			held := w.bytes()
			if len(held) >= len(w.buffer)/2 {
				w.buffer = make([]byte, max(windowSize, 2*len(w.buffer)))
			}
			w.start, w.end = 0, copy(w.buffer, held)
		}
		var got int
		got, w.err = w.in.Read(w.buffer[w.end:])
		w.end += got
	}
	return w.end-w.start >= n
}

// cutShort says why the input gave no more.
func (w *window) cutShort() error {
	if errors.Is(w.err, io.EOF) || errors.Is(w.err, io.ErrUnexpectedEOF) {
		return errors.New("the file is cut short")
	}
	if errors.Is(w.err, zstd.ErrWindowSizeExceeded) || errors.Is(w.err, zstd.ErrDecoderSizeExceeded) {
		return fmt.Errorf("its zstd window is over the limit of %d MiB; unpack it first", maxZstdWindow>>20)
	}
	return w.err
}

// Read lets a decompressor take over the input.
func (w *window) Read(p []byte) (int, error) {
	if !w.fill(1) {
		return 0, w.err
	}
	n := copy(p, w.bytes())
	w.skip(n)
	return n, nil
}
