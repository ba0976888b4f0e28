package files

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Output is a file that takes its name only once it is complete.
type Output struct {
	file *os.File
	name string
	// target is what file becomes. It is empty for a pipe or a device.
	target string
}

// Create starts an output that is private to its owner, since what comes from
// a capture holds its secrets. It refuses to replace any of inputs.
// Defer [Output.Discard], and call [Output.Commit] on success.
func Create(path string, inputs ...string) (*Output, error) {
	if path == "-" {
		return &Output{file: os.Stdout, name: "standard output"}, nil
	}
	out := &Output{name: path, target: path}
	var err error
	if existing, missing := os.Stat(path); missing == nil {
		switch {
		case existing.IsDir():
			return nil, fmt.Errorf("%s is a folder; name a file in it", path)
		case !existing.Mode().IsRegular():
			out.target = ""
			out.file, err = os.OpenFile(path, os.O_WRONLY, 0)
			return out, out.explain(err)
		case isAnyOf(existing, inputs):
			return nil, fmt.Errorf("%s is also the input; write to another file", path)
		}
		// Writing through a symbolic link must not replace the link.
		if out.target, err = filepath.EvalSymlinks(path); err != nil {
			return nil, out.explain(err)
		}
	}
	out.file, err = os.CreateTemp(filepath.Dir(out.target), ".bindertrace-*.tmp")
	return out, out.explain(err)
}

func isAnyOf(file fs.FileInfo, paths []string) bool {
	for _, path := range paths {
		other, err := os.Stat(path)
		if path == "-" {
			other, err = os.Stdin.Stat()
		}
		if err == nil && os.SameFile(file, other) {
			return true
		}
	}
	return false
}

func (o *Output) Write(p []byte) (int, error) {
	n, err := o.file.Write(p)
	return n, o.explain(err)
}

// Commit puts the file in place.
func (o *Output) Commit() error {
	if o.file == os.Stdout {
		return nil
	}
	if o.target == "" {
		return o.explain(o.file.Close())
	}
	if err := errors.Join(o.file.Sync(), o.file.Close()); err != nil {
		return o.explain(err)
	}
	return o.explain(os.Rename(o.file.Name(), o.target))
}

// Discard removes an output that was not committed.
func (o *Output) Discard() {
	if o.file != os.Stdout {
		o.file.Close()
	}
	if o.target != "" {
		os.Remove(o.file.Name())
	}
}

func (o *Output) explain(err error) error {
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot write %s: %w; check that its folder exists, is writable and has room", o.name, err)
}
