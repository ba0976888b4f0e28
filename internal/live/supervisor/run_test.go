//go:build linux && (amd64 || arm64)

package supervisor

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/internal/testing/qemu"
)

var (
	stormRuns = flag.Int("runs", 10, "how many times to run the workload with random kills")
	android   = flag.String("android", "", "folder with Android's servicemanager, binderLibTest and binderDriverInterfaceTest")
)

// testDir is a folder of programs that an ordinary user can run and write to.
type testDir struct {
	dir string
	// uid is who they run as.
	uid int
}

func newTestDir(t testing.TB, programs map[string]string) *testDir {
	t.Helper()
	dir, err := os.MkdirTemp("", "run")
	if err == nil {
		t.Cleanup(func() { os.RemoveAll(dir) })
		err = os.Chmod(dir, 0o777)
	}
	programs["bindertrace"] = qemu.BuildGo(t, hostArch, "./cmd/bindertrace")
	for name, built := range programs {
		content, readErr := os.ReadFile(built)
		err = errors.Join(err, readErr, os.WriteFile(filepath.Join(dir, name), content, 0o755))
	}
	if err != nil {
		t.Fatal(err)
	}
	return &testDir{dir, ordinaryUID()}
}

func (b *testDir) copy(t testing.TB, folder, name string) {
	if err := os.CopyFS(filepath.Join(b.dir, name), os.DirFS(folder)); err != nil {
		t.Fatal(err)
	}
}

const hostArch = qemu.Arch(runtime.GOARCH)

// command is a shell line, as an ordinary user. Waiting for it fails if a
// process that has its output outlives it.
func (b *testDir) command(t testing.TB, line string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", line)
	cmd.Dir, cmd.WaitDelay, cmd.SysProcAttr = b.dir, 5*time.Second, &syscall.SysProcAttr{Setsid: true}
	cmd.Env = append(os.Environ(), "PATH="+b.dir+":"+os.Getenv("PATH"))
	if os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(b.uid), Gid: uint32(b.uid)}
	}
	return cmd
}

// expect runs a line, and wants its status and each of some parts of its output.
func (b *testDir) expect(t testing.TB, line string, status int, parts ...string) string {
	t.Helper()
	cmd := b.command(t, line)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || errors.Is(err, exec.ErrWaitDelay) {
		t.Fatalf("%s: %v, want status %d:\n%s", line, err, status, output)
	}
	for _, part := range parts {
		if !strings.Contains(string(output), part) {
			t.Errorf("%s: no %q in:\n%s", line, part, output)
		}
	}
	return string(output)
}

func TestRun(t *testing.T) {
	qemu.Require(t)
	b := newTestDir(t, map[string]string{
		"story":    qemu.BuildGo(t, hostArch, "./internal/testing/workload/cmd/story"),
		"load":     qemu.BuildGo(t, hostArch, "./internal/testing/workload/cmd/load"),
		"raw":      qemu.BuildC(t, hostArch, "testdata/programs/raw.c"),
		"syscalls": qemu.BuildC(t, hostArch, "internal/live/supervisor/testdata/syscalls.c"),
		"lights":   qemu.BuildC(t, hostArch, "internal/live/supervisor/testdata/lights.c"),
		"doomed":   qemu.BuildC(t, hostArch, "internal/live/supervisor/testdata/doomed.c"),
		"storm":    qemu.BuildC(t, hostArch, "internal/live/supervisor/testdata/storm.c"),
	})
	t.Run("as on the kernel", b.testAgainstKernel)
	t.Run("on an older kernel", b.testOnOlderKernel)
	t.Run("passes through", b.testPassThrough)
	t.Run("storm of signals", b.testSignalStorm)
	t.Run("device", b.testDevice)
	t.Run("without a namespace", b.testWithoutNamespace)
	t.Run("any user", b.testAnyUser)
	t.Run("signals", b.testSignals)
	t.Run("faults", b.testFaults)
	t.Run("refusals", b.testRefusals)
	t.Run("killed sender", b.testKilledSender)
	t.Run("random kills", b.testRandomKills)
	t.Run("recording of random kills", b.testRecordedKills)
}

func (b *testDir) checkSyscalls(t *testing.T, who, got string) {
	t.Helper()
	want, err := os.ReadFile("testdata/syscalls.txt")
	if difference := cmp.Diff(string(want), got); err != nil || difference != "" {
		t.Errorf("%s: %v\n%s", who, err, difference)
	}
}

func (b *testDir) testAgainstKernel(t *testing.T) {
	guest := qemu.Guest{Kernel: qemu.Linux612, CPUs: 1, Files: map[string]string{}, Script: guestUser() + `
chmod 666 /dev/*binder
bindertrace capture -q -w /out/story.pcapng -- su user -c story; sleep 1
bindertrace capture -q -w /out/raw.pcapng -- su user -c raw; sleep 1` + recordLights() + `
su user -c syscalls > /out/syscalls.txt`}
	if hostArch == qemu.ARM64 {
		guest.Kernel = qemu.Linux612ARM64
	}
	for _, name := range []string{"bindertrace", "story", "raw", "syscalls", "lights"} {
		guest.Files["/bin/"+name] = filepath.Join(b.dir, name)
	}
	result := qemu.Run(t, guest)
	read := func(name string) []byte {
		content, err := os.ReadFile(result.Path(name))
		if err != nil {
			t.Fatal(err)
		}
		return content
	}
	for _, name := range []string{"story", "raw", "aidl", "hidl"} {
		if err := os.WriteFile(filepath.Join(b.dir, name+"-kernel.pcapng"), read(name+".pcapng"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	t.Run("stand-ins", b.testStandIns)
	for _, name := range []string{"story", "raw"} {
		b.expect(t, fmt.Sprintf("bindertrace run -w %s.pcapng -- %[1]s", name), 0)
		b.expect(t, fmt.Sprintf("bindertrace diff %s-kernel.pcapng %[1]s.pcapng", name), 0)
		b.expect(t, fmt.Sprintf("bindertrace replay --strict %s.pcapng", name), 0, "of the emulator")
	}
	b.expect(t, "bindertrace diff story-kernel.pcapng raw.pcapng", 1)
	b.checkSyscalls(t, "the kernel", string(read("syscalls.txt")))
	b.checkSyscalls(t, "run", b.expect(t, "bindertrace run -- syscalls", 0))
}

// Linux 6.1 lacks some of what we use where it is there, and its guest has what
// this machine may not: a 32-bit ABI.
func (b *testDir) testOnOlderKernel(t *testing.T) {
	if hostArch != qemu.AMD64 {
		t.Skip("the programs are built for this machine")
	}
	result := qemu.Run(t, qemu.Guest{Kernel: qemu.Linux61, NoDriver: true, CPUs: 1, Script: guestUser() + `
su user -c 'bindertrace run -- test -c /dev/binder' 2> /out/warning.txt
mkdir /dev/pts; mount -t devpts devpts /dev/pts
su user -c 'bindertrace run -- syscalls' > /out/64.txt
su user -c 'bindertrace run -- syscalls32' > /out/32.txt`,
		Files: map[string]string{
			"/bin/bindertrace": filepath.Join(b.dir, "bindertrace"), "/bin/syscalls": filepath.Join(b.dir, "syscalls"),
			"/bin/syscalls32": qemu.BuildC(t, hostArch, "internal/live/supervisor/testdata/syscalls.c", "-m32"),
		},
	})
	if warning, _ := os.ReadFile(result.Path("warning.txt")); !strings.Contains(string(warning), "no pseudo-terminal") {
		t.Errorf("with no /dev/pts: %q", warning)
	}
	for _, name := range []string{"64.txt", "32.txt"} {
		got, _ := os.ReadFile(result.Path(name))
		b.checkSyscalls(t, name, string(got))
	}
}

// ordinaryUID is who the programs run as.
func ordinaryUID() int {
	if os.Geteuid() == 0 {
		return 1234
	}
	return os.Geteuid()
}

func guestUser() string {
	return fmt.Sprintf("mkdir -p /etc; echo user:x:%d:%[1]d::/:/bin/sh >> /etc/passwd; chmod 777 /tmp\n", ordinaryUID())
}

func (b *testDir) testPassThrough(t *testing.T) {
	b.expect(t, "bindertrace run -- sh -c 'exit 7'", 7)
	b.expect(t, "bindertrace run -- sh -c 'kill -9 $$'", 137)
	b.expect(t, "echo in | bindertrace run sh -c 'cat; echo third >&3; echo error >&2' 3>&1", 0, "in\nthird\nerror\n")
	b.expect(t, "bindertrace run -- sh -c 'test -c /dev/binder && cat /dev/binderfs/features/freeze_notification'", 0, "1\n")
	b.expect(t, "bindertrace run --kernel 6.1 -- cat /dev/binderfs/features/freeze_notification", 1, "No such file")
	b.expect(t, "bindertrace run --servicemanager 9 -- story -android 9 -external-manager", 0)
	// Each of these would keep the output open.
	b.expect(t, `bindertrace run -- sh -c 'sleep 999 & setsid sh -c "trap \"\" TERM; sleep 999 & wait" & exec 5</dev/binder; sleep 999 &'`, 0)

	b.expect(t, "bindertrace run", 2, "name a command")
	b.expect(t, "echo old > kept; bindertrace run -w kept -- no-such-program", 2, "cannot run no-such-program")
	b.expect(t, "cat kept", 0, "old")
	b.expect(t, "bindertrace run --servicemanager 3 -- true", 2, "--servicemanager")
	b.expect(t, "bindertrace run -w /no/such/folder/a -- echo ran", 2, "no such file")
	b.expect(t, "bindertrace run -w /dev/full -- raw", 2, "no space")
}

func (b *testDir) testSignals(t *testing.T) {
	// Under nohup or in the background these are ignored, which children inherit unless we handle them.
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	for sent, want := range map[syscall.Signal]int{syscall.SIGTERM: 5, syscall.SIGINT: 6, syscall.SIGHUP: 129} {
		cmd := b.command(t, `exec bindertrace run --servicemanager 15 -- sh -c 'trap "exit 5" TERM; trap "exit 6" INT; echo ready; sleep 999 & wait'`)
		output, _ := cmd.StdoutPipe()
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		_, _ = bufio.NewReader(output).ReadString('\n')
		_ = cmd.Process.Signal(sent)
		if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != want {
			t.Errorf("after %v: %v, want status %d", sent, cmd.ProcessState, want)
		}
	}
}

func (b *testDir) testFaults(t *testing.T) {
	// The story fails when a call does, so its capture is what tells.
	calls := func(flags string) (statuses []string, slowest time.Duration) {
		b.expect(t, "bindertrace run -w fault.pcapng "+flags+" -- sh -c 'story || true'", 0, "bindertrace: --")
		for line := range strings.Lines(b.expect(t, "bindertrace decode --format json --service activity fault.pcapng", 0)) {
			var call struct {
				Status  string
				Latency time.Duration `json:"latency_ns"`
			}
			if err := json.Unmarshal([]byte(line), &call); err != nil {
				t.Fatalf("%s: decode printed %q: %v", flags, line, err)
			}
			statuses, slowest = append(statuses, call.Status), max(slowest, call.Latency)
		}
		return statuses, slowest
	}
	for flags, want := range map[string][]string{
		"--fail service=activity,nth=2":                             {"exception", "failed"},
		"--kill to=system_server,interface=IActivityManager,nth=2":  {"exception", "dead"},
		"--delay 1ms,service=activity --fail method=1,to=system_*":  {"failed", "failed"},
		"--delay 400ms,service=activity,method=1":                   {"exception", "ok"},
		"--fail service=activity,nth=3 --kill service=no.such.name": {"exception", "ok"},
	} {
		got, slowest := calls(flags)
		if !cmp.Equal(got, want) || strings.Contains(flags, "400ms") && slowest < 400*time.Millisecond {
			t.Errorf("%s: got %q, the slowest taking %v; want %q", flags, got, slowest, want)
		}
	}
	b.expect(t, "bindertrace run --fail method=absent -- true", 0, "did nothing: 0 calls matched")
	b.expect(t, "bindertrace run --delay method=1 -- true", 2, "say how long")
}

// deny makes a system call fail for the calling thread and its children, as a
// container's profile would.
func deny(number uint32) error {
	filter, err := assemble([]bpf.Instruction{
		loadField(numberField), skipUnless(number, 1), bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)}, allow,
	})
	if err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	defer runtime.KeepAlive(&program)
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return nil
}

func (b *testDir) testRefusals(t *testing.T) {
	b.expect(t, "bindertrace run -- bindertrace run -- true", 2, "can have only one")
	for number, want := range map[uint32]string{
		unix.SYS_SECCOMP:           "seccomp=unconfined",
		unix.SYS_PROCESS_VM_READV:  "memory was refused",
		unix.SYS_PROCESS_VM_WRITEV: "ptrace_scope",
		unix.SYS_PIDFD_GETFD:       "descriptors was refused",
	} {
		t.Run(want, func(t *testing.T) {
			runtime.LockOSThread() // The thread ends with the subtest.
			if err := deny(number); err != nil {
				t.Fatal(err)
			}
			if output := b.expect(t, "bindertrace run -- echo it ran", 2, want); strings.Contains(output, "it ran") {
				t.Error(output)
			}
		})
	}
}

// A call that was bound to fail must not be recorded as one to a dead server.
func (b *testDir) testKilledSender(t *testing.T) {
	b.expect(t, "bindertrace run -w doomed.pcapng --delay 1h,method=1 -- doomed && bindertrace decode doomed.pcapng", 0, "FAILED: ")
}

// The supervisor is the shell's parent. It has to get back to at most as many descriptors
// and mappings as it began with, and itself fails if the driver keeps anything.
const stormScript = `
held() { set -- /proc/$PPID/fd/*; echo $# $(grep -c memfd /proc/$PPID/maps); }
atMost() { [ $1 -le $3 ] && [ $2 -le $4 ]; }
settled() { for try in $(seq 300); do atMost $(held) $1 && return; sleep 0.1; done; ls -l /proc/$PPID/fd; exit 9; }
sleep 0.2; before=$(held)
load -seed $0 -clients 4 -calls 300 -kills 4 -freezes 1 || exit
settled "$before"`

func (b *testDir) testRandomKills(t *testing.T) {
	// From a user namespace the script could not look into the supervisor.
	flags := "--no-namespace"
	if os.Geteuid() == 0 {
		b, flags = &testDir{b.dir, 0}, ""
	}
	for seed := 1; seed <= *stormRuns; seed++ {
		b.expect(t, fmt.Sprintf("bindertrace run %s -- sh -c '%s' %d", flags, stormScript, seed), 0)
	}
}

// Servers are killed at every point of their ioctls, and take their memory with them.
func (b *testDir) testRecordedKills(t *testing.T) {
	for seed := 1; seed <= *stormRuns; seed++ {
		b.expect(t, fmt.Sprintf("bindertrace run -w kills.pcapng -- load -seed %d -clients 4 -calls 300 -kills 24 -freezes 1", seed), 0)
		if report := b.expect(t, "bindertrace replay --strict kills.pcapng", 0); strings.Contains(report, "warning") {
			t.Errorf("seed %d: %s", seed, report)
		}
	}
}

// TestAndroidSuites needs programs that are built outside the checkout.
func TestAndroidSuites(t *testing.T) {
	if *android == "" {
		t.Skip("name a folder of Android's programs with -android")
	}
	programs, guestFiles := map[string]string{}, map[string]string{}
	for _, name := range []string{"servicemanager", "binderLibTest", "binderDriverInterfaceTest"} {
		programs[name] = filepath.Join(*android, name)
		guestFiles["/bin/"+name] = programs[name]
	}
	b := newTestDir(t, programs)
	// binderLibTest runs its own argv[0].
	const suites, manager = `binderDriverInterfaceTest; $(which binderLibTest); true`, "servicemanager >/dev/null 2>&1 & sleep 5; "
	passes := func(output string) (names []string) {
		for line := range strings.Lines(output) {
			if _, rest, passed := strings.Cut(line, "[       OK ] "); passed {
				names = append(names, strings.Fields(rest)[0])
			}
		}
		return names
	}
	want := passes(qemu.Run(t, qemu.Guest{Kernel: qemu.Linux612, Files: guestFiles, BootArgs: "security=selinux", Script: "set +e; " + manager + suites}).Output)
	t.Logf("%d tests pass on Linux 6.12", len(want))
	for _, line := range []string{"bindertrace run -- sh -c '" + manager + suites + "'", "bindertrace run --servicemanager 15 -- sh -c '" + suites + "'"} {
		if difference := cmp.Diff(want, passes(b.expect(t, line, 0))); difference != "" || len(want) == 0 {
			t.Errorf("%s:\n%s", line, difference)
		}
	}
}
