package session

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/outfile"
	"github.com/bindertrace/bindertrace/pcapng"
)

// parcels makes sends of which half the bytes compress, each from its own thread.
func parcels(count, size int) []binder.Event {
	events, random := []binder.Event{{Kind: binder.KindInfo, Info: &binder.Info{}}}, rand.NewChaCha8([32]byte{})
	for i := range count {
		send := sending(binder.TID(i+1), 5)[1]
		send.Transaction.Data = make([]byte, size)
		_, _ = random.Read(send.Transaction.Data[:size/2])
		events = append(events, send)
	}
	return events
}

// sentIn returns the parcels of a file, which must be sound.
func sentIn(t *testing.T, path string) (sent [][]byte) {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if magic := map[outfile.Compression]string{outfile.Zstd: "\x28\xb5\x2f\xfd", outfile.Gzip: "\x1f\x8b"}[outfile.CompressionOf(path)]; !bytes.HasPrefix(content, []byte(magic)) {
		t.Fatalf("%s begins with %.4x", path, content)
	}
	r, err := pcapng.NewReader(bytes.NewReader(content))
	for e := new(binder.Event); err == nil; {
		if err = r.ReadEvent(e); err == nil && e.Kind == binder.KindSend {
			sent = append(sent, slices.Clone(e.Transaction.Data))
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatalf("%s: %v", path, err)
	}
	return sent
}

func checkParcels(t *testing.T, got [][]byte, events []binder.Event) {
	t.Helper()
	if !slices.EqualFunc(got, events[1:], func(data []byte, e binder.Event) bool { return bytes.Equal(data, e.Transaction.Data) }) {
		t.Errorf("%d parcels were read, and are not the %d that were written", len(got), len(events)-1)
	}
}

func TestACompressedFileIsWholeASecondAfterItsLastEvent(t *testing.T) {
	for _, name := range []string{"run.pcapng.zst", "run.GZ"} {
		synctest.Test(t, func(t *testing.T) {
			path, events := filepath.Join(t.TempDir(), name), parcels(200, 20_000)
			out, err := CreateFile(path)
			if err != nil {
				t.Fatal(err)
			}
			defer out.Close()
			_ = feed(t, out, events...)
			// Whatever is there is sound, as a SIGKILL would find it.
			synctest.Wait()
			if err := out.Flush(); err != nil || len(sentIn(t, path)) == len(events)-1 {
				t.Fatalf("the last frame did not wait to fill (%v)", err)
			}
			for range 9 {
				time.Sleep(100 * time.Millisecond)
				if err := out.Flush(); err != nil {
					t.Fatal(err)
				}
			}
			checkParcels(t, sentIn(t, path), events)
		})
	}
}

func TestRotationGoesByTheCompressedSize(t *testing.T) {
	const limit = 200_000
	folder, events := t.TempDir(), parcels(1000, 2000)
	out, err := (&Plan{Path: filepath.Join(folder, "day.pcapng.zst"), RotateSize: limit}).Open()
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(feed(t, out, events...), out.Close()); err != nil {
		t.Fatal(err)
	}
	var sent [][]byte
	paths, _ := filepath.Glob(filepath.Join(folder, "day-0000?.pcapng.zst"))
	for i, path := range paths {
		if info, _ := os.Stat(path); info.Size() > limit || i < len(paths)-1 && info.Size() < limit*9/10 {
			t.Errorf("%s has %d bytes", path, info.Size())
		}
		sent = append(sent, sentIn(t, path)...)
	}
	checkParcels(t, sent, events)
}

func TestAFullDiskStopsACompressedFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "full.zst")
	if _, err := os.Stat("/dev/full"); err != nil || os.Symlink("/dev/full", path) != nil {
		t.Skip("there is no /dev/full")
	}
	out, err := CreateFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(feed(t, out, parcels(1, 10)...), out.Close()); err == nil || !strings.Contains(err.Error(), "cannot write "+path) {
		t.Errorf("got %v", err)
	}
}

// Wireshark has another decoder than ours.
func TestWiresharkReadsACompressedFile(t *testing.T) {
	if _, err := exec.LookPath("tshark"); err != nil {
		t.Skip("needs tshark")
	}
	for _, name := range []string{"run.pcapng.zst", "run.pcapng.gz"} {
		path, events := filepath.Join(t.TempDir(), name), append(parcels(150, 20_000), parcels(3, 200_000)[1:]...)
		// Runs of one byte make blocks of their own kind.
		clear(events[len(events)-2].Transaction.Data)
		out, err := CreateFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(feed(t, out, events...), out.Close()); err != nil {
			t.Fatal(err)
		}
		checkParcels(t, sentIn(t, path), events)
		if listed, err := exec.Command("tshark", "-n", "-r", path).Output(); err != nil || bytes.Count(listed, []byte("\n")) != len(events) {
			t.Errorf("%s: tshark lists %d of %d packets (%v)", name, bytes.Count(listed, []byte("\n")), len(events), err)
		}
	}
}
