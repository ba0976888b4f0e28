package main

import (
	"errors"
	"os"
	"os/exec"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/bindertrace/bindertrace/capture"
	"github.com/bindertrace/bindertrace/internal/recorder"
)

func init() { register(newCaptureCommand) }

func newCaptureCommand() *cobra.Command {
	var (
		path     string
		options  capture.Options
		ringSize = recorder.Size(capture.DefaultRingSize)
		snaplen  recorder.Size
		session  = recorder.Session{Log: os.Stderr}
	)
	cmd := &cobra.Command{
		Use:     "capture [-w FILE] [flags] [-- COMMAND...]",
		Short:   "Record the Binder traffic of this machine",
		Example: `  sudo bindertrace capture -w run.pcapng -- ./my-test`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if path == "" {
				return usageError(cmd, errors.New("name a file with -w"))
			}
			if len(args) > 0 {
				session.Command = exec.Command(args[0], args[1:]...)
				session.Command.Stdin, session.Command.Stdout, session.Command.Stderr = os.Stdin, os.Stdout, os.Stderr
				if path == "-" {
					session.Command.Stdout = os.Stderr
				}
			}
			options.RingSize, options.Snaplen = int(ringSize), int(snaplen)
			session.Status = len(args) == 0 && !session.Quiet && term.IsTerminal(int(os.Stderr.Fd()))
			session.Start = func(idle func() error) (recorder.Source, error) {
				options.Idle = idle
				return capture.Start(options)
			}
			session.Open = func() (recorder.Output, error) { return recorder.CreateFile(path) }
			return session.Run()
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&path, "write", "w", "", "write pcapng to `FILE`")
	flags.DurationVar(&session.Duration, "duration", 0, "stop after this long, such as 30s")
	flags.BoolVarP(&session.Quiet, "quiet", "q", false, "report nothing but losses and errors")
	flags.Var(&snaplen, "snaplen", "keep only this much of each parcel and buffer (default all)")
	flags.BoolVar(&options.Private, "private", false, "keep the payloads that their senders marked TF_CLEAR_BUF")
	flags.Var(&ringSize, "ring-size", "memory for events that have yet to be written")
	flags.BoolVar(&options.NoNames, "no-names", false, "do not ask servicemanagers for the services that they already have")
	flags.StringVar((*string)(&options.Backend), "backend", "", "`name` of the back end: btf, no-btf or syscall (default the first that works)")
	flags.StringVar(&options.BTF, "btf", "", "take struct layouts from this BTF `file` instead of measuring them")
	return cmd
}
