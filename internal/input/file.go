package input

import (
	"cmp"
	"errors"
	"io"
	"iter"
	"os"

	"github.com/bindertrace/bindertrace/internal/input/trace"
	"github.com/bindertrace/bindertrace/pcapng"
)

// openFile is a file whose parts are being read.
type openFile struct {
	countedFile
	path string
	live bool
	// pull gives the next part, and stop ends the walk. walkErr is why it ended by itself.
	pull    func() (part, bool)
	stop    func()
	walkErr error
	parts   int
	// archive says that a part was a member, and useful that one held something of Binder.
	archive, useful bool
}

func newOpenFile(file countedFile, path string) *openFile {
	f := &openFile{countedFile: file, path: path}
	info, err := file.Stat()
	f.live = err == nil && !info.Mode().IsRegular()
	f.pull, f.stop = iter.Pull(func(yield func(part) bool) {
		w := walker{live: f.live, visit: func(p part) error {
			if f.parts, f.archive = f.parts+1, p.member != ""; !yield(p) {
				return errStop
			}
			return nil
		}}
		f.walkErr = w.walk(file, "", 0)
	})
	return f
}

func (f *openFile) Close() error {
	if f.stop(); f.File == os.Stdin {
		return nil
	}
	return f.File.Close()
}

// reopen returns a second reader of the present part.
func (f *openFile) reopen() (io.ReadCloser, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return nil, err
	}
	again := newOpenFile(countedFile{File: file}, f.path)
	for p, ok := again.pull(); ok; p, ok = again.pull() {
		if again.parts == f.parts {
			return struct {
				io.Reader
				io.Closer
			}{p, again}, nil
		}
	}
	return nil, errors.Join(errors.New("the file has changed"), again.Close())
}

type countedFile struct {
	*os.File
	in *Input
}

func (c countedFile) Read(p []byte) (int, error) { return c.count(c.File.Read(p)) }

func (c countedFile) ReadAt(p []byte, at int64) (int, error) { return c.count(c.File.ReadAt(p, at)) }

func (c countedFile) count(n int, err error) (int, error) {
	if c.in != nil {
		c.in.progress.advance(n)
	}
	return n, err
}

// nothingError says what a file with nothing about Binder is, and how to make one that is of use.
type nothingError struct{ what, next string }

func (e *nothingError) Error() string {
	return "holds no Binder traffic: it is " + e.what + "; " + e.next
}

func (*nothingError) Unwrap() []error {
	return []error{pcapng.ErrNoBinderTraffic, pcapng.ErrNotCapture}
}

const recordOne = `record a capture with "bindertrace capture -w FILE"`

// begin makes a part the one that is read.
func (in *Input) begin(p part) (err error) {
	in.found, in.member, in.importer = in.report.Found, p.member, nil
	switch p.format {
	case formatText:
		in.importer, in.source = newTextSource(p, &in.report, &in.lastID), &unpacker{read: in.readImported}
	case formatPerfetto:
		source := trace.NewPerfetto(p)
		if !in.file.live && in.file.path != "-" {
			source.Reopen = in.file.reopen
		}
		in.importer, in.source = source, &unpacker{read: in.readImported}
	default:
		if in.capture == nil {
			in.capture, err = pcapng.NewReader(p)
		} else {
			err = in.capture.Continue(p)
		}
		if err == nil {
			in.source = in.capture
		}
	}
	return err
}

// whyNothing explains a part that has ended, if it was of no use.
func (in *Input) whyNothing() error {
	switch source := in.importer.(type) {
	case *trace.Perfetto:
		if !source.HasTransactions() {
			return &nothingError{"a Perfetto trace without the driver's tracepoints", `record with the category binder_driver, or with "bindertrace capture --adb"`}
		}
	case *textSource:
		if source.trace.HasTransactions() || in.report.Found > in.found {
			return nil
		} else if source.trace.Seen {
			return &nothingError{"ftrace text without the driver's tracepoints", `record with "atrace binder_driver", or with "bindertrace capture --adb"`}
		}
		return &nothingError{"text with no binder trace, state, failure or parcel in it", "a log has lines only about calls that failed, so " + recordOne}
	}
	return nil
}

// readImported reads a part that is no capture. A pipe's events cannot wait for a batch to fill.
func (in *Input) readImported() ([]trace.Packed, error) {
	if in.file.live {
		return in.readPart()
	}
	if in.ahead == nil {
		in.ahead = readAhead(in.readPart)
	}
	events, err := in.ahead.Import()
	if err != nil {
		in.stopAhead()
	}
	return events, err
}

func (in *Input) stopAhead() {
	if in.ahead != nil {
		in.ahead.stop()
		in.ahead = nil
	}
}

// readPart reads the present part, and numbers the events of an importer.
func (in *Input) readPart() ([]trace.Packed, error) {
	for {
		events, err := in.importer.Import()
		if err == nil {
			id := in.lastID
			for i := range events {
				id = cmp.Or(events[i].ID, id+1)
				events[i].ID = id
			}
			in.lastID = id
			return events, nil
		}
		perfetto, ok := in.importer.(*trace.Perfetto)
		if !ok || !errors.Is(err, trace.ErrIdle) {
			return nil, err
		}
		perfetto.Live = true
	}
}
