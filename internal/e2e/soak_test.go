package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/bindertrace/bindertrace/internal/lab"
)

var (
	boots = flag.Int("boots", 0, "boots of the replay soak, which takes the kernels and pool sizes in turn")
	keep  = flag.String("keep", "", "`folder` in which to keep the soak's captures")
)

// TestSoak is "make soak".
func TestSoak(t *testing.T) {
	if *boots == 0 {
		t.Skip(`takes a minute a boot: run "make soak"`)
	}
	files := guestFiles(t)
	for boot := range *boots {
		kernel, threads := lab.Kernels()[boot%2], []int{4, 1}[boot/2%2]
		name := fmt.Sprintf("boot-%02d-linux-%s-threads-%d", boot+1, kernel.Name, threads)
		t.Run(name, func(t *testing.T) {
			script := fmt.Sprintf("record load load -clients 6 -threads %d -calls 20000 -kills 10 -freezes 20 -seed %d", threads, boot+1)
			capture := lab.Run(t, lab.Guest{Kernel: kernel, Files: files, Script: record + script}).Path("load.pcapng")
			keepCapture(t, capture, name)
			assertVerified(t, capture, 40_000)
		})
	}
}

func TestLateStartSoak(t *testing.T) {
	if *boots == 0 {
		t.Skip(`run "make soak"`)
	}
	const script = `
load -clients 6 -threads 4 -calls 1000000 -kills 150 -freezes 500 &
sleep 5
bindertrace capture -q -w /out/late.pcapng --count 10000`
	files := guestFiles(t)
	for _, kernel := range lab.Kernels() {
		for _, debugfs := range []string{"on", "off"} {
			name := fmt.Sprintf("late-linux-%s-debugfs-%s", kernel.Name, debugfs)
			t.Run(name, func(t *testing.T) {
				capture := lab.Run(t, lab.Guest{Kernel: kernel, Files: files, Script: script, BootArgs: "debugfs=" + debugfs}).Path("late.pcapng")
				keepCapture(t, capture, name)
				checkLateStart(t, capture, map[string]float64{"on": 95, "off": 50}[debugfs])
			})
		}
	}
}

func keepCapture(t *testing.T, capture, name string) {
	if *keep != "" {
		if err := os.WriteFile(filepath.Join(*keep, name+".pcapng"), readFile(t, capture), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}
