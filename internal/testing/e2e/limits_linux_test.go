package e2e

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/testing/qemu"
	"github.com/bindertrace/bindertrace/pcapng"
)

var large = flag.Bool("large", false, "also run the hostile inputs that take seconds each, and give each to a second command")

// hostile is an input that expands, nests or chains.
type hostile struct {
	name    string
	content func() []byte
	// want is part of the refusal or of a warning. If it is empty the input must be read.
	want string
	// slow marks one that is left to "make test-limits".
	slow bool
}

// repeat formats n times, with the count as argument 1 and the next as argument 2.
func repeat(n int, format string) string {
	var b []byte
	for i := range n {
		if strings.Contains(format, "%[") {
			b = fmt.Appendf(b, format, i, i+1)
		} else {
			b = append(b, format...)
		}
	}
	return string(b)
}

// text makes an input of a start, n repetitions and an end.
func text(start string, n int, format, end string) func() []byte {
	return func() []byte { return []byte(start + repeat(n, format) + end) }
}

// padded is start and so many megabytes of filler, in zstd frames that take no time to make.
func padded(start []byte, megabytes int, filler string) []byte {
	frame := zstd.EncodeTo(nil, bytes.Repeat([]byte(filler), 1<<20/len(filler)))
	return append(zstd.EncodeTo(nil, start), bytes.Repeat(frame, megabytes)...)
}

// zipped holds n copies of content, which is compressed only once.
func zipped(n int, name string, content []byte) []byte {
	var one, all bytes.Buffer
	w := zip.NewWriter(&one)
	member, _ := w.Create(name)
	_, _ = member.Write(content)
	_ = w.Close()
	first, _ := zip.NewReader(bytes.NewReader(one.Bytes()), int64(one.Len()))
	w = zip.NewWriter(&all)
	for range n {
		_ = w.Copy(first.File[0])
	}
	_ = w.Close()
	return all.Bytes()
}

func nested(times int, content []byte, wrap func([]byte) []byte) []byte {
	for range times {
		content = wrap(content)
	}
	return content
}

// overlappingPack has n declarations, which all are one record of many constants.
func overlappingPack(n, constants int) []byte {
	var index, names []byte
	for i := range n {
		index = le.AppendUint32(le.AppendUint32(index, uint32(len(names))), 0)
		names = fmt.Appendf(names, "\x08E%07d", i)
	}
	record := append(binary.AppendUvarint([]byte{3, 0, 6, 0}, uint64(constants)), make([]byte, 2*constants+1)...)
	body := slices.Concat(le.AppendUint32(le.AppendUint32(nil, uint32(n)), uint32(len(names))), index, names, record)
	return slices.Concat([]byte("BTSCHEMA\x01\x00\x00\x00"), le.AppendUint32(nil, crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli))), body)
}

// overlappingDEX has many interfaces that share many methods, each with 255 parameters of a very long name.
func overlappingDEX() []byte {
	const classes, methods, params, header = 10_000, 10_000, 255, 0x70
	data := make([]byte, header)
	put := func(words ...uint32) (at uint32) {
		at = uint32(len(data))
		for _, word := range words {
			data = le.AppendUint32(data, word)
		}
		return at
	}
	table := func(number, count int, at uint32) {
		le.PutUint32(data[0x38+8*number:], uint32(count))
		le.PutUint32(data[0x3c+8*number:], at)
	}
	long, base := put(), put()+4096
	data = fmt.Appendf(data, "\x01L%s;\x00\x01Landroid/os/IInterface;\x00\x00\x00\x00", strings.Repeat("a", 4092))
	table(0, 2, put(long, base))
	table(1, 2, put(0, 1))
	table(2, 1, put(0, 0, put(append([]uint32{params}, make([]uint32, params/2+1)...)...)))
	table(4, 1, put(0, 0))
	implements, members := put(1, 1), put()
	data = append(binary.AppendUvarint(append(data, 0, 0, 0), methods), bytes.Repeat([]byte{0, 0x80, 0x08, 0}, methods)...)
	table(5, classes, put(slices.Repeat([]uint32{0, 0x200, 1, implements, 0, 0, members, 0}, classes)...))
	copy(data, "dex\n035\x00")
	le.PutUint32(data[0x20:], uint32(len(data)))
	return data
}

func carrying(packs ...[]byte) []byte {
	var out bytes.Buffer
	w := pcapng.NewWriter(&out)
	for _, pack := range packs {
		_ = w.WriteEvent(&binder.Event{Kind: binder.KindAttachment, Name: schema.AttachmentName, Data: pack})
	}
	_ = w.Close()
	return out.Bytes()
}

const halStart = "package a@1.0;\n"

var hostileSchemas = []hostile{
	{"chain.hal", text(halStart+"interface I0 { f(); };", 12_000, "interface I%[2]d extends I%[1]d { f%[2]d(); };\n", ""), "limit of 100 ancestors", false},
	{"heirs.hal", text(halStart+"interface B {"+repeat(5000, "f%[1]d();")+"};", 5000, "interface I%[1]d extends B {};\n", ""), "expand past the limit", false},
	{"enum-heirs.hal", text(halStart+"enum B : int32_t {"+repeat(5000, "M%[1]d,")+"};", 5000, "enum E%[1]d : B {};\n", ""), "expand past the limit", false},
	{"typedefs.hal", text(halStart+"struct S { T0 t; };", 14, "typedef X<T%[2]d, T%[2]d, T%[2]d, T%[2]d, T%[2]d> T%[1]d;\n", ""), "expand past the limit", false},
	{"imports.hal", text(halStart+repeat(20_000, "import p%[1]d@1.0;\n")+"struct S {", 20_000, "T%[1]d f%[1]d;\n", "};"), "", false},
	{"imports.aidl", text(repeat(40_000, "import p.T%[1]d;\n")+"parcelable P {", 40_000, "T%[1]d f%[1]d;\n", "}"), "", false},
	{"members.aidl", text(`@Backing(type="int") enum E { M0,`, 60_000, "M%[2]d = M%[1]d + 1,\n", "}"), "", false},
	{"missing.aidl", text(`@Backing(type="int") enum E { M0 = Absent.X,`, 60_000, "M%[2]d = M%[1]d + M%[1]d,\n", "}"), "", false},
	{"forward.aidl", text(`@Backing(type="int") enum E {`, 10_000, "M%[1]d = M%[2]d,\n", "}"), "limit of 2000 others", false},
	{"structs.aidl", text("", 20_000, "parcelable P%[1]d { P%[2]d next; }\n", ""), "", false},
	{"versions.aidl", text("", 20_000, "parcelable P { Q q; } parcelable Q { int f%[1]d; }\n", ""), "", false},
	{"nested.aidl", text("", 100_000, "parcelable P {", ""), "nested more than", false},
	{"generics.aidl", text("parcelable P { ", 100_000, "List<", ""), "nested more than", false},
	{"brackets.aidl", text("parcelable P { int x = ", 100_000, "(", ""), "nested more than", false},
	{"package.aidl", text("package "+repeat(100_000, "a.")+"a;", 100_000, "parcelable P;", ""), "limit of 1024 bytes", false},
	{"fields.aidl", text("parcelable P {", 3_000_000, "a a;", "}"), "limit of 128 MiB", false},
	{"many.zip", func() []byte { return zipped(100, "a.aidl", text("parcelable P {", 200_000, "a a;", "}")()) }, "limit of 448 MiB", true},
	{"versions.zip", func() []byte { return zipped(30_000, "a.aidl", []byte("parcelable P; parcelable Q { R r; } ")) }, "", true},
	{"two-chains.zip", func() []byte {
		return zipped(2, "a.aidl", text("", 20_000, "parcelable P%[1]d { P%[2]d next; }\n", "")())
	}, "", true},
	{"source.aidl.zst", func() []byte { return padded(nil, 2000, " ") }, "limit of 16 MiB", false},
	{"pack.zst", func() []byte { return padded([]byte("BTSCHEMA\x01"), 2000, "\x00") }, "limit of 64 MiB", false},
	{"dex.zst", func() []byte { return padded([]byte("dex\n035"), 2000, "\x00") }, "limit of 128 MiB", true},
	{"zip.zst", func() []byte { return padded([]byte("PK\x03\x04"), 2000, "\x00") }, "limit of 128 MiB", true},
	{"zstd.zst", func() []byte { return zstd.EncodeTo(nil, padded(nil, 1, " ")) }, "compressed several times", false},
	{"jars.zip", func() []byte { return nested(10, nil, func(b []byte) []byte { return zipped(1, "a.jar", b) }) }, "nested too deeply", false},
	{"bomb.zip", func() []byte {
		return nested(3, zipped(1, "a.aidl", bytes.Repeat([]byte("/* */"), 200_000)), func(b []byte) []byte { return zipped(200, "a.jar", b) })
	}, "unpacks to more than the limit", true},
	{"overlap.pack", func() []byte { return overlappingPack(100_000, 100_000) }, "limit of 1048576 declarations", false},
	{"packs.zip", func() []byte { return zipped(1000, "a.pack", overlappingPack(10, 50_000)) }, "limit of 1048576 declarations", true},
	{"packs.pcapng", func() []byte { return carrying(slices.Repeat([][]byte{overlappingPack(10, 50_000)}, 100)...) }, "limit of 1048576 declarations", true},
	{"overlap.dex", overlappingDEX, "expands past the limit", false},
}

func TestHostileSchemas(t *testing.T) {
	checkHostile(t, hostileSchemas, [][]string{{"schema", "build", "-w", "/dev/null"}, {"schema", "list"}})
	for _, name := range []string{"pack.zst", "pk.zip.zst"} {
		assertTrouble(t, runCapped(t, "decode", demoCapture(t), "--schema", filepath.Join(qemu.Shared(t, "cases/limits"), name)), "limit")
	}
}

const (
	ftraceCall = "app-%[2]d ( %[2]d) [000] ...1 10.000100: binder_transaction: transaction=%[2]d dest_node=%[2]d dest_proc=200 dest_thread=0 reply=0 flags=0x10 code=0x9\n"
	stateCall  = "proc %[1]d\ncontext binder\n  thread %[1]d: l 10 need_return 0 tr 0\n" +
		"    outgoing transaction %[2]d: 0 from %[1]d:%[1]d to %[2]d:%[2]d code 4 flags 10 pri 0 r1 elapsed 20041ms\n"
)

// tracePacket is a Perfetto packet with one field of bytes.
func tracePacket(field protowire.Number, content []byte) []byte {
	packet := protowire.AppendBytes(protowire.AppendTag([]byte{10 << 3, 1}, field, protowire.BytesType), content)
	return protowire.AppendBytes([]byte{1<<3 | 2}, packet)
}

func zstdPacket(content []byte) []byte { return tracePacket(133, zstd.EncodeTo(nil, content)) }

// hostileInputs may each be read or refused. TestLimitsRefuseUnderAMemoryCap has the captures.
var hostileInputs = []hostile{
	{name: "chain of calls.txt", content: text("binder state:\n", 5000, stateCall, "")},
	{name: "long chain of calls.txt", content: text("binder state:\n", 200_000, stateCall, ""), slow: true},
	{name: "nodes.txt", content: text("binder state:\nproc 1\ncontext binder\n", 2_000_000, "  node %[2]d: u%[2]x c0 hs 1 hw 1 ls 2 lw 1 is 0 iw 0 tr 1\n", ""), slow: true},
	{name: "processes.txt", content: text("", 10_000, ftraceCall, "")},
	{name: "more processes.txt", content: text("", 1_000_000, ftraceCall, ""), slow: true},
	{name: "slices.txt", content: text(repeat(1, ftraceCall), 50_000, "app-1 ( 1) [000] ...1 10.000100: tracing_mark_write: B|1|AIDL::java::I%[1]d::f::server\n", "")},
	{name: "failures.txt", content: text("", 10_000, "[   10.000000] binder: %[2]d:%[2]d transaction failed 29189/-22, size 0-0 line 3146\n", "")},
	{name: "more failures.txt", content: text("", 1_000_000, "01-01 10:00:00.000 %[2]d %[2]d E IPCThreadState: Binder transaction failure: %[2]d/29201/-1\n", ""), slow: true},
	{name: "parcel.txt", content: text("Result: Parcel(\n", 400_000, "  0x%07[1]x0: 00000000 00000000 00000000 00000000 '................'\n", ")"), slow: true},
	{name: "line.zst", content: func() []byte { return padded([]byte("binder state:\nproc "), 1200, "1") }, slow: true},
	{name: "packet.zst", content: func() []byte {
		return padded(append(bytes.Repeat(tracePacket(2, nil), 3), "\x0a\xff\xff\xff\xff\x07"...), 1200, "\x00")
	}},
	{name: "packed packets", content: func() []byte { return tracePacket(133, padded(nil, 1200, string(tracePacket(2, []byte{8, 1})))) }, slow: true},
	{name: "nested packets", content: func() []byte { return nested(300, tracePacket(2, nil), zstdPacket) }},
	{name: "nested.zip", content: func() []byte { return nested(30, nil, func(b []byte) []byte { return zipped(1, "bugreport.zip", b) }) }},
	{name: "members.zip", content: func() []byte { return zipped(100_000, "bugreport.txt", []byte("binder state:\n"+repeat(1, stateCall))) }, slow: true},
	{name: "packs.pcapng.zst", content: func() []byte {
		return bytes.Repeat(zstd.EncodeTo(nil, carrying(overlappingPack(1, 10<<20))), 100)
	}, slow: true},
}

func TestHostileInputs(t *testing.T) {
	checkHostile(t, hostileInputs, [][]string{{"stats"}, {"decode"}})
}

// runCapped allows 1 GB of data, and a minute of CPU however busy the machine is.
func runCapped(t *testing.T, args ...string) ran {
	t.Helper()
	return inShell(t, "", `ulimit -d 976562; ulimit -t 60; GOMAXPROCS=2 "$0" "$@" >/dev/null`, args...)
}

// checkHostile gives each input to the first command, or with -large to all of them.
func checkHostile(t *testing.T, inputs []hostile, commands [][]string) {
	if !*large {
		commands = commands[:1]
	}
	for _, in := range inputs {
		if in.slow && !*large {
			continue
		}
		t.Run(in.name, func(t *testing.T) {
			path := writeFile(t, in.name, in.content())
			for _, args := range commands {
				r := runCapped(t, append(slices.Clone(args), path)...)
				refusals := strings.Count(r.stderr, "bindertrace: ") - strings.Count(r.stderr, "bindertrace: warning: ")
				crashed := r.status < 0 || r.status > 2 || strings.Contains(r.stderr, "goroutine ") || r.status == 2 && refusals != 1
				if crashed || !strings.Contains(r.stderr, in.want) || args[0] == "schema" && in.want == "" && r.stderr != "" && r.status != 0 {
					t.Errorf("%v: status %d, want %q: %.300s", args, r.status, in.want, r.stderr)
				}
			}
		})
	}
}
