package conformance

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bindertrace/bindertrace/internal/driver"
	"github.com/bindertrace/bindertrace/internal/testing/qemu"
	"github.com/bindertrace/bindertrace/replay"
)

// witnesses let a program see the bugs that the scenarios show only in the state
// file, beside a guessed input, or by the order in which threads wake. Each begins
// with a as the manager, and b as its client.
var witnesses = map[string]string{
	"unchanged state is sent again": `
		b1 BC_TRANSACTION flags=oneway binder(ptr=1); read
		a1 read
		a1 BC_REQUEST_FREEZE_NOTIFICATION handle=1 cookie=1; read
		a2 BINDER_FREEZE pid=b
		a1 BC_FREEZE_NOTIFICATION_DONE cookie=1; read`,
	"work is not passed on": `
		b1 BC_TRANSACTION flags=oneway binder(ptr=1); read
		a1 read
		a1 BC_REQUEST_DEATH_NOTIFICATION handle=1 cookie=1
		a2 BINDER_VERSION
		a1 wait
		a2 wait size=16
		b1 kill`,
	"closing an array lets the read block": `
		b1 BC_TRANSACTION_SG flags=oneway buffer(size=16) fd-array(parent=0,fds=3+4); read
		a1 read
		a1 BC_FREE_BUFFER buffer=0; read`,
	"a signal does not wake": `
		a1 wait
		a1 interrupt
		a1 read
		b1 BINDER_VERSION`,
	"user count leaves out the owner's": `
		b1 BC_TRANSACTION flags=oneway binder(ptr=1); read
		a1 read
		a1 BINDER_GET_NODE_INFO_FOR_REF handle=1`,
	"weak work is stolen": `
		b1 BC_TRANSACTION flags=oneway binder(ptr=1)
		b2 BC_TRANSACTION flags=oneway weak-binder(ptr=1); read`,
	"a parent may be patched twice": `
		b1 BC_TRANSACTION_SG flags=oneway buffer(size=16) buffer(parent=0,offset=0) fd-array(parent=0,offset=0); read
		a1 read`,
	"a failed reply overwrites an error": `
		b1 BC_TRANSACTION; BC_TRANSACTION handle=9 flags=oneway
		a1 read
		a1 BC_REPLY size=100000; read
		b1 BINDER_GET_EXTENDED_ERROR`,
	"an exit leaves its calls counted": `
		b1 BC_TRANSACTION
		a2 read
		a2 BINDER_THREAD_EXIT
		b1 BINDER_FREEZE pid=a enable=1`,
	"oldest waiter first": `
		a2 BINDER_VERSION
		a1 wait
		a2 wait
		b1 interrupt
		b1 BC_TRANSACTION flags=oneway; read`,
	"refs go before nodes": `
		b1 BC_TRANSACTION binder(ptr=1)
		a1 read
		a1 BC_REQUEST_DEATH_NOTIFICATION handle=1 cookie=1; BC_REPLY binder(ptr=2); read
		a1 BC_INCREFS_DONE ptr=2; BC_ACQUIRE_DONE ptr=2
		b1 kill
		a1 wait`,
	"a failed write keeps read_consumed": `
		a1 word value=1; read consumed=8`,
	"an update ignores the sender": `
		c1 open
		b2 BINDER_FREEZE pid=a enable=1
		b1 BC_TRANSACTION flags=oneway; BC_TRANSACTION flags=oneway|update size=8; read
		c1 BC_TRANSACTION flags=oneway|update size=16; read
		b2 BINDER_FREEZE pid=a
		a1 read
		a1 BC_FREE_BUFFER buffer=0; read`,
}

func witness(name string) *Script {
	s := &Script{Name: name, Steps: []string{"a1 open", "a1 mmap", "a1 BINDER_SET_CONTEXT_MGR_EXT flags=accepts-fds", "a1 BINDER_VERSION", "b1 open", "b1 mmap"}}
	for step := range strings.Lines(strings.TrimSpace(witnesses[name])) {
		s.Steps = append(s.Steps, strings.TrimSpace(step))
	}
	return s
}

// churns returns generated scripts that leave the allocator many equal holes.
func churns() (scripts []*Script) {
	for seed := uint64(0); len(scripts) < 4; seed++ {
		if s := Generate(seed, driver.Linux612, scriptSteps); slices.Equal(s.Steps[:len(churnStart)], churnStart) {
			scripts = append(scripts, s)
		}
	}
	return scripts
}

// TestMutantsUnderRun has "run" record the scripts with each bug in its driver, and
// the unchanged replay find it.
func TestMutantsUnderRun(t *testing.T) {
	if !*runMutants {
		t.Skip(`run "make mutants"`)
	}
	agent, scripts := qemu.BuildC(t, qemu.AMD64, AgentSource), append(scriptsToReplay(t, driver.Linux612, 0), churns()...)
	t.Run("no bug", func(t *testing.T) {
		if found := firstDivergence(t, buildCommand(t), agent, scripts); found != "" {
			t.Error(found)
		}
	})
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			scripts := scripts
			if witnesses[m.name] != "" {
				scripts = []*Script{witness(m.name)}
			}
			if found := firstDivergence(t, buildCommand(t, "-overlay", m.overlay(t)), agent, scripts); found == "" {
				t.Error("survived")
			} else {
				t.Log("caught in", found)
			}
		})
	}
}

func buildCommand(t *testing.T, flags ...string) string {
	command := filepath.Join(t.TempDir(), "bindertrace")
	build := append(append([]string{"build", "-ldflags=-s -w", "-o", command}, flags...), "../../../cmd/bindertrace")
	if output, err := exec.Command("go", build...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return command
}

// firstDivergence runs one script after another on a build of the command.
func firstDivergence(t *testing.T, command, agent string, scripts []*Script) string {
	capture := filepath.Join(t.TempDir(), "run.pcapng")
	for _, s := range scripts {
		runScript(t, command, agent, s, capture)
		switch r, err := replay.VerifyFile(capture); {
		case r == nil || r.Ioctls == 0:
			t.Fatalf("%s recorded nothing: %v", s.Name, err)
		case r.Diverged():
			return fmt.Sprintf("%s: %v", s.Name, &r.Divergences[0])
		}
	}
	return ""
}

// runScript records one script. The agent's results are not looked at.
func runScript(t *testing.T, command, agent string, s *Script, capture string) {
	p, err := s.compile()
	if err != nil {
		t.Fatal(err)
	}
	var input []byte
	for _, o := range p.ops {
		// The written scripts leave a lost wake-up the time to show.
		if (o.verb == verbEnd || o.verb == verbInterrupt) && !strings.HasPrefix(s.Name, "seed") {
			o.a = 1
		}
		input = o.appendTo(input)
	}
	_ = os.Remove(capture)
	// A bug may hang the agent.
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	// A heap at a random place can lie where the agent has its fixed mappings.
	run := exec.CommandContext(ctx, command, "run", "-w", capture, "--", "setarch", "-R", agent, "paced")
	run.Stdin, run.WaitDelay = bytes.NewReader(input), 5*time.Second
	run.Cancel = func() error { return run.Process.Signal(os.Interrupt) }
	var complaints bytes.Buffer
	run.Stderr = &complaints
	if err := run.Run(); err != nil {
		t.Logf("%s: %v: %s", s.Name, err, complaints.String())
	}
}
