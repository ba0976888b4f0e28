package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"sync"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/report"
	"github.com/bindertrace/bindertrace/internal/input/trace"
)

const (
	// maxLine is where a line is cut in two. Only hex is that long and of use.
	maxLine = 1 << 20
	// readSize keeps what has been read in the processor's cache until it is parsed.
	readSize = 128 << 10

	escape, hardSpace = 0x1b, "\u00a0"
)

// lineReader is like a bufio.Scanner that can go on after a pause.
type lineReader struct {
	in             io.Reader
	buffer, unread []byte
	err            error
	// decorated says that unread may need [plainText].
	decorated bool
}

// next returns a line without its end, and whether it had one.
func (r *lineReader) next() (line []byte, whole bool, err error) {
	for {
		if i := bytes.IndexByte(r.unread, '\n'); i >= 0 {
			line, r.unread = r.unread[:i], r.unread[i+1:]
			for len(line) > 0 && line[len(line)-1] == '\r' {
				line = line[:len(line)-1]
			}
			return line, true, nil
		}
		if len(r.unread) == maxLine || r.err != nil && len(r.unread) > 0 {
			line, r.unread = r.unread, nil
			return line, false, nil
		} else if r.err != nil {
			return nil, false, r.err
		}
		// An archive may have thousands of small members, so the buffer grows only as it is used.
		if len(r.buffer) < maxLine {
			r.buffer = make([]byte, min(max(4*len(r.buffer), 1<<10), maxLine))
		}
		kept := copy(r.buffer, r.unread)
		n, err := r.in.Read(r.buffer[kept:min(len(r.buffer), kept+readSize)])
		r.unread = r.buffer[:kept+n]
		r.decorated = bytes.IndexByte(r.unread, escape) >= 0 || bytes.IndexByte(r.unread, hardSpace[0]) >= 0
		if errors.Is(err, trace.ErrIdle) {
			return nil, false, err
		}
		r.err = err
	}
}

var colourCode = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile("\x1b\\[[0-9;]*[mK]") })

// plainText takes out a terminal's colours, and the hard spaces of a web page.
func plainText(line []byte) []byte {
	if bytes.IndexByte(line, escape) >= 0 {
		line = colourCode().ReplaceAll(line, nil)
	}
	if bytes.IndexByte(line, hardSpace[0]) >= 0 {
		line = bytes.ReplaceAll(line, []byte(hardSpace), []byte(" "))
	}
	return line
}

// textSource reads text. A trace in it gives events as it goes, and all else
// goes to a report, which gives its events when it must.
type textSource struct {
	lines  lineReader
	trace  trace.Text
	report *report.Report
	lastID *binder.EventID
	// paused says that the pipe is silent, so that nothing should wait for more.
	paused bool
	// traceOnly says that the report serves only to name the trace's processes.
	traceOnly bool
	reported  *eventQueue
	err       error
}

func newTextSource(in io.Reader, r *report.Report, lastID *binder.EventID) *textSource {
	return &textSource{lines: lineReader{in: in}, trace: trace.Text{Stream: trace.NewStream(trace.BackendFtrace, &r.Tasks)}, report: r, lastID: lastID}
}

func (s *textSource) Import() ([]trace.Packed, error) {
	for s.err == nil {
		if events := s.trace.Next(s.paused); len(events) > 0 {
			return events, nil
		} else if e := s.reported.next(); e != nil {
			return []trace.Packed{trace.Whole(e.Clone())}, nil
		}
		line, whole, err := s.lines.next()
		switch s.paused = err != nil && errors.Is(err, trace.ErrIdle); {
		case s.paused:
			// A trace that is followed as it happens does not pause for long, so its events must not wait for that.
			s.trace.Live = true
		case err != nil:
			s.end(err)
		case !whole && s.trace.HasTransactions() && s.trace.Cut(line):
		default:
			if s.lines.decorated {
				line = plainText(line)
			}
			if s.trace.Line(line) {
				continue
			}
			s.report.Line(string(line))
		}
		if (s.paused || s.report.Full()) && !s.trace.HasTransactions() && !s.traceOnly {
			s.reported = newEventQueue(s.report.Events(s.lastID, true))
		}
		if s.report.Full() && s.trace.HasTransactions() {
			s.end(errors.New("it mixes a trace with more than 48 MiB of logs; give the two as separate files"))
		}
	}
	if events := s.trace.Finish(false); len(events) > 0 {
		return events, nil
	}
	return nil, s.err
}

func (s *textSource) end(err error) {
	if s.report.EndFile(); errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("it is cut short; all that could be read was used")
	} else if errors.Is(err, io.EOF) && s.trace.Unreadable > 0 && !s.trace.HasTransactions() {
		err = fmt.Errorf("it is ftrace text, but its %d lines of the binder driver lack fields; record it again with no change to trace_options", s.trace.Unreadable)
	}
	if s.err = err; errors.Is(err, io.EOF) && s.report.Err() != nil {
		s.err = s.report.Err()
	}
}

// eventQueue pulls the events of a sequence. A nil one is empty.
type eventQueue struct {
	pull func() (*binder.Event, bool)
}

func newEventQueue(events iter.Seq[*binder.Event]) *eventQueue {
	// Every queue is read to its end, or the program is about to exit.
	pull, _ := iter.Pull(events)
	return &eventQueue{pull}
}

// next returns nil after the last.
func (q *eventQueue) next() *binder.Event {
	if q == nil || q.pull == nil {
		return nil
	}
	e, ok := q.pull()
	if !ok {
		q.pull = nil
	}
	return e
}
