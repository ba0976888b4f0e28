package render

import (
	"io"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/filter"
)

// Options configure a [Printer]. The zero value prints every call as plain text.
type Options struct {
	Decode decode.Options
	Filter filter.Filter
	JSON   bool
	// Hex adds the bytes, and Commands shows ioctls in place of calls.
	Hex, Commands bool
	Full          bool
	Palette       Palette
}

const flushSize = 64 << 10

// Printer is a sink that prints the calls of a stream.
type Printer struct {
	options Options
	text    Text
	out     io.Writer
	buffer  []byte
	err     error
	printed int

	directory Directory
	// decoder is nil when single events are printed.
	decoder interface {
		binder.Sink
		Flush() error
		Close() error
	}
}

// NewPrinter returns a printer to out, which must be closed.
func NewPrinter(out io.Writer, options Options) *Printer {
	p := &Printer{options: options, out: out, text: Text{Palette: options.Palette, Full: options.Full}}
	switch {
	case !options.Commands:
		p.decoder = decode.NewDecoder(options.Decode, p.call)
	case options.Filter.NeedsCalls():
		p.decoder = NewByCall(options.Decode, p.callWithRecords)
	}
	return p
}

// Printed is the number of calls or events printed so far.
func (p *Printer) Printed() int { return p.printed }

// WriteEvent implements [binder.Sink].
func (p *Printer) WriteEvent(e *binder.Event) error {
	selection := &p.options.Filter
	selection.Observe(e)
	p.text.Origin = selection.Origin
	if p.decoder == nil {
		if r, shown := p.directory.Record(e); shown && (e.Kind == binder.KindLoss || selection.MatchEvent(e, &r.Who, r.Device.Name)) {
			p.record(&r)
		}
		return p.err
	}
	if e.Kind == binder.KindLoss && e.Loss.Events > 0 && !p.options.JSON && len(selection.IDs) == 0 {
		if err := p.decoder.Flush(); err != nil {
			return err
		}
		p.buffer = appendSeconds(append(appendID(p.buffer, e.ID), ' '), e.Time-selection.Origin, 6)
		p.buffer = append(p.text.Palette.append(p.buffer, Red, "  *** "+LossText(e.Loss)+" ***"), '\n')
	}
	return p.decoder.WriteEvent(e)
}

func (p *Printer) call(c *decode.Call) error {
	if !p.options.Filter.Match(c) {
		return nil
	}
	if p.options.JSON {
		p.buffer = AppendCallJSON(p.buffer, c, p.options.Hex)
		return p.wrote()
	}
	if p.buffer = p.text.AppendCall(p.buffer, c); len(p.options.Filter.IDs) > 0 {
		p.buffer = p.text.AppendDetail(p.buffer, c)
	}
	if p.options.Hex {
		p.buffer = p.text.AppendHex(p.buffer, c)
	}
	return p.wrote()
}

func (p *Printer) callWithRecords(c *decode.Call, records []Record) error {
	if p.options.Filter.Match(c) {
		for i := range records {
			p.record(&records[i])
		}
	}
	return p.err
}

func (p *Printer) record(r *Record) {
	if p.options.JSON {
		p.buffer = AppendRecordJSON(p.buffer, r, p.options.Hex)
	} else {
		p.buffer = p.text.AppendRecord(p.buffer, r, p.options.Hex)
	}
	p.err = p.wrote()
}

func (p *Printer) wrote() error {
	if p.printed++; len(p.buffer) >= flushSize {
		return p.write()
	}
	return p.err
}

func (p *Printer) write() error {
	if p.err == nil && len(p.buffer) > 0 {
		_, p.err = p.out.Write(p.buffer)
	}
	p.buffer = p.buffer[:0]
	return p.err
}

// Flush prints every call that has ended.
func (p *Printer) Flush() error {
	if p.decoder != nil {
		if err := p.decoder.Flush(); err != nil {
			return err
		}
	}
	return p.write()
}

// Close prints the rest, with the calls that are still in flight.
func (p *Printer) Close() error {
	if p.decoder != nil {
		if err := p.decoder.Close(); err != nil {
			return err
		}
	}
	return p.write()
}
