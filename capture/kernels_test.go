package capture_test

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/capture"
	"github.com/bindertrace/bindertrace/internal/testing/qemu"
)

var (
	rounds = flag.Int("rounds", 0, "boot every kernel, and those that preempt probes this many times with one and with two processors")
	starts = flag.Int("starts", 0, "start each back end without BTF this many times on each kernel, shared among its paging modes")
)

// backendsOf lists the back ends that a kernel allows.
func backendsOf(k qemu.Kernel) []capture.Backend {
	// The driver that stands in for Android's is a module without BTF.
	if k.Name == qemu.Linux510.Name || k.Name == qemu.Rust.Name || k.Name == qemu.Android61.Name {
		return allBackends[1:]
	}
	return allBackends
}

// The oldest and the newest kernel are part of every run.

func TestOldestKernel(t *testing.T) {
	boot(t, qemu.Guest{Kernel: qemu.Linux510, CPUs: 1}, under(backendsOf(qemu.Linux510), ledgered...))
}

func TestNewestKernel(t *testing.T) {
	boot(t, qemu.Guest{Kernel: qemu.Newest.WithFiveLevelPaging(), CPUs: 1}, under(allBackends, ledgered...), under(automatic, skippedProbes))
}

// TestEveryKernel is "make test-kernels".
func TestEveryKernel(t *testing.T) {
	if *rounds == 0 {
		t.Skip(`run "make test-kernels"`)
	}
	for _, k := range []qemu.Kernel{qemu.Linux510, qemu.Linux61, qemu.Linux612, qemu.Android61} {
		t.Run(k.Name, func(t *testing.T) {
			boot(t, qemu.Guest{Kernel: k}, under(backendsOf(k), ledgered...))
		})
	}
	for round := range *rounds {
		for _, k := range []qemu.Kernel{qemu.Newest, qemu.Rust} {
			for cpus := 1; cpus <= 2; cpus++ {
				t.Run(fmt.Sprintf("%s/cpus-%d/round-%d", k.Name, cpus, round+1), func(t *testing.T) {
					boot(t, qemu.Guest{Kernel: k, CPUs: cpus, Script: fmt.Sprintf("export SEED=%d", round+1)}, under(backendsOf(k), ledgered...))
				})
			}
		}
	}
}

// TestKernelDetails has what TestEveryKernel need not repeat.
func TestKernelDetails(t *testing.T) {
	if *rounds == 0 {
		t.Skip(`run "make test-kernels"`)
	}
	t.Run("newest", func(t *testing.T) {
		boot(t, qemu.Guest{Kernel: qemu.Newest, CPUs: 1},
			under(allBackends, hardCases, midStream), under(hookBackends, kernelFilters), under(automatic, hiddenBTF))
	})
	t.Run("rust", func(t *testing.T) {
		boot(t, qemu.Guest{Kernel: qemu.Rust, CPUs: 1},
			under(backendsOf(qemu.Rust), waydroid, midStream, childMaps), under(automatic, kernelFilters, backendsAgree))
	})
	t.Run("floods", func(t *testing.T) {
		boot(t, qemu.Guest{Kernel: qemu.Linux612, DiskMiB: 400, MemoryMiB: 2048}, under(automatic, heavyFloods...))
	})
	// This kernel skips kprobes and perf's tracepoints without counting.
	t.Run("6.1", func(t *testing.T) {
		boot(t, qemu.Guest{Kernel: qemu.Linux61, CPUs: 1, BootArgs: "preempt=full"}, under([]capture.Backend{capture.BackendNoBTF}, uncountedSkips))
	})
}

// TestStarts is "make test-starts".
func TestStarts(t *testing.T) {
	if *starts == 0 {
		t.Skip(`run "make test-starts"`)
	}
	t.Setenv("SCENARIO_SECONDS", "3000")
	for _, k := range []qemu.Kernel{qemu.Rust, qemu.Linux510, qemu.Newest, qemu.Linux61, qemu.Linux612} {
		modes := []qemu.Kernel{k, k.WithFiveLevelPaging()}
		if k.Name == qemu.Linux510.Name {
			modes = modes[:1] // Debian builds it without five-level paging.
		}
		for _, k := range modes {
			t.Run(k.Name, func(t *testing.T) {
				count := *starts / len(modes)
				script := fmt.Sprintf("export STARTS=%d\n[ $(grep -c la57 /proc/cpuinfo) = %d ]", count, strings.Count(k.CPU, "la57"))
				boot(t, qemu.Guest{Kernel: k, CPUs: 1, Script: script}, under(allBackends[1:], manyStarts(count)))
			})
		}
	}
}

// Each start inherits another number of descriptors, and every tenth is given the kernel's BTF.
func manyStarts(count int) scenario {
	return scenario{"starts", `
set +x
export QUIET=1
serve /dev/binder serve 1
for i in $(seq $STARTS); do
	(
		for fd in $(seq 3 $((2 + i * 7 % 71))); do [ $(((fd + i) % 5)) = 0 ] || eval "exec $fd</dev/null"; done
		[ $((i % 10)) != 0 ] || [ ! -e /sys/kernel/btf/vmlinux ] || backend="$backend --btf /sys/kernel/btf/vmlinux"
		exec bindertrace capture -q $backend --no-names --ring-size 1M -w $out/$i -- traffic /dev/binder one-call
	)
done`, func(t *testing.T, o *outcome) {
		for i := 1; i <= count; i++ {
			path := o.path(fmt.Sprint(i))
			calls, info := readCalls(t, path), readRecording(t, path).info
			if len(calls) != 1 || calls[0].From.Name != "traffic" || calls[0].From.UID != 0 || calls[0].To.Name != "server" || calls[0].Device != "binder" ||
				strings.Contains(fmt.Sprint(info.Blind), "namespace") {
				t.Errorf("start %d has %d calls, or a wrong one; blind: %q", i, len(calls), info.Blind)
			}
		}
	}}
}

const busyMapScript = `
export QUIET=1
serve /dev/binder serve 1
start capture --no-names
traffic - busy-map & busy=$!
# It has to be preempted inside the map's system call, which takes some tries.
for try in $(seq 20); do
	traffic /dev/binder flood 1 20 256
	if bindertrace stats $out/capture 2>&1 | grep -q incomplete; then break; fi
done
kill $busy
# A skip is placed only to within a second. These calls are well after the last.
sleep 2
traffic /dev/binder flood 1 20 256
stop
for reader in decode "decode --commands" stats "export --format perfetto -w /tmp/trace" replay "diff $out/capture"; do
	bindertrace $reader $out/capture 2>>$out/warnings >/dev/null || echo "$reader: $?" >>$out/statuses
done`

var skippedProbes = scenario{"skipped probes", busyMapScript, func(t *testing.T, o *outcome) {
	checkSkips(t, o, binder.LossProbeSkipped, "the kernel skipped a probe", "pause other eBPF tools")
}}

var uncountedSkips = scenario{"uncounted skips", busyMapScript, func(t *testing.T, o *outcome) {
	checkSkips(t, o, binder.LossInferred, "cannot have followed each other", "no other eBPF tool")
}}

func checkSkips(t *testing.T, o *outcome, cause binder.LossCause, why, remedy string) {
	r := readRecording(t, o.path("capture"))
	if t.Logf("lost %v", r.lost()); r.lost()[cause] == 0 {
		t.Errorf("the file has no loss with the cause %v", cause)
	}
	for _, e := range r.ofKind(binder.KindLoss) {
		if e.Loss.Since < r.info.Started || e.Loss.Since > e.Time {
			t.Errorf("a loss at %d is since %d, and the capture began at %d", e.Time, e.Loss.Since, r.info.Started)
		}
	}
	o.expect(t, "capture.log", why, remedy)
	// diff reads the file twice.
	if warnings := readText(t, o.path("warnings")); strings.Count(warnings, why) < 7 {
		t.Errorf("the six readers said:\n%s", warnings)
	}
	// The gaps must not look like a driver's fault.
	checkReplays(t, o.path("capture"))
}

// Waydroid's container has a binderfs device of another name bind-mounted as /dev/binder.
var waydroid = scenario{"Waydroid's layout", `
cat >/tmp/container <<END
mkdir -p /mnt/dev; mount -t tmpfs tmpfs /mnt/dev
touch /mnt/dev/binder /mnt/dev/null
mount --bind /dev/binderfs/anbox-binder /mnt/dev/binder
mount --bind /dev/null /mnt/dev/null
mount --move /mnt/dev /dev
exec load -clients 2 -threads 1 -calls 1000000 -deaths=false -floods=false -callbacks=false -binders=false -fds=false
END
unshare -pfm --mount-proc sh -e /tmp/container &
state=$(ls /dev/binderfs/binder_logs/state)
until [ $(grep -c 'outgoing transaction' $state) -ge 2 ]; do
	kill -CONT $(pidof load-server) 2>/dev/null || true
	sleep 0.5
	kill -STOP $(pidof load-server) 2>/dev/null || true
	sleep 0.5
done
bindertrace capture $backend -w $out/capture --duration 3s 2>$out/capture.log
bindertrace stats --findings $out/capture >$out/findings`, func(t *testing.T, o *outcome) {
	r := readRecording(t, o.path("capture"))
	if devices := r.ofKind(binder.KindDevice); len(devices) != 1 || devices[0].DeviceInfo.Name != "anbox-binder" {
		t.Errorf("%d devices, want anbox-binder alone", len(devices))
	}
	if states, mappings := len(r.ofKind(binder.KindState)), r.where(func(e *binder.Event) bool { return e.Kind == binder.KindMmap && e.Prior }); states != 4 || len(mappings) != 4 {
		t.Errorf("%d states and %d mappings of four processes; blind: %q", states, len(mappings), r.info.Blind)
	}
	calls := readCalls(t, o.path("capture"))
	for _, c := range calls {
		if !c.Prior || c.Service != "load" || c.To.Name != "load-server" {
			t.Errorf("a call to %q in %v, earlier: %v", c.Service, c.To, c.Prior)
		}
	}
	if len(calls) != 2 {
		t.Errorf("%d calls, want one from each client", len(calls))
	}
	o.expect(t, "findings", "HANG", "load-client", "culprit: load-server")
	checkReplays(t, o.path("capture"))
}}
