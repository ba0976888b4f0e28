package session

import (
	"bytes"
	"io"
	"runtime"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/bindertrace/bindertrace/internal/output/outfile"
)

// frameEncoder returns a function that appends one whole frame, or gzip member, as fast as it can.
func frameEncoder(c outfile.Compression) func(packed, plain []byte) []byte {
	if c == outfile.Zstd {
		// These options are valid, so there is no error.
		z, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(frameSize), zstd.WithEncoderCRC(false))
		return func(packed, plain []byte) []byte { return z.EncodeAll(plain, packed) }
	}
	z, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed)
	return func(packed, plain []byte) []byte {
		out := bytes.NewBuffer(packed)
		z.Reset(out)
		_, _ = z.Write(plain) // A buffer takes everything.
		_ = z.Close()
		return out.Bytes()
	}
}

const (
	frameSize = 1 << 20
	// gatherTime is how long a file's frame waits to fill. Small ones compress badly.
	gatherTime = 500 * time.Millisecond
	maxWorkers = 4
	// framesPerWorker keeps each worker busy while the oldest frame is awaited.
	framesPerWorker = 6
)

// compressor turns its writes into frames that each stand alone, and ends a frame
// only where a write ends. So wherever its output stops, it is a complete
// compressed file of whole events.
//
// In a capture its workers outrank the traced programs. If they cannot keep up,
// those slow down, and the ring does not fill.
type compressor struct {
	out    io.Writer
	gather time.Duration
	work   chan *frame
	// filling is the frame that takes writes, since began. queued have been given
	// to the workers, in the order in which they go out.
	filling       *frame
	began         time.Time
	queued, spare []*frame
	// sent counts the plain bytes of the frames that have gone out.
	sent int64
	err  error
}

type frame struct {
	plain, packed []byte
	done          chan struct{}
}

func newCompressor(out io.Writer, format outfile.Compression, gather time.Duration) *compressor {
	workers := min(runtime.GOMAXPROCS(0), maxWorkers)
	c := &compressor{out: out, gather: gather, work: make(chan *frame, workers*framesPerWorker)}
	for range workers {
		go func() {
			var encode func(packed, plain []byte) []byte
			for f := range c.work {
				if encode == nil {
					encode = frameEncoder(format)
				}
				f.packed = encode(f.packed[:0], f.plain)
				f.done <- struct{}{}
			}
		}()
	}
	return c
}

func (c *compressor) Write(p []byte) (int, error) { return len(p), c.WriteParts([][]byte{p}) }

// WriteParts is one write in pieces, which spares pcapng a copy.
func (c *compressor) WriteParts(parts [][]byte) error {
	if c.filling == nil {
		if len(c.spare) == 0 {
			c.spare = append(c.spare, &frame{plain: make([]byte, 0, frameSize+frameSize/16), done: make(chan struct{}, 1)})
		}
		c.filling, c.spare, c.began = c.spare[0], c.spare[1:], time.Now()
	}
	for _, part := range parts {
		c.filling.plain = append(c.filling.plain, part...)
	}
	if len(c.filling.plain) >= frameSize*3/4 {
		c.endFrame()
	}
	return c.send(cap(c.work))
}

func (c *compressor) endFrame() {
	if c.filling != nil {
		c.work <- c.filling
		c.queued, c.filling = append(c.queued, c.filling), nil
	}
}

// send writes the frames that are ready, and waits for others until at most keep are left.
func (c *compressor) send(keep int) error {
	for len(c.queued) > keep || len(c.queued) > 0 && len(c.queued[0].done) > 0 {
		f := c.queued[0]
		if <-f.done; c.err == nil {
			_, c.err = c.out.Write(f.packed)
		}
		c.sent += int64(len(f.plain))
		f.plain, c.queued, c.spare = f.plain[:0], c.queued[1:], append(c.spare, f)
	}
	return c.err
}

// flush writes out what has waited long enough.
func (c *compressor) flush() error {
	if time.Since(c.began) >= c.gather {
		return c.drain()
	}
	return c.send(cap(c.work))
}

// drain writes out everything.
func (c *compressor) drain() error {
	c.endFrame()
	return c.send(0)
}

func (c *compressor) close() error {
	defer close(c.work)
	return c.drain()
}
