package input_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"cmp"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/input"
	"github.com/bindertrace/bindertrace/internal/output/render"
	"github.com/bindertrace/bindertrace/internal/output/stats"
	pt "github.com/bindertrace/bindertrace/internal/testing/perfettotest"
	"github.com/bindertrace/bindertrace/internal/testing/qemu"
)

// decoded is all that a file yields.
type decoded struct {
	calls  []*decode.Call
	report *stats.Report
	err    error
}

type sinks []binder.Sink

func (all sinks) WriteEvent(e *binder.Event) error {
	for _, sink := range all {
		if err := sink.WriteEvent(e); err != nil {
			return err
		}
	}
	return nil
}

func readPath(path string, prepare ...func(*input.Input)) (d decoded) {
	in, err := input.Open(path)
	if err != nil {
		return decoded{report: new(stats.Report), err: err}
	}
	defer in.Close()
	for _, f := range prepare {
		f(in)
	}
	decoder := decode.NewDecoder(decode.Options{}, func(c *decode.Call) error { d.calls = append(d.calls, c.Clone()); return nil })
	collector := stats.New(stats.Options{})
	err = cmp.Or(in.Copy(sinks{decoder, collector}), decoder.Close())
	d.report, d.err = collector.Close(), err
	return d
}

func read[T string | []byte](t testing.TB, content T, prepare ...func(*input.Input)) decoded {
	path := filepath.Join(t.TempDir(), "given")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return readPath(path, prepare...)
}

var idAndTime = regexp.MustCompile(`^ *\d+ +\S+  `)

// lines gives each call as decode prints it, less its id and time.
func (d decoded) lines() (lines []string) {
	for _, c := range d.calls {
		lines = append(lines, strings.TrimSpace(idAndTime.ReplaceAllString(string((&render.Text{}).AppendCall(nil, c)), "")))
	}
	return lines
}

// check wants one call for each text, whose line has the parts that "…" separates.
func (d decoded) check(t *testing.T, name string, want ...string) {
	t.Helper()
	has := func(line, parts string) bool {
		return regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(parts), "…", ".*")).MatchString(line)
	}
	if got := d.lines(); d.err != nil || !slices.EqualFunc(got, want, has) {
		t.Errorf("%s: got %v\n%s\nwant\n%s", name, d.err, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func (d decoded) findings() (all []string) {
	for _, f := range d.report.Findings {
		all = append(all, fmt.Sprint(f.Kind, " ", f.Culprit))
	}
	return all
}

func TestThePixelTrace(t *testing.T) {
	d := readPath(qemu.Shared(t, "traces/api32_startup_warm.perfetto-trace"))
	var sizes []uint64
	var sum uint64
	served, methods := map[string]int{}, map[string]int{}
	var slowest, locked *decode.Call
	latency := func(c *decode.Call) time.Duration { l, _ := c.Latency(); return l }
	for _, c := range d.calls {
		sizes, sum = append(sizes, c.Request.Size), sum+c.Request.Size
		served[fmt.Sprint(filepath.Base(c.To.Name), " ", c.To.PID)]++
		methods[c.Label()]++
		if slowest == nil || latency(c) > latency(slowest) {
			slowest = c
		}
		if c.Lock != nil && (locked == nil || c.Lock.Duration > locked.Lock.Duration) {
			locked = c
		}
	}
	slices.Sort(sizes)
	r := d.report
	got := fmt.Sprintln(d.err, r.Calls, r.Oneway, r.Latency.Count, len(r.Findings), r.Lost.Events, "|", sum, sizes[len(sizes)/2], slices.Max(sizes), "|",
		served["system_server 1858"], served["surfaceflinger 513"], served["com.android.systemui 2348"], served["cameraserver 1197"], "|",
		slowest.From, slowest.To.TID, slowest.Method, slowest.Request.Size, latency(slowest).Nanoseconds(), "|",
		methods["IComposerClient.executeCommands_2_2"], "|", render.LockText(locked))
	if want := "<nil> 932 498 433 0 0 | 428092 120 7120 | 301 117 89 73 | cmd[7795] 11237 SHELL_COMMAND_TRANSACTION 564 160288493 | 14 | " +
		"thread 11234 waited 7.8ms for a monitor that binder:1858_20 held in ActivityStarter.execute\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestSharedText(t *testing.T) {
	for name, want := range map[string][]string{
		"text/ftrace.txt":       {"app[100] → …[200]  #9  UNANSWERED"},
		"text/dmesg.txt":        {"DEAD: EINVAL: it has no live target", "[200] is out of space for oneway calls"},
		"text/logcat.txt":       {"FAILED: EPERM…avc"},
		"text/service-call.txt": {`SecurityException "no"`},
	} {
		readPath(qemu.Shared(t, "cases/"+name)).check(t, name, want...)
	}
	for name, want := range map[string][]string{
		"text/state.txt":                  {"waited 21.6s for [368] thread 370…3 of its threads", "[379] has waited 20s for [377] thread 377"},
		"kernels/android14-6.1-state.txt": nil,
		"kernels/rust-state.txt":          {"[92] has waited 7s for [85] thread 85, which is inside #1", "[65] has waited 5.6s for [59], whose pool (3 threads) takes no call"},
		"kernels/rust-hung.pcapng.zst":    {"hang[92] has waited 13.3s for hang[85] thread 85, which is inside #1", "hold[65] has waited 11.9s for hold[59], whose pool (3 threads)"},
	} {
		d := readPath(qemu.Shared(t, "cases/"+name))
		if d.err != nil || !slices.EqualFunc(d.report.Findings, want, func(f stats.Finding, parts string) bool {
			before, after, _ := strings.Cut(parts, "…")
			return f.Kind == stats.Hang && strings.Contains(f.Cause, before) && strings.Contains(f.Cause, after)
		}) {
			t.Errorf("%s: %v, %+v", name, d.err, d.report.Findings)
		}
	}
}

// ftrace is one call and its reply, with each line's prefix left to the test.
func ftrace(prefix func(comm string, tid, pid int, at string) string, sizes bool) string {
	var b strings.Builder
	line := func(comm string, tid, pid int, at, event string) {
		if sizes || !strings.Contains(event, "alloc_buf") {
			fmt.Fprintf(&b, "%s %s\n", prefix(comm, tid, pid, at), event)
		}
	}
	line("my app-x", 100, 100, "5.000100", "binder_transaction: transaction=7 dest_node=3 dest_proc=200 dest_thread=0 reply=0 flags=0x10 code=0x9")
	line("my app-x", 100, 100, "5.000110", "binder_transaction_alloc_buf: transaction=7 data_size=80 offsets_size=0")
	line("binder:200_1", 201, 200, "5.000200", "binder_transaction_received: transaction=7")
	line("binder:200_1", 201, 200, "5.000300", "tracing_mark_write: B|200|AIDL::cpp::IFoo::bar::cppServer")
	line("binder:200_1", 201, 200, "5.000400", "tracing_mark_write: E|200")
	line("binder:200_1", 201, 200, "5.000500", "binder_transaction: transaction=8 dest_node=0 dest_proc=100 dest_thread=100 reply=1 flags=0x0 code=0x0")
	line("binder:200_1", 201, 200, "5.000510", "binder_transaction_alloc_buf: transaction=8 data_size=4 offsets_size=0 extra_buffers_size=0")
	line("my app-x", 100, 100, "5.001100", "binder_transaction_received: transaction=8")
	return b.String()
}

func modern(comm string, tid, pid int, at string) string {
	return fmt.Sprintf("%16s-%-7d (%7d) [001] d..1. %12s:", comm, tid, pid, at)
}

const fooBar = "app-x[100] → …[200]  IFoo.bar <80 B> → <4 B>  replied 1ms"

func TestFtraceFormats(t *testing.T) {
	for name, prefix := range map[string]func(string, int, int, string) string{
		"6.x with tgid": modern,
		"3.18": func(c string, tid, _ int, at string) string {
			return fmt.Sprintf("%16s-%-5d [000] ...1 %12s:", c, tid, at)
		},
		"unknown tgid": func(c string, tid, _ int, at string) string {
			return fmt.Sprintf("%16s-%-5d (-----) [000] .... %s:", c, tid, at)
		},
		"no irq-info": func(c string, tid, _ int, at string) string { return fmt.Sprintf("%16s-%-5d [000] %s:", c, tid, at) },
		"trace-cmd": func(c string, tid, _ int, at string) string {
			return fmt.Sprintf("%16s-%-5d [003] %s000:      ", c, tid, at)
		},
	} {
		read(t, ftrace(prefix, true)).check(t, name, fooBar)
		d := read(t, ftrace(prefix, false))
		if d.check(t, name+" without sizes", "[200]  IFoo.bar  replied 1ms"); bytes.Contains(render.AppendCallJSON(nil, d.calls[0], false), []byte(`size":`)) {
			t.Errorf("%s: the JSON has a size that the trace lacks", name)
		}
	}
}

func pack(w io.WriteCloser, out *bytes.Buffer, content string) string {
	_, _ = io.WriteString(w, content)
	_ = w.Close()
	return out.String()
}

func zipped(members ...string) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for pair := range slices.Chunk(members, 2) {
		member, _ := w.Create(pair[0])
		_, _ = io.WriteString(member, pair[1])
	}
	_ = w.Close()
	return out.String()
}

func tarred(content string) string {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	_ = w.WriteHeader(&tar.Header{Name: "logs/given", Size: int64(len(content)), Mode: 0o644})
	return pack(w, &out, content)
}

func gzipped(content string) string {
	var out bytes.Buffer
	return pack(gzip.NewWriter(&out), &out, content)
}

func crlf(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }

const banner = "* daemon not running; starting now at tcp:5037\n* daemon started successfully\n"

// anyFile are the things that happen to a file of any format, and textFile to text alone.
var anyFile = map[string]func(string) string{
	"zip": func(s string) string {
		return zipped("version.txt", "2.0", "photo.png", "\x89PNG\x00\x00\x01\x02", "a/given", s)
	},
	"tar.gz": func(s string) string { return gzipped(tarred(s)) },
	"CRLF":   crlf,
	"banner": func(s string) string { return banner + s },
}

var textFile = map[string]func(string) string{
	"UTF-16": func(s string) string {
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf(s))
		return wide
	},
	"CR":          func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
	"hard spaces": func(s string) string { return strings.ReplaceAll(s, " ", "\u00a0") },
	"colours":     func(s string) string { return strings.ReplaceAll("\x1b[32m"+s, ": ", "\x1b[0m: \x1b[31m") },
	"logcat's prefixes": func(s string) string {
		return regexp.MustCompile(`(?m)^(.)`).ReplaceAllString(s, "12-24 10:00:00.123  900  900 I dumpstate: $1")
	},
	"cut at the start": func(s string) string { return "er: the end of some line\n" + s },
}

func perfettoCall(cpu int, at time.Duration, id, code int, slice string) []byte {
	serving := pt.Receive(at+100e3, 201, id)
	if slice != "" {
		serving = slices.Concat(serving, pt.Begin(at+200e3, 200, 201, slice), pt.End(at+300e3, 200, 201))
	}
	// The server's CPU comes first in the file, as it may in a real one.
	return slices.Concat(
		pt.Bundle(cpu+1, serving, pt.Send(at+400e3, 201, pt.Transaction{ID: id + 1, ToPID: 100, ToTID: 100, Size: 4, Reply: true})),
		pt.Bundle(cpu, pt.Send(at, 100, pt.Transaction{ID: id, Node: 3, ToPID: 200, Code: code, Flags: 0x10, Size: 80}), pt.Receive(at+1e6, 100, id+1)))
}

// perfettoTrace has its names at its end, as most do.
var perfettoTrace = string(slices.Concat(perfettoCall(0, time.Second, 7, 9, "AIDL::java::IFoo::bar::server"),
	pt.Process(100, 10100, "my app-x", nil), pt.Process(200, 1000, "server", map[int]string{201: "binder:200_1"}), pt.Package("com.my.app", 10100)))

const (
	hungState = `binder state:
proc 200
context binder
  thread 201: l 01 need_return 0 tr 0
    incoming transaction 7: 0000000000000000 from 100:100 to 200:201 code 9 flags 10 pri 0:120 r1 elapsed 9000ms node 3 size 80:0 offset 0
  node 3: u0000000000001000 c0000000000002000 pri 0:139 hs 1 hw 1 ls 1 lw 0 is 1 iw 1 tr 1 proc 100
  buffer 7: 0 size 80:0:0 active
proc 100
context binder
  thread 100: l 10 need_return 0 tr 0
    outgoing transaction 7: 0000000000000000 from 100:100 to 200:201 code 9 flags 10 pri 0:120 r1 elapsed 9000ms node 3 size 80:0 offset 0
`
	fullDmesg   = "[ 12.5] binder: 100:101 transaction async to 200:0 failed 44/29201/-28, size 7888-0 line 3348\n"
	serviceCall = "Result: Parcel(\n  0x00000000: ffffffff 00000002 006f006e 00000000 '........n.o.....'\n  0x00000010: 00000000                            '....            ')\n"
)

func TestFilesAsPeopleSendThem(t *testing.T) {
	for content, want := range map[string]string{
		perfettoTrace: fooBar, ftrace(modern, true): fooBar, hungState: "[100] → [200]  #9(begun 9s earlier)",
		fullDmesg: "[200] is out of space for oneway calls", serviceCall: `SecurityException "no"`,
	} {
		read(t, content).check(t, "plain", want)
		for name, change := range anyFile {
			read(t, change(content)).check(t, name, want)
		}
		for name, change := range textFile {
			if content != perfettoTrace {
				read(t, change(content)).check(t, name, want)
			}
		}
	}
	text := "# tracer: nop\n" + ftrace(modern, true)
	var out bytes.Buffer
	atrace := "capturing trace... done\nTRACE:\n" + pack(zlib.NewWriter(&out), &out, text)
	for name, content := range map[string]string{
		"atrace -z": atrace, "atrace -z through a terminal": crlf(atrace), "compressed packets": string(pt.Deflated([]byte(perfettoTrace))),
		"systrace":      "<!DOCTYPE html>\n<script>var a = [1];</script>\n<script class=\"trace-data\" type=\"application/text\">\n" + text + "</script>\n",
		"old systrace":  "<html>\n<script>\nvar linuxPerfData = \"\\\n" + strings.ReplaceAll(text, "\n", "\\n\\\n") + "\";\n</script>",
		"cut mid-trace": "\x07\x03\x01 end of a packet" + perfettoTrace,
	} {
		read(t, content).check(t, name, fooBar)
	}
}

// TestACutGivesNothingFalse cuts a trace at every byte. What is left may lack facts, but has no wrong one.
func TestACutGivesNothingFalse(t *testing.T) {
	for _, content := range []string{perfettoTrace, ftrace(modern, true)} {
		// A file of one line is taken to be whole, since people paste such.
		for at := strings.IndexByte(content, '\n') + 1; at < len(content); at++ {
			for _, c := range read(t, content[:at]).calls {
				if c.Request.Seen && (c.Code != 9 || c.To.PID != 200 || c.Has(decode.FactSize) && c.Request.Size != 80) || c.Cause != nil {
					t.Fatalf("cut at %d: %+v", at, c)
				}
			}
		}
	}
	if d := read(t, perfettoTrace[:len(perfettoTrace)-3]); len(d.calls) != 1 || d.err == nil || !strings.Contains(d.err.Error(), "cut short") {
		t.Errorf("got %d calls, %v", len(d.calls), d.err)
	}
}

func TestNamesWithNoPayload(t *testing.T) {
	const manager = "AIDL::cpp::IServiceManager::listServices::cppServer"
	d := read(t, slices.Concat(pt.Process(100, 10100, "app", nil), pt.Package("com.my.app", 10100),
		perfettoCall(0, 1e9, 10, 4, manager), perfettoCall(0, 2e9, 20, 4, ""), perfettoCall(0, 3e9, 30, 3, ""), perfettoCall(0, 4e9, 40, 99, "")))
	// Only the releases that have listServices at 4 agree with the slice, and all of those have addService at 3.
	d.check(t, "", "IServiceManager.listServices", "IServiceManager.listServices", "IServiceManager.addService", "IServiceManager.#99")
	if from := d.calls[0].From; from.UID != 10100 || from.Package != "com.my.app" {
		t.Errorf("the caller is %#v", from)
	}
}

func TestALongTraceHasTheNamesAtItsEnd(t *testing.T) {
	call := pt.Bundle(0, pt.Send(time.Second, 10, pt.Transaction{ID: 1, Node: 2, ToPID: 20, Code: 1, Flags: 1}))
	filler := pt.Bundle(0, bytes.Repeat(pt.End(2*time.Second, 30, 30), 1000))
	d := read(t, slices.Concat(call, bytes.Repeat(filler, 300), pt.Process(20, 1000, "late", nil)))
	if d.err != nil || len(d.calls) != 1 || d.calls[0].To.Name != "late" {
		t.Errorf("got %q, %v", d.lines(), d.err)
	}
}

func TestLostEventsAreLossesAndNoHang(t *testing.T) {
	taken := pt.Bundle(0, pt.Send(1e9, 100, pt.Transaction{ID: 7, Node: 3, ToPID: 200, Code: 9}), pt.Receive(2e9, 201, 7))
	names, text := pt.Process(100, 0, "app", nil), strings.SplitAfter(ftrace(modern, true), "\n")
	later := strings.Replace(text[3], "5.000300", "15.00030", 1)
	for _, c := range []struct{ whole, lossy string }{
		{string(slices.Concat(names, taken, pt.Bundle(0, pt.End(9e9, 1, 1)))), string(slices.Concat(names, taken, pt.Bundle(0, pt.Lost, pt.End(9e9, 1, 1))))},
		{text[0] + text[1] + text[2] + later, text[0] + text[1] + text[2] + "CPU:1 [LOST 12 EVENTS]\n" + later},
	} {
		if got := read(t, c.whole).findings(); len(got) != 1 || !strings.HasPrefix(got[0], "hang") {
			t.Errorf("with nothing lost, the findings are %q", got)
		}
		if d := read(t, c.lossy); d.report.Lost.Events == 0 || len(d.report.Lost.Causes) != 1 || len(d.report.Findings) > 0 {
			t.Errorf("with a loss: %+v, %q", d.report.Lost, d.findings())
		}
	}
}

func TestBugReport(t *testing.T) {
	report := "== dumpstate: 2026-12-24 10:00:00\n------ SYSTEM LOG (logcat -v threadtime) ------\n" +
		"12-24 09:59:58.000 10100   100   101 E IPCThreadState: Binder transaction failure: 44/29201/-28\n" +
		"------ KERNEL LOG (dmesg) ------\n" + fullDmesg +
		"------ BINDER STATS (/dev/binderfs/binder_logs/stats) ------\nbinder stats:\nproc 200\ncontext binder\n  threads: 1\n" +
		"------ BINDER TRANSACTIONS ------\n" + strings.Replace(hungState, "state", "transactions", 1) +
		"------ BINDER STATE (/dev/binderfs/binder_logs/state) ------\n" + hungState +
		"------ PROCESSES AND THREADS (ps -A -T -Z -O pri,nice) ------\n" +
		"LABEL USER PID TID PPID VSZ RSS WCHAN ADDR S PRI NI CMD\nu:r:app:s0 u0_a100 100 100 1 9 9 binder_wait 0 S 19 0 com.my.app\n" +
		"------ VM TRACES JUST NOW ------\n----- pid 200 at 2026-12-24 10:00:01 -----\nCmd line: system_server\n"
	d := read(t, zipped("bugreport-x.txt", report, "FS/data/anr/anr_old", strings.ReplaceAll(hungState, "200", "300")))
	d.check(t, "", "com.my.app[100] → system_server[200]…out of space for oneway calls", "com.my.app[100] → system_server[200]  #9(begun 9s earlier)")
	if got := d.findings(); !slices.Equal(got, []string{"hang system_server[200]"}) || d.calls[1].From.UID != 10100 {
		t.Errorf("got %q from %#v", got, d.calls[1].From)
	}
}

func TestFailureLines(t *testing.T) {
	for lines, want := range map[string]string{
		"<6>[ 9.1] binder: 100:101 transaction failed 29189, size 0-0":                                                                                      "[100] → ?…DEAD: the receiver has died",
		"[ 9.1] binder: 100:101 transaction failed 29189/-22, size 0-0 line 3001":                                                                           "DEAD: EINVAL: it has no live target",
		"binder: 100:101 got transaction to invalid handle\nbinder: 100:101 transaction failed 29201/-22, size 4-0 line 1":                                  "FAILED: EINVAL: the driver says: got transaction to invalid handle",
		"binder: 200:201 transaction reply to 100:101 failed 9/29201/-28, code 0 size 2000000-0 line 1":                                                     "[100] → [200]…the reply failed: ENOSPC: 1.9 MiB is probably more than [100] has",
		"rust_binder: 100:101 transaction call to 200:0 failed EPERM, code 7 size 16-8":                                                                     "[100] → [200]  #7 <16 B>  FAILED: EPERM",
		"rust_binder: 100:101 transaction async to 200:0 failed Error(28), code 2 size 88-0":                                                                "[200] is out of space for oneway calls",
		"rust_binder: 10:10 release transaction 2844 in, still active":                                                                                      "? → ?…DEAD: the receiver exited while it served the call",
		"binder: 100:101 transaction call to 200:0 failed 9/29202/0, size 4-0 line 1":                                                                       "FROZEN: [200] is frozen",
		"E/JavaBinder( 100): !!! FAILED BINDER TRANSACTION !!!  (parcel size = 1100000)":                                                                    "[100] → ?…is probably more than the receiver has",
		"12-24 10:00:00.1  100  101 E libbinder.IPCThreadState: Binder transaction failure. id: 9, cmd: BR_DEAD_REPLY (29189), error: -3 (No such process)": "DEAD: ESRCH",
		"5: call  from 100:101 to 0:0 context hwbinder node 0 handle 0 size 0:0 ret 29189/-22 l=3160":                                                       "DEAD: there is no context manager",
	} {
		read(t, lines+"\n").check(t, lines, want)
	}
}

// What a phone that is well writes to its logs.
func TestHealthyLogsRaiseNothing(t *testing.T) {
	d := read(t, `[ 1.0] binder: 500:500 ioctl 40046210 7fd3e2c8a4 returned -22
[ 2.0] binder: 900:950 ioctl 400c620e 7fd3e2c8a4 returned -11
[ 9.0] binder: 900:950 ioctl 400c620e 7fd3e2c8a4 returned -11
[ 30.0] binder: 900:950 ioctl 400c620e 7fd3e2c8a4 returned -11
[ 31.0] binder: release 700:701 transaction 55 out, still active
[ 31.1] binder: send failed reply for transaction 55, target dead
12-24 10:00:00.1  900  950 E IPCThreadState: binder thread pool (4 threads) starved for 130 ms
12-24 10:00:00.2  600  600 I ServiceManager: Waiting for service 'package_native' on '/dev/binder'...
`)
	if got := d.findings(); d.err != nil || len(got) > 0 {
		t.Errorf("got %v, %q", d.err, got)
	}
}

func TestLoneParcels(t *testing.T) {
	asListing := func(in *input.Input) { in.DescribeParcels("IServiceManager", "listServices") }
	for _, content := range []string{
		"Result: Parcel(\n  0x00000000: 00000000 00000001 00000002 00690068 '............h.i.'\n  0x00000010: 00000000 '....')\n",
		"00 00 00 00 01 00 00 00 02 00 00 00 68 00 69 00 00 00 00 00\n",
		"00000000: 0000 0000 0100 0000 0200 0000 6800 6900  ............h.i.\n00000010: 0000 0000  ....\n",
	} {
		read(t, content).check(t, content, `~"hi"`)
		read(t, content, asListing).check(t, content, `IServiceManager.listServices → ["hi"]`)
	}
	read(t, "Result: Parcel(Error: 0xffffffffffffffb6 \"Not a data message\")\n").check(t, "a status", "UNKNOWN_TRANSACTION")
}

func TestReplayIsToldWhyItCannotRun(t *testing.T) {
	for _, content := range []string{perfettoTrace, ftrace(modern, true), hungState, fullDmesg} {
		path := filepath.Join(t.TempDir(), "given")
		_ = os.WriteFile(path, []byte(content), 0o600)
		in, err := input.Open(path)
		if err == nil {
			err = binder.Copy(sinks{}, input.NeedIoctls(in))
			in.Close()
		}
		if err == nil || errors.Is(err, io.EOF) || !strings.Contains(err.Error(), "a replay needs every ioctl") {
			t.Errorf("got %v", err)
		}
	}
}

func fuzz(f *testing.F, seeds ...string) {
	for _, seed := range seeds {
		f.Add([]byte(seed))
	}
	path := filepath.Join(f.TempDir(), "given")
	f.Fuzz(func(t *testing.T, content []byte) {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		d := readPath(path)
		for _, line := range d.lines() {
			if strings.ContainsAny(line, "\x1b\n") {
				t.Errorf("a control character reaches the terminal: %q", line)
			}
		}
	})
}

func FuzzPerfetto(f *testing.F) { fuzz(f, perfettoTrace, string(pt.Deflated([]byte(perfettoTrace)))) }

func FuzzFtrace(f *testing.F) {
	fuzz(f, ftrace(modern, true)+modern("a", 100, 100, "6.0")+" binder_return: cmd=0x7211 BR_FAILED_REPLY\nCPU:1 [LOST 2 EVENTS]\n")
}

func FuzzReports(f *testing.F) {
	dmesg, _ := os.ReadFile("../../testdata/faults/text/more-dmesg.txt")
	fuzz(f, hungState, string(dmesg), serviceCall, "PID USER NAME\n100 u0_a1 app\n"+fullDmesg)
}

func FuzzArchives(f *testing.F) {
	fuzz(f, zipped("a", hungState), tarred(fullDmesg), gzipped(serviceCall))
}
