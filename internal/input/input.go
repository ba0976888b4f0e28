package input

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/term"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/report"
	"github.com/bindertrace/bindertrace/pcapng"
)

// Input is one stream of events from one file, or from several in a row.
type Input struct {
	paths []string
	next  int

	file *openFile
	// source reads the present part of the file, which is member if that is an archive.
	source binder.Source
	member string
	// importer is behind the source if that is no capture, and ahead runs it if the file is no pipe.
	importer importer
	ahead    *ahead
	// capture is kept from file to file, so that the pieces of one are joined.
	capture *pcapng.Reader
	set     rotatedSet
	// report gathers the text of all files, and reported gives its events at the end.
	report   report.Report
	found    int
	reported *eventQueue

	lastID   binder.EventID
	progress *progress
	damage   error
	warnings []error
	// seam is what next was at the last event.
	seam int
}

// Open opens the first of paths. Several captures are put in order; see [Input.Warnings].
func Open(paths ...string) (*Input, error) {
	in := &Input{}
	in.paths, in.warnings = arrange(paths)
	for _, path := range paths {
		if _, err := statInput(path); err != nil {
			return nil, explain(path, err)
		}
	}
	if err := in.nextPart(); err != nil {
		in.Close()
		return nil, err
	}
	return in, nil
}

// DescribeParcels gives the interface and the method of any parcel that comes with no call.
func (in *Input) DescribeParcels(iface, method string) {
	in.report.Interface, in.report.Method = iface, method
}

func statInput(path string) (fs.FileInfo, error) {
	if path == "-" {
		return os.Stdin.Stat()
	}
	return os.Stat(path)
}

// IsAnyOf reports whether file is one of the inputs named by paths.
func IsAnyOf(file fs.FileInfo, paths []string) bool {
	for _, path := range paths {
		if other, err := statInput(path); err == nil && os.SameFile(file, other) {
			return true
		}
	}
	return false
}

// CheckStdout refuses a standard output that the shell has pointed at one of paths.
func CheckStdout(paths ...string) error {
	if out, err := os.Stdout.Stat(); err == nil && out.Mode().IsRegular() && IsAnyOf(out, paths) {
		return errors.New("standard output is also the input; redirect it to another file")
	}
	return nil
}

// ShowProgress draws a progress line on stderr, if that is a terminal and
// reading takes long. Use it when stdout is not that terminal, or is quiet.
func (in *Input) ShowProgress() {
	if term.IsTerminal(int(os.Stderr.Fd())) {
		in.progress = newProgress(os.Stderr, in.paths)
	}
}

// Live reports whether the input is a pipe, whose events may be yet to happen.
func (in *Input) Live() bool { return in.file != nil && in.file.live }

func (in *Input) name() string {
	name := in.paths[in.next-1]
	if name == "-" {
		name = "standard input"
	}
	if in.member != "" {
		name += ": " + in.member
	}
	return name
}

func (in *Input) openNext() error {
	path, file := in.paths[in.next], os.Stdin
	in.next++
	var err error
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return explain(path, err)
		}
	} else if term.IsTerminal(int(os.Stdin.Fd())) {
		return errors.New("standard input is a terminal: pipe a capture into it, or name a file")
	}
	in.file = newOpenFile(countedFile{file, in}, path)
	return nil
}

// nextPart moves on to the next part that can be read. It leaves no source after the last.
func (in *Input) nextPart() error {
	for in.source = nil; in.file != nil || in.next < len(in.paths); {
		if in.file == nil {
			if err := in.openNext(); err != nil {
				return err
			}
		}
		if p, ok := in.file.pull(); ok {
			// An archive may hold anything besides.
			if err := in.begin(p); err == nil {
				return nil
			} else if p.member == "" {
				return explain(in.name(), err)
			}
			continue
		}
		err := in.file.walkErr
		if in.member = ""; err == nil && !in.file.useful && (in.file.archive || in.file.parts == 0) {
			err = &nothingError{"an archive with no capture, trace or log of Binder in it", recordOne}
		}
		if in.closeFile(); err != nil && in.lastID == 0 && in.report.Found == 0 {
			return explain(in.name(), err)
		}
		in.noteDamage(err)
	}
	return nil
}

func (in *Input) noteDamage(err error) {
	if err != nil && in.damage == nil {
		in.damage = explain(in.name(), err)
	}
}

// ReadEvent implements [binder.Source]. Damage is returned in place of io.EOF,
// after all that could be read: finish the output before reporting it.
func (in *Input) ReadEvent(e *binder.Event) error {
	if in.set.takeHeld(e) {
		return nil
	}
	for in.source != nil {
		var err error
		if in.importer != nil {
			if err = in.source.ReadEvent(e); err == nil {
				return nil
			}
		} else if err = in.capture.ReadEvent(e); err == nil {
			in.noteSeam(e)
			if in.lastID = e.ID; in.set.admit(e) {
				return nil
			}
			continue
		}
		if errors.Is(err, io.EOF) {
			err = in.whyNothing()
		}
		nothing := errors.Is(err, pcapng.ErrNoBinderTraffic)
		if in.file.useful = in.file.useful || !nothing; !nothing || in.member == "" {
			in.noteDamage(err)
		}
		if err := in.nextPart(); err != nil {
			in.damage, in.source = err, nil
		}
	}
	if in.reported == nil {
		in.reported = newEventQueue(in.report.Events(&in.lastID, false))
	}
	if next := in.reported.next(); next != nil {
		*e = *next
		return nil
	}
	in.progress.clear()
	return cmp.Or(in.damage, io.EOF)
}

// Copy hands every event to sink. It returns nil at a clean end.
func (in *Input) Copy(sink binder.Sink) error { return binder.Copy(sink, in) }

// Close closes the open file.
func (in *Input) Close() {
	in.stopAhead()
	in.progress.clear()
	in.closeFile()
}

func (in *Input) closeFile() {
	if in.file != nil {
		in.file.Close()
		in.file = nil
	}
}

// explain names the file once, and adds the next step where the cause has none.
func explain(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	_, damaged := errors.AsType[*pcapng.DamageError](err)
	_, advised := errors.AsType[*nothingError](err)
	info, statErr := os.Stat(name)
	advice := ""
	switch {
	case errors.Is(err, fs.ErrNotExist):
		advice = "; check the path"
	case errors.Is(err, fs.ErrPermission):
		advice = "; captures are private to whoever recorded them, so use chown or run as that user"
	case errors.Is(err, pcapng.ErrNoBinderTraffic) && !advised:
		advice = "; " + recordOne
	case damaged:
		advice = "; all that could be read was used"
	case statErr == nil && info.IsDir():
		advice = "; name the capture files in it"
	}
	return fmt.Errorf("%s: %w%s", name, err, advice)
}
