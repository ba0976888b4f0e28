package capture_test

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/capture"
	"github.com/bindertrace/bindertrace/internal/lab"
)

// scenario is a piece of a guest's script, and the test of what it leaves.
type scenario struct {
	name string
	// script has a folder of its own in $out, and the flag for its back end in $backend.
	script string
	check  func(*testing.T, *outcome)
}

type run struct {
	scenario
	backend capture.Backend
}

type outcome struct {
	run
	*lab.Guest
	folder string
}

func (o *outcome) path(name string) string { return o.folder + "/" + name }

func under(backends []capture.Backend, scenarios ...scenario) (runs []run) {
	for _, backend := range backends {
		for _, s := range scenarios {
			runs = append(runs, run{s, backend})
		}
	}
	return runs
}

var (
	allBackends = []capture.Backend{capture.BackendBTF, capture.BackendNoBTF, capture.BackendSyscall}
	automatic   = []capture.Backend{capture.BackendAuto}
)

const prelude = `
mkdir -p /data/system /system
echo 'org.example.gallery 10123 0 /data/user/0/org.example.gallery default:targetSdkVersion=34 none' >/data/system/packages.list
# start runs a capture in the background until it is live; stop ends it.
start() {
	bindertrace capture $backend "$@" 2>$out/log &
	tracer=$!
	until grep -q capturing $out/log; do sleep 0.1; kill -0 $tracer; done
}
stop() { sleep 0.3; kill -${1:-TERM} $tracer; wait $tracer; }
serve() { server=$(traffic "$@" 2>&1 >>$out/ledger); }
`

// runner keeps a script that fails or hangs from taking the later ones with it.
const runner = `
for i in $(seq 0 %d); do
	mkdir /out/$i
	setsid timeout -s KILL %s sh -ex /scenarios/$i >>/out/$i/output 2>&1 &
	wait $! && echo 0 >/out/$i/status || { echo $? >/out/$i/status; ps >>/out/$i/output; }
	kill -9 -$! 2>/dev/null || true
done
`

func programs(t testing.TB, arch lab.Arch) map[string]string {
	files := map[string]string{
		"/bin/bindertrace": lab.BuildGo(t, arch, "./cmd/bindertrace"),
		"/bin/story":       lab.BuildGo(t, arch, "./internal/story/cmd/story"),
		"/bin/load":        lab.BuildGo(t, arch, "./internal/story/cmd/load"),
		"/bin/traffic":     lab.BuildC(t, arch, trafficSource),
	}
	if arch == lab.AMD64 {
		files["/bin/traffic32"] = lab.BuildC(t, arch, trafficSource, "-m32")
	}
	return files
}

const trafficSource = "capture/testdata/traffic/traffic.c"

// boot runs many scenarios in one guest, as a boot costs more than most of them.
func boot(t *testing.T, guest lab.Guest, runs ...[]run) {
	all := slices.Concat(runs...)
	if guest.Files == nil {
		guest.Files = programs(t, guest.Kernel.Arch)
	}
	scripts := t.TempDir()
	guest.Files["/scenarios"] = scripts
	for i, r := range all {
		script := fmt.Sprintf("out=/out/%d backend=--backend=%s\n%s\n%s\n", i, r.backend, prelude, r.script)
		if err := os.WriteFile(filepath.Join(scripts, fmt.Sprint(i)), []byte(script), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	guest.Script += fmt.Sprintf(runner, len(all)-1, cmp.Or(os.Getenv("SCENARIO_SECONDS"), "400"))
	result := lab.Run(t, guest)
	for i, r := range all {
		t.Run(strings.TrimSuffix(r.name+"/"+string(r.backend), "/"), func(t *testing.T) {
			o := &outcome{r, &guest, result.Path(fmt.Sprint(i))}
			defer func() {
				if t.Failed() {
					output := readText(t, o.path("output"))
					log, _ := os.ReadFile(o.path("log"))
					t.Logf("the end of its output:\n%s\nthe tracer's:\n%s", output[max(len(output)-1500, 0):], log)
				}
			}()
			if status := readText(t, o.path("status")); status != "0\n" {
				t.Fatalf("the script exited with status %s", status)
			}
			r.check(t, o)
		})
	}
}

// One processor suffices where nothing races, and keeps clear of a QEMU fault in
// patching the code that another is running.
func TestEveryBackendOnLinux612(t *testing.T) {
	guest := lab.Guest{Kernel: lab.Linux612, CPUs: 1, BootArgs: "security=selinux", Devices: "binder,anbox-binder"}
	boot(t, guest, under(allBackends, hardCases, midStream))
}

func TestEveryBackendOnARM64(t *testing.T) {
	boot(t, lab.Guest{Kernel: lab.Linux612ARM64, CPUs: 1, Devices: "binder,anbox-binder"}, under(allBackends, hardCases), under(automatic, midStream))
}

func TestLinux61(t *testing.T) {
	boot(t, lab.Guest{Kernel: lab.Linux61, CPUs: 1, Devices: "binder,anbox-binder"}, under(automatic, hardCases, midStream))
}

var hardCases = scenario{"hard cases", `
echo 4194304 >/proc/sys/kernel/pid_max
case $(cat /proc/cmdline) in *selinux*) label=label; esac
start --private -w $out/capture
exec >>$out/ledger
serve /dev/anbox-binder serve 2 $label
traffic /dev/anbox-binder sizes objects cold-pages cold-commands unreadable batches secrets failures
traffic /dev/anbox-binder brief-lives
traffic /dev/anbox-binder renames
[ ! -e /bin/traffic32 ] || traffic32 /dev/anbox-binder objects cold-pages batches
unshare -pf traffic /dev/anbox-binder linger
# A node that appears during the capture, under another name.
mknod /dev/alias c $(printf '%d %d' $(stat -Lc '0x%t 0x%T' /dev/anbox-binder))
[ ! -e /proc/sys/kernel/ns_last_pid ] || echo 4194302 >/proc/sys/kernel/ns_last_pid
traffic /dev/alias one-call
stop
rm /dev/alias`, checkHardCases}

func checkHardCases(t *testing.T, o *outcome) {
	r, ledger := readRecording(t, o.path("capture")), readText(t, o.path("ledger"))
	r.checkLedger(t, ledger)
	r.checkContract(t)
	if o.backend != capture.BackendAuto && r.info.Backend != string(o.backend) {
		t.Errorf("the file names the back end %q", r.info.Backend)
	}
	if labelled := strings.Contains(ledger, "label 'kernel'"); labelled != strings.Contains(o.BootArgs, "selinux") {
		t.Errorf("labels in the ledger: %v", labelled)
	}
	if devices := r.ofKind(binder.KindDevice); len(devices) != 1 || devices[0].DeviceInfo.Name != "anbox-binder" {
		t.Errorf("%d devices, want anbox-binder alone", len(devices))
	}
	_, has32Bit := o.Files["/bin/traffic32"]
	for what, match := range map[string]func(*binder.Process) bool{
		"named by prctl": func(p *binder.Process) bool { return p.Name == "renamed" },
		"named by zygote": func(p *binder.Process) bool {
			return *p == binder.Process{Name: "org.example.gallery:sync", UID: 10123, Package: "org.example.gallery"}
		},
		"in a namespace": func(p *binder.Process) bool { return p.Namespace != 0 && p.LocalPID == 1 },
		"with 32 bits":   func(p *binder.Process) bool { return !has32Bit || p.Compat && p.Name == "traffic32" },
	} {
		if len(r.processes(match)) == 0 {
			t.Errorf("no process %s", what)
		}
	}
	if unnamed := r.processes(func(p *binder.Process) bool { return p.Name == "" }); len(unnamed) > 0 {
		t.Errorf("process %d has no name", unnamed[0].PID)
	}
	for what, test := range map[string]struct {
		want  int
		match func(*binder.Event) bool
	}{
		"sends by the highest thread id": {1, func(e *binder.Event) bool { return e.Kind == binder.KindSend && e.TID == 4194303 }},
		"sends by the app's uid":         {1, func(e *binder.Event) bool { return e.Kind == binder.KindSend && e.UID == 10123 }},
		"unreadable payloads":            {1, func(e *binder.Event) bool { return e.Transaction.Omitted&binder.OmittedUnreadable != 0 }},
		"incomplete ioctls":              {0, func(e *binder.Event) bool { return e.Incomplete }},
		"non-blocking ioctls":            {1, func(e *binder.Event) bool { return e.Kind == binder.KindEnter && e.NonBlocking }},
		"second mappings":                {1, func(e *binder.Event) bool { return e.Kind == binder.KindMmap && e.Errno == binder.EBUSY }},
		"writable mappings":              {1, func(e *binder.Event) bool { return e.Errno == binder.EPERM && e.Mapping.Writable }},
		"reconstructed events":           {0, func(e *binder.Event) bool { return e.Prior }},
	} {
		if got := len(r.where(test.match)); got != test.want {
			t.Errorf("%d %s, want %d", got, what, test.want)
		}
	}
	checkLifetimes(t, r)
	if r.info.Backend != string(capture.BackendSyscall) {
		checkMarks(t, r)
	}
}

// checkLifetimes expects every open but the first, the server's, to have ended.
func checkLifetimes(t *testing.T, r *recording) {
	for _, open := range r.ofKind(binder.KindOpen)[1:] {
		var life []binder.Kind
		for _, e := range r.where(func(e *binder.Event) bool { return e.Open == open.Open && e.Kind < binder.KindEnter && e.Errno == 0 }) {
			life = append(life, e.Kind)
		}
		// A child's exit flushes the descriptors that it inherited.
		if !slices.Contains(life, binder.KindFlush) {
			t.Errorf("open %d was never flushed", open.Open)
		}
		life = slices.DeleteFunc(life, func(k binder.Kind) bool { return k == binder.KindFlush })
		if want := []binder.Kind{binder.KindOpen, binder.KindMmap, binder.KindUnmap, binder.KindRelease}; !slices.Equal(life, want) {
			t.Errorf("open %d had %v, want %v", open.Open, life, want)
		}
	}
}

func checkMarks(t *testing.T, r *recording) {
	// One call fails after its buffer has been allocated: the unreadable one.
	buffers := 1 + len(r.where(func(e *binder.Event) bool { return e.Kind == binder.KindExit && e.Transaction.ID != 0 }))
	writes := len(r.where(func(e *binder.Event) bool { return e.Kind == binder.KindEnter && len(e.Stream) > 0 }))
	for point, want := range map[binder.Point]int{binder.PointAllocated: buffers, binder.PointFreed: buffers, binder.PointWritten: writes} {
		if got := r.marks(point); got != want || !slices.Contains(r.info.Points, point) {
			t.Errorf("%d marks of point %d, want %d; the file lists %v", got, point, want, r.info.Points)
		}
	}
	if begun, ended := r.marks(binder.PointDeferredBegin), r.marks(binder.PointDeferredEnd); begun == 0 || ended < begun {
		t.Errorf("deferred work began %d times and ended %d times", begun, ended)
	}
}

var midStream = scenario{"mid-stream", `
export THREADS=200
exec >>$out/ledger
serve /dev/anbox-binder serve $THREADS
bindertrace servicemanager 2>$out/manager &
until grep -q serving $out/manager; do sleep 0.1; kill -0 $!; done
start -w $out/capture
: >$out/ledger
traffic /dev/anbox-binder crowd
stop`, checkMidStream}

func checkMidStream(t *testing.T, o *outcome) {
	r, ledger := readRecording(t, o.path("capture")), readText(t, o.path("ledger"))
	r.checkContract(t)
	traffic := map[binder.PID]bool{}
	for _, e := range r.processes(func(p *binder.Process) bool { return p.Name == "server" || p.Name == "traffic" || p.Tracer }) {
		traffic[e.PID] = true
	}
	own := &recording{events: r.where(func(e *binder.Event) bool { return traffic[e.PID] })}
	own.checkLedger(t, ledger)

	head := &recording{events: r.events[:slices.IndexFunc(r.events, func(e *binder.Event) bool { return e.Kind == binder.KindOpen && !e.Prior })]}
	server := head.processes(func(p *binder.Process) bool { return p.Name == "server" })[0].PID
	for kind, want := range map[binder.Kind]int{binder.KindOpen: 1, binder.KindMmap: 1, binder.KindState: 1, binder.KindEnter: 200} {
		if got := len(head.where(func(e *binder.Event) bool { return e.Kind == kind && e.PID == server && e.Prior })); got != want {
			t.Errorf("the stream opens with %d of the server's %v events, want %d", got, kind, want)
		}
	}
	if services := head.ofKind(binder.KindService); len(services) != 1 || services[0].Name != "manager" || services[0].Node == 0 {
		t.Errorf("%d earlier services, want the manager's own name; blind: %q", len(services), r.info.Blind)
	}
	// Equal calls have different replies, so a wrong pairing shows.
	calls := readCalls(t, o.path("capture"))
	if len(calls) != 200 {
		t.Errorf("%d calls, want 200 and none of the tracer's", len(calls))
	}
	for _, c := range calls {
		want := fmt.Sprintf("%d %d got %x code 0 size 4 data %x ", c.From.PID, c.From.TID, uint32(binder.BRReply), hashOf(c.Reply.Data))
		if !strings.Contains(ledger, want) || c.To.Name != "server" {
			t.Fatalf("call %d to %v has a reply that its thread did not get", c.ID, c.To)
		}
	}
}
