package render

import (
	"io"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/cpu"

	"github.com/bindertrace/bindertrace/decode"
)

// The size of a batch: large enough to make handing it over cheap, and for all of
// them to take the burst of calls that had waited for a slow one.
const (
	batchCalls = 512
	batchBytes = 256 << 10
	// batches is how many can be under way.
	batches = 6
	// smallParcel is the largest that goes into a batch's data.
	smallParcel = 2 << 10
)

// Pipeline formats calls and writes them, in order, on a goroutine of its own.
// When that falls behind, the caller formats some of them itself, so that two
// cores stay busy whichever half is the slower.
type Pipeline struct {
	format  func([]byte, *decode.Call) []byte
	current *batch
	full    chan *batch
	empty   chan *batch
	pending sync.WaitGroup
	err     atomic.Pointer[error]
}

// batch is text that is ready, followed by calls that are not.
type batch struct {
	text  []byte
	calls []decode.Call
	// data holds their small parcels side by side, which the other core reads much faster than scattered ones.
	data  []byte
	count int
	bytes int
	// eager says that the caller formats this batch.
	eager bool
	// Two cores work on two batches, which must not share a cache line.
	_ cpu.CacheLinePad
}

// NewPipeline returns a pipeline to out, which must be closed. Format must be
// safe to call from two goroutines.
func NewPipeline(out io.Writer, format func([]byte, *decode.Call) []byte) *Pipeline {
	p := &Pipeline{format: format, current: new(batch), full: make(chan *batch, batches), empty: make(chan *batch, batches)}
	for range batches - 1 {
		p.empty <- new(batch)
	}
	go func() {
		for b := range p.full {
			if p.formatCalls(b); p.err.Load() == nil {
				if _, err := out.Write(b.text); err != nil {
					p.err.Store(&err)
				}
			}
			if b.text = b.text[:0]; cap(b.text) > 16*batchBytes {
				b.text = nil
			}
			p.empty <- b
			p.pending.Done()
		}
	}()
	return p
}

func (p *Pipeline) formatCalls(b *batch) {
	for i := range b.calls[:b.count] {
		c := &b.calls[i]
		b.text = p.format(b.text, c)
		// Reset must not pass on the batch's own memory.
		for _, parcel := range [...]*decode.Parcel{&c.Request, &c.Reply} {
			if cap(parcel.Data) <= smallParcel {
				parcel.Data = nil
			}
		}
		c.Reset()
	}
	b.count, b.bytes, b.data = 0, 0, b.data[:0]
}

// Call adds a call, which need not stay valid.
func (p *Pipeline) Call(c *decode.Call) error {
	b := p.current
	if size := len(c.Request.Data) + len(c.Reply.Data) + int(min(c.Request.BuffersSize|c.Reply.BuffersSize, batchBytes)); b.count == 0 && (b.eager || size > batchBytes/16) {
		b.text = p.format(b.text, c)
	} else {
		if b.count == len(b.calls) {
			b.calls = append(b.calls, decode.Call{})
		}
		to := &b.calls[b.count]
		to.Request.Data, to.Reply.Data = b.room(len(c.Request.Data)), b.room(len(c.Reply.Data))
		c.CopyTo(to)
		b.count, b.bytes = b.count+1, b.bytes+size
	}
	return p.submitIfFull()
}

// room returns an empty slice for a parcel of this size, or nil if the call is to find its own.
func (b *batch) room(size int) []byte {
	if size > smallParcel {
		return nil
	}
	if b.data == nil {
		b.data = make([]byte, 0, batchBytes+2*smallParcel)
	}
	used := len(b.data)
	b.data = b.data[:used+size]
	return b.data[used : used : used+size]
}

// Text adds text, which need not stay valid.
func (p *Pipeline) Text(text []byte) error {
	p.formatCalls(p.current)
	p.current.text = append(p.current.text, text...)
	return p.submitIfFull()
}

func (p *Pipeline) submitIfFull() error {
	if b := p.current; b.count < batchCalls && b.bytes < batchBytes && len(b.text) < batchBytes/2 {
		return nil
	}
	p.submit()
	return p.failure()
}

func (p *Pipeline) submit() {
	p.pending.Add(1)
	p.full <- p.current
	p.current = <-p.empty
	p.current.eager = len(p.full) >= batches-2
}

func (p *Pipeline) failure() error {
	if err := p.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Flush returns once all so far is written.
func (p *Pipeline) Flush() error {
	if p.current.count > 0 || len(p.current.text) > 0 {
		p.submit()
	}
	p.pending.Wait()
	return p.failure()
}

// Close flushes, and ends the goroutine.
func (p *Pipeline) Close() error {
	defer close(p.full)
	return p.Flush()
}
