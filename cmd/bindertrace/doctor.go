package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bindertrace/bindertrace/capture"
)

func init() { register(newDoctorCommand) }

func newDoctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check whether this machine can be traced, and say what to do if not",
		Long: `Check privilege, the driver, its devices, BTF and lockdown, and try each back
end. The exit status is 0 if a capture can start, and 2 if not.`,
		Example: "  sudo bindertrace doctor",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			for _, f := range capture.Diagnose() {
				fmt.Fprintf(cmd.OutOrStdout(), "%-4v  %-16s  %s\n", f.Verdict, f.Subject, f.Fact)
				for line := range strings.Lines(f.Advice) {
					fmt.Fprintf(cmd.OutOrStdout(), "%24s%s\n", "", strings.TrimSpace(line))
				}
				if f.Verdict == capture.Blocking {
					err = exitTrouble
				}
			}
			return err
		},
	}
}
