package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/files"
	"github.com/bindertrace/bindertrace/internal/filter"
	"github.com/bindertrace/bindertrace/internal/human"
	"github.com/bindertrace/bindertrace/internal/render"
)

// reading holds the flags of the commands that decode captures.
type reading struct {
	schemas []string
	filter  filter.Filter
}

func (r *reading) addFlags(cmd *cobra.Command) {
	addSchemaFlag(cmd, &r.schemas)
	r.filter.AddFlags(cmd.Flags())
	r.filter.AddWindowFlags(cmd.Flags())
	cmd.Flags().SortFlags = false
}

func addSchemaFlag(cmd *cobra.Command, paths *[]string) {
	cmd.Flags().StringArrayVar(paths, "schema", nil, "AIDL, HIDL, jar, APK, DEX or pack at `path`: a file, folder or archive (repeatable)")
}

// open checks the flags and opens the captures.
func (r *reading) open(paths []string) (*files.Input, decode.Options, error) {
	if err := r.filter.Check(); err != nil {
		return nil, decode.Options{}, err
	}
	in, err := files.Open(paths...)
	if err != nil {
		return nil, decode.Options{}, err
	}
	options, err := decodeOptions(r.schemas)
	if err != nil {
		in.Close()
	}
	return in, options, err
}

// decodeOptions loads the paths of --schema, and warns of the files that it left out.
func decodeOptions(paths []string) (decode.Options, error) {
	options := decode.Options{Warn: warn}
	if len(paths) == 0 {
		return options, nil
	}
	var err error
	if options.Schemas, err = decode.LoadSchemas(paths...); err != nil {
		return options, err
	}
	const shown = 10
	problems := options.Schemas.Problems
	for _, problem := range problems[:min(len(problems), shown)] {
		warn(problem)
	}
	if len(problems) > shown {
		warn(fmt.Errorf("%d more faults in the schemas; \"bindertrace schema list\" shows all", len(problems)-shown))
	}
	return options, nil
}

func warn(err error) { fmt.Fprintln(os.Stderr, "bindertrace: warning:", human.Safe(err.Error())) }

// consume copies a capture to sink, runs finish even if the capture is damaged,
// and warns of lost events.
func consume(in *files.Input, sink binder.Sink, finish func() error) error {
	var lost binder.Loss
	var unreadable int
	err := in.Copy(lossCounter{sink, &lost, &unreadable})
	in.Close()
	err = cmp.Or(finish(), err)
	if lost.Events > 0 {
		warn(fmt.Errorf("the capture is incomplete: %s", render.LossText(lost)))
	}
	if unreadable > 0 {
		warn(fmt.Errorf("%s had memory that could not be read", human.Count(unreadable, "event")))
	}
	return err
}

type lossCounter struct {
	binder.Sink
	total      *binder.Loss
	unreadable *int
}

func (c lossCounter) WriteEvent(e *binder.Event) error {
	if e.Kind == binder.KindLoss {
		c.total.Events += e.Loss.Events
		c.total.Calls += e.Loss.Calls
		c.total.Replies += e.Loss.Replies
	}
	if e.Unreadable() {
		*c.unreadable++
	}
	return c.Sink.WriteEvent(e)
}

// textOrJSON interprets --format.
func textOrJSON(format string) (isJSON bool, err error) {
	if format != "text" && format != "json" {
		return false, fmt.Errorf("unknown --format %q; use text or json", format)
	}
	return format == "json", nil
}

// whyNothing explains an empty output.
func (r *reading) whyNothing() string {
	if r.filter.Empty() {
		return `the capture holds no calls; "decode --commands" shows its other events`
	}
	return "no call matches " + r.filter.String()
}
