package session

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/term"

	"github.com/bindertrace/bindertrace/internal/live/adb"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
	"github.com/bindertrace/bindertrace/internal/output/outfile"
	"github.com/bindertrace/bindertrace/pcapng"
)

// file is a capture being written. Unlike other commands' outputs it has its
// name from the start, as it must be of use however the process ends.
type file struct {
	*pcapng.Writer
	disk wholeWrites
	// stage, if not nil, comes between the writer and disk.
	stage stage
	// closed is set while a rotation that has failed still holds the file.
	closed bool
	batch  *fastpacket.Batch
}

// CreateFile starts a plain capture file.
func CreateFile(path string) (Output, error) { return (&Plan{Path: path}).Open() }

// createFile starts a capture in a file that only its owner can read, or with
// "-" on standard output. The file's extension says whether to compress it.
func (p *Plan) createFile(path string) (*file, error) {
	f := &file{disk: wholeWrites{file: os.Stdout, name: "standard output"}}
	switch {
	case path != "-":
		if err := f.create(path); err != nil {
			return nil, err
		}
	case !p.Armored && term.IsTerminal(int(os.Stdout.Fd())):
		return nil, errors.New("standard output is a terminal: pipe the capture somewhere, name a file, or leave out -w to see calls")
	}
	switch format := outfile.CompressionOf(path); {
	case format == outfile.Zstd && f.disk.regular:
		f.stage = newCompressor(&oneFrame{disk: &f.disk}, format, gatherTime)
	case format != "":
		f.stage = newCompressor(&f.disk, format, gatherTime)
	case p.Armored:
		f.stage = newCompressor(adb.Armor(&f.disk), outfile.Zstd, 0)
	case p.Remote:
		f.stage = newCompressor(&f.disk, outfile.Zstd, 0)
	case f.disk.regular && (p.RotateSize == 0 || p.RotateSize >= minUncachedFile):
		if uncached := newUncachedWriter(&f.disk); uncached != nil {
			f.stage = uncached
		}
	}
	out := &destination{partsWriter: &f.disk}
	if f.stage != nil {
		out.partsWriter = f.stage
	}
	f.Writer = pcapng.NewWriter(out)
	f.batch = out.batch
	return f, nil
}

type partsWriter interface {
	io.Writer
	WriteParts(parts [][]byte) error
}

// stage is a writer that holds bytes back, and works on them on other threads.
type stage interface {
	partsWriter
	// flush moves on what should wait no longer, and drain waits until all is on the disk.
	flush() error
	drain() error
	close() error
}

// minUncachedFile is the least file in which a direct write's filler does not matter.
const minUncachedFile = 16 << 20

// destination is where a file's pcapng writer writes. It implements [fastpacket.Borrower].
type destination struct {
	partsWriter
	batch *fastpacket.Batch
}

func (d *destination) Borrow(b *fastpacket.Batch) { d.batch = b }

func (f *file) create(path string) error {
	var err error
	f.disk.name = path
	_, missing := os.Lstat(path)
	if f.disk.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return f.disk.explain(err, "check that its folder exists and is writable")
	}
	if info, err := f.disk.file.Stat(); err == nil && info.Mode().IsRegular() {
		// Some filesystems, such as a phone's shared storage, have no modes.
		f.disk.regular, _ = true, f.disk.file.Chmod(0o600)
		f.disk.memory = newHugePages(f.disk.file)
	}
	if missing != nil {
		giveToInvoker(f.disk.file)
	}
	return nil
}

// giveToInvoker lets whoever ran sudo read the capture without it.
func giveToInvoker(created *os.File) {
	uid, uidErr := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, gidErr := strconv.Atoi(os.Getenv("SUDO_GID"))
	if uidErr == nil && gidErr == nil {
		_ = created.Chown(uid, gid)
	}
}

func (f *file) Flush() error {
	if err := f.Writer.Flush(); err != nil || f.stage == nil {
		return err
	}
	return f.stage.flush()
}

// hasRoom reports whether more bytes can be written without the file outgrowing a limit.
func (f *file) hasRoom(more, limit int64) (bool, error) {
	switch stage := f.stage.(type) {
	case *uncachedWriter:
		more += stage.overhead()
	case *compressor:
		if f.disk.size+f.Size()-stage.sent+more <= limit {
			return true, nil
		}
		// Only compressing tells. The last sixteenth would take ever smaller frames to fill.
		err := cmp.Or(f.Writer.Flush(), stage.drain())
		return f.disk.size+max(more, limit/16) <= limit, err
	}
	return f.Size()+more <= limit, nil
}

// Close completes the capture.
func (f *file) Close() error {
	if f.closed {
		return nil
	}
	err := f.Writer.Close()
	if f.closed = true; f.stage != nil {
		err = cmp.Or(f.stage.close(), err)
	}
	f.disk.memory.close(f.disk.size)
	f.disk.memory = nil
	if f.disk.file != os.Stdout {
		if closeErr := f.disk.file.Close(); err == nil && closeErr != nil {
			err = f.disk.explain(closeErr, "its end may be missing")
		}
	}
	return err
}

func (f *file) Summary() string {
	return fmt.Sprintf("wrote %v to %s", Size(f.disk.size), f.disk.name)
}

// wholeWrites takes back a write that only partly fitted. Writes hold whole
// events, so a full disk leaves a sound file.
type wholeWrites struct {
	file    *os.File
	name    string
	regular bool
	size    int64
	memory  *hugePages
}

func (w *wholeWrites) Write(p []byte) (int, error) {
	n, err := w.file.Write(p)
	return n, w.settle(n, err)
}

// WriteParts lets pcapng pass a large parcel without copying it.
func (w *wholeWrites) WriteParts(parts [][]byte) error {
	// Whatever is left, an ordinary write finishes or fails with the proper error.
	taken := writeSome(w.file, parts)
	total := taken
	for _, part := range parts {
		skip := min(taken, len(part))
		if taken -= skip; skip < len(part) {
			n, err := w.file.Write(part[skip:])
			if total += n; err != nil {
				return w.settle(total, err)
			}
		}
	}
	return w.settle(total, nil)
}

func (w *wholeWrites) settle(n int, err error) error {
	if err == nil {
		w.size += int64(n)
		w.memory.grown(w.size)
		return nil
	}
	if w.regular {
		_ = w.file.Truncate(w.size) // If this fails too, readers skip the torn end.
	}
	return w.explain(err, "the capture up to this point is readable")
}

func (w *wholeWrites) explain(err error, advice string) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot write %s: %w; %s", w.name, err, advice)
}
