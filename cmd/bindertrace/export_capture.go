package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/base/display"
	"github.com/bindertrace/bindertrace/internal/input"
	"github.com/bindertrace/bindertrace/internal/output/outfile"
	"github.com/bindertrace/bindertrace/internal/output/share"
	"github.com/bindertrace/bindertrace/pcapng"
)

// exportCapture writes the calls that pass the filter as a capture.
func exportCapture(source *reading, paths []string, output string, redact bool) error {
	out, err := outfile.CreateBinary(output, paths...)
	if err != nil {
		return err
	}
	defer out.Discard()
	if !source.filter.Empty() {
		var remove func()
		if paths, remove, err = rereadable(paths); err != nil {
			return err
		}
		defer remove()
	}
	in, decoding, err := source.open(paths)
	if err != nil {
		return err
	}
	defer in.Close()
	in.ShowProgress()

	file := outfile.CompressionOf(output).NewWriter(out)
	writer := pcapng.NewWriter(file)
	var sink binder.Sink = writer
	redactor := share.NewRedactor(sink, decoding.Schemas)
	if redact {
		sink = redactor
	}
	// It comes first, since it finds the classes that a parcel needs by their names.
	if decoding.Schemas != nil {
		sink = decode.NewEmbedder(sink, decoding.Schemas)
	}
	var readErr error
	if source.filter.Empty() {
		readErr = consume(in, sink, func() error { return nil })
	} else {
		choice := share.NewChoice(decoding, source.filter)
		readErr = consume(in, choice, choice.Close)
		if source.warnOfNames(); choice.Count() == 0 {
			return cmp.Or(readErr, fmt.Errorf("nothing to export: %s", source.whyNothing()))
		}
		if err := copyChosen(source, paths, choice, sink); err != nil && readErr == nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "bindertrace: %s passed the filter\n", display.Count(choice.Count(), "call"))
	}
	if holdsNothing(readErr) {
		return readErr
	}
	if redactor.Dropped > 0 {
		warn(fmt.Errorf("%s from logs cannot be redacted, and are left out", display.Count(redactor.Dropped, "event")))
	}
	if err := cmp.Or(writer.Close(), file.Close()); err != nil {
		return err
	}
	return cmp.Or(out.Commit(), readErr)
}

func copyChosen(source *reading, paths []string, choice *share.Choice, sink binder.Sink) error {
	in, err := input.Open(paths...)
	if err != nil {
		return err
	}
	defer in.Close()
	source.describeParcels(in)
	in.ShowProgress()
	cut := choice.Cut(sink)
	return cmp.Or(in.Copy(cut), cut.Close())
}

// rereadable saves each pipe among the inputs in a temporary file.
func rereadable(paths []string) (files []string, remove func(), err error) {
	files = slices.Clone(paths)
	var saved []string
	remove = func() {
		for _, path := range saved {
			os.Remove(path)
		}
	}
	for i, path := range paths {
		pipe := os.Stdin
		if path != "-" {
			// Opening the input will explain any error.
			if status, err := os.Stat(path); err != nil || status.Mode()&os.ModeNamedPipe == 0 {
				continue
			} else if pipe, err = os.Open(path); err != nil {
				continue
			}
		}
		file, err := os.CreateTemp("", "bindertrace-input")
		if err == nil {
			files[i], saved = file.Name(), append(saved, file.Name())
			_, err = io.Copy(file, pipe)
			err = cmp.Or(err, file.Close())
		}
		if err != nil {
			remove()
			return nil, nil, fmt.Errorf("a pipe is saved, to be read twice: %w", err)
		}
	}
	return files, remove, nil
}
