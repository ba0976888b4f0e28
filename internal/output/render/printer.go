package render

import (
	"cmp"
	"io"

	"golang.org/x/sys/cpu"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/output/filter"
)

// Options configure a [Printer]. The zero value prints every call as plain text.
type Options struct {
	Decode decode.Options
	Filter filter.Filter
	JSON   bool
	// Hex adds the bytes, and Commands shows ioctls in place of calls.
	Hex, Commands bool
	Full          bool
	// WallTime shows times of day, and SafeNumbers quotes in JSON what a double cannot hold.
	WallTime, SafeNumbers bool
	Palette               Palette
}

// Printer is a sink that prints the calls of a stream.
type Printer struct {
	options Options
	text    Text
	stage   Stage
	out     *Pipeline
	// The pipeline reads the fields above on another core, while this one changes.
	_       cpu.CacheLinePad
	printed int
}

// NewPrinter returns a printer to out, which must be closed.
func NewPrinter(out io.Writer, options Options) *Printer {
	p := &Printer{options: options, text: Text{Palette: options.Palette, Full: options.Full}}
	if p.out = NewPipeline(out, p.appendCall); options.Commands {
		p.stage = NewRecords(options.Decode, &p.options.Filter, p.record)
	} else {
		p.stage = decode.NewDecoder(options.Decode, p.call)
	}
	return p
}

// Printed is the number of calls or events printed so far.
func (p *Printer) Printed() int { return p.printed }

// Origin is the time at which the stream began.
func (p *Printer) Origin() binder.Time { return p.text.Origin }

// WriteEvent implements [binder.Sink].
func (p *Printer) WriteEvent(e *binder.Event) error {
	selection := &p.options.Filter
	if selection.Origin == 0 && p.printed == 0 {
		selection.Observe(e)
		if p.text.Origin = selection.Origin; p.options.WallTime {
			p.text.Zone = filter.Zone(e)
		}
	}
	if e.Kind == binder.KindLoss && e.Loss.Events > 0 && !p.options.JSON && !p.options.Commands && len(selection.IDs) == 0 {
		line := p.text.appendTime(append(appendID(nil, e.ID), ' '), e.Time)
		line = append(p.text.Palette.append(line, Red, "  *** "+LossText(e.Loss)+" ***"), '\n')
		if err := cmp.Or(p.stage.Flush(), p.out.Text(line)); err != nil {
			return err
		}
	}
	return p.stage.WriteEvent(e)
}

func (p *Printer) call(c *decode.Call) error {
	if !p.options.Filter.Match(c) {
		return nil
	}
	p.printed++
	return p.out.Call(c)
}

func (p *Printer) appendCall(b []byte, c *decode.Call) []byte {
	if p.options.JSON && p.options.SafeNumbers {
		return AppendSafeNumbers(b, AppendCallJSON(nil, c, p.options.Hex))
	} else if p.options.JSON {
		return AppendCallJSON(b, c, p.options.Hex)
	}
	if b = p.text.AppendCall(b, c); len(p.options.Filter.IDs) > 0 {
		b = p.text.AppendDetail(b, c)
	}
	if p.options.Hex {
		b = p.text.AppendHex(b, c)
	}
	return b
}

func (p *Printer) record(r *Record) error {
	if p.printed++; p.options.JSON && p.options.SafeNumbers {
		return p.out.Text(AppendSafeNumbers(nil, AppendRecordJSON(nil, r, p.options.Hex)))
	} else if p.options.JSON {
		return p.out.Text(AppendRecordJSON(nil, r, p.options.Hex))
	}
	return p.out.Text(p.text.AppendRecord(nil, r, p.options.Hex))
}

// Flush prints every call that has ended.
func (p *Printer) Flush() error { return cmp.Or(p.stage.Flush(), p.out.Flush()) }

// Close prints the rest, with the calls that are still in flight.
func (p *Printer) Close() error { return cmp.Or(p.stage.Close(), p.out.Close()) }
