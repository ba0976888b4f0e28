package input

import (
	"errors"
	"io"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/report"
	"github.com/bindertrace/bindertrace/internal/input/trace"
)

// FollowPerfetto reads a trace that is being recorded. It returns once the kernel's
// first events have come, which shows that the tracepoints are on. With crlf each
// line feed has gained a carriage return on the way.
func FollowPerfetto(in io.Reader, crlf bool) (binder.Source, error) {
	if crlf {
		in = replacing(in, "\r\n")
	}
	source := trace.NewPerfetto(blocking{in})
	source.Live = true
	return follow(source, source.Stream), source.AwaitKernel()
}

// FollowFtrace reads trace_pipe, and any process list before it. A reader that
// returns [trace.ErrIdle] when it is silent gets its events out at once.
func FollowFtrace(in io.Reader, kernel string) binder.Source {
	source := newTextSource(in, new(report.Report), new(binder.EventID))
	source.trace.Live, source.trace.Info.Kernel, source.traceOnly = true, kernel, true
	return follow(source, source.trace.Stream)
}

// follow makes a stream that has no transactions open and end all the same.
func follow(source importer, stream *trace.Stream) binder.Source {
	return &unpacker{read: func() ([]trace.Packed, error) {
		events, err := source.Import()
		if errors.Is(err, io.EOF) {
			if events = stream.Finish(true); len(events) > 0 {
				return events, nil
			}
		}
		return events, err
	}}
}
