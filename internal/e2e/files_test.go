package e2e

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/lab"
	"github.com/bindertrace/bindertrace/pcapng"
)

func TestBadFilesGiveOneMessage(t *testing.T) {
	missing, text := filepath.Join(t.TempDir(), "absent.pcapng"), writeFile(t, "notes.txt", []byte("not a capture\n"))
	for _, args := range [][]string{{"decode"}, {"replay"}, {"stats"}, {"diff", demoCapture(t)}} {
		assertTrouble(t, run(t, append(args, missing)...), "absent.pcapng", "check the path")
		assertTrouble(t, run(t, append(args, text)...), "notes.txt", "not a pcapng capture")
	}
}

func TestOutputsNeverDestroy(t *testing.T) {
	capture := readFile(t, demoCapture(t))
	input, existing := writeFile(t, "in.pcapng", capture), writeFile(t, "out.pcapng", []byte("precious"))
	assertTrouble(t, run(t, "replay", input, "-w", input), "also the input")
	assertTrouble(t, run(t, "replay", writeFile(t, "cut.pcapng", capture[:len(capture)/2+1]), "-w", existing), "offset")
	if !bytes.Equal(readFile(t, input), capture) || string(readFile(t, existing)) != "precious" {
		t.Error("a file was changed")
	}
}

func TestCompressedAndPiped(t *testing.T) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	if _, err := w.Write(readFile(t, demoCapture(t))); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(command, "decode", "-")
	cmd.Stdin = &packed
	if r := runCommand(t, cmd); r.status != 0 || r.stdout != succeed(t, "decode", demoCapture(t)) {
		t.Error(r)
	}
}

func TestSavedAgainByWireshark(t *testing.T) {
	lab.Require(t)
	original, saved := demoCapture(t), filepath.Join(t.TempDir(), "saved.pcapng")
	want := succeed(t, "decode", original)
	for _, args := range [][]string{{"editcap", "-a", "5:a comment", original, saved}, {"tshark", "-r", original, "-w", saved}} {
		if r := runCommand(t, exec.Command(args[0], args[1:]...)); r.status != 0 {
			t.Fatal(r)
		}
		if got := succeed(t, "decode", saved); got != want {
			t.Errorf("after %s:\n%s", args[0], got)
		}
		assertVerified(t, saved, 100)
	}
}

func TestCutAtAThousandOffsets(t *testing.T) {
	capture, before := readFile(t, demoCapture(t)), 0
	for i := 1; i <= 1000; i++ {
		// No block ends at an odd offset.
		cut := 4 + (len(capture)-8)*i/1000 | 1
		r, err := pcapng.NewReader(bytes.NewReader(capture[:cut]))
		events := -1
		for e := new(binder.Event); err == nil; events++ {
			err = r.ReadEvent(e)
		}
		damage, named := errors.AsType[*pcapng.DamageError](err)
		if !named || errors.Is(err, io.EOF) || damage.Offset > int64(cut) || events < before {
			t.Fatalf("cut at %d: %d events, after %d from a shorter file: %v", cut, events, before, err)
		}
		before = events
	}
	if before < 250 {
		t.Errorf("nearly the whole file gave only %d events", before)
	}
}
