package capture_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
)

// checkSelection compares a filtered capture with one of everything.
func checkSelection(t *testing.T, o *outcome, name string, count int, match func(*decode.Call) bool) *recording {
	t.Helper()
	want := slices.DeleteFunc(readCalls(t, o.path("all")), func(c *decode.Call) bool { return !match(c) })
	if len(want) != count {
		t.Errorf("%s: the whole capture has %d such calls, want %d", name, len(want), count)
	}
	checkSameCalls(t, readCalls(t, o.path(name)), want)
	r := readRecording(t, o.path(name))
	if r.checkContract(t); r.info.Filter == "" {
		t.Errorf("%s does not say that it is filtered", name)
	}
	return r
}

var kernelFilters = scenario{"kernel filters", `
export QUIET=1
serve /dev/binder serve 2
serve /dev/anbox-binder serve 2
start all --no-names --private
start pid --no-names --private --pid $server
start uid --no-names --private --uid 10123 --device /dev/binder
for device in binder anbox-binder; do
	traffic /dev/$device objects cold-pages
	traffic /dev/$device renames
done
stop`, func(t *testing.T, o *outcome) {
	checkSelection(t, o, "pid", 28, func(c *decode.Call) bool { return c.Device == "anbox-binder" })
	r := checkSelection(t, o, "uid", 1, func(c *decode.Call) bool { return c.Device == "binder" && c.From.UID == 10123 })
	if devices := r.ofKind(binder.KindDevice); len(devices) != 1 {
		t.Errorf("%d devices, want 1", len(devices))
	}
	// The summary counts what left the kernel.
	if log := readText(t, o.path("uid.log")); !strings.Contains(log, "saw 1 call,") {
		t.Errorf("the kernel passed more than one call: %s", log)
	}
}}

var callFilters = scenario{"call filters", `
start all
start service --service media.player --interface IMediaPlayerService
start failures --failures --process player
start process --process system_server --backend syscall
story
stop`, func(t *testing.T, o *outcome) {
	checkSelection(t, o, "service", 3, func(c *decode.Call) bool { return c.Service == "media.player" })
	checkSelection(t, o, "failures", 2, func(c *decode.Call) bool { return c.Status != decode.OK })
	checkSelection(t, o, "process", 5, func(c *decode.Call) bool { return c.From.Name == "system_server" || c.To.Name == "system_server" })
}}

var cuts = scenario{"snaplen and privacy", `
export QUIET=1
serve /dev/binder serve 1
umask 0; echo older >$out/capture
start capture --no-names --snaplen 100
traffic /dev/binder secrets objects
stop
stat -c %a $out/capture >$out/mode`, func(t *testing.T, o *outcome) {
	if mode := readText(t, o.path("mode")); mode != "600\n" {
		t.Errorf("the file's mode is %s", mode)
	}
	if strings.Contains(readText(t, o.path("capture")), "hunter2") {
		t.Error("the file holds a private payload")
	}
	r := readRecording(t, o.path("capture"))
	mixed := r.where(func(e *binder.Event) bool { return len(e.Transaction.Offsets) == 5*8 })
	if len(mixed) != 4 {
		t.Fatalf("%d events with five objects, want two sends and their deliveries", len(mixed))
	}
	for i, want := range []struct {
		omitted                binder.Omission
		data, bufferBytes, fds int
	}{{binder.OmittedPrivate, 0, 0, 0}, {binder.OmittedAsSent, 0, 0, 4}, {binder.OmittedSnaplen, 100, 24 + 100, 0}, {binder.OmittedAsSent, 0, 0, 4}} {
		p := &mixed[i].Transaction.Payload
		var buffers [][]byte
		for _, b := range p.Buffers {
			buffers = append(buffers, b.Data)
		}
		if got := len(bytes.Join(buffers, nil)); p.Omitted != want.omitted || len(p.Data) != want.data || got != want.bufferBytes || len(p.FDs) != want.fds || len(p.Objects) != 24+24+40+40+32 {
			t.Errorf("event %d: omitted %b, %d bytes, %d in buffers, %d fds, %d of objects; want %+v", mixed[i].ID, p.Omitted, len(p.Data), got, len(p.FDs), len(p.Objects), want)
		}
	}
	checkReplays(t, o.path("capture"))
}}
