//go:build linux

package render_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/bindertrace/bindertrace/internal/lab"
)

// What the manual shows as the output of decode, stats and export is what they print.
func TestManualShowsRealOutput(t *testing.T) {
	program := lab.BuildGo(t, lab.Arch(runtime.GOARCH), "./cmd/bindertrace")
	for _, page := range []string{"decode", "stats", "troubleshooting", "wireshark"} {
		text, err := os.ReadFile(filepath.Join(lab.Root(t), "docs", page+".md"))
		sessions := regexp.MustCompile("(?s)```console\n\\$ bindertrace ([^\n]*)\n(.*?)```").FindAllStringSubmatch(string(text), -1)
		if err != nil || len(sessions) == 0 {
			t.Fatalf("%s.md shows no output: %v", page, err)
		}
		for _, session := range sessions {
			cmd := exec.Command("sh", "-c", `"$0" `+session[1], program)
			cmd.Dir = lab.Root(t)
			got, err := cmd.CombinedOutput()
			if diff := cmp.Diff(session[2], string(got)); err != nil || diff != "" {
				t.Errorf("%s.md, %s: %v (-shown +printed):\n%s", page, session[1], err, diff)
			}
		}
	}
}
