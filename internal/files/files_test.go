package files

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"
)

func commit(path, content string) error {
	out, err := Create(path)
	if err != nil {
		return err
	}
	defer out.Discard()
	if _, err := out.Write([]byte(content)); err != nil {
		return err
	}
	return out.Commit()
}

func TestOutputGoesThroughALinkAndIsPrivate(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.Symlink("target", "link"); err != nil || runtime.GOOS == "windows" {
		t.Skip("needs symbolic links and modes")
	}
	// The link dangles the first time.
	for _, content := range []string{"first", "second"} {
		if err := commit("link", content); err != nil {
			t.Fatal(err)
		}
		if got, _ := os.ReadFile("target"); string(got) != content {
			t.Errorf("the target holds %q, want %q", got, content)
		}
	}
	if info, err := os.Stat("target"); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the target is %v, %v", info, err)
	}
}

func TestOutputsThatCannotBeWritten(t *testing.T) {
	dir := t.TempDir()
	cases := map[string]string{dir: "is a folder", filepath.Join(dir, "absent", "out"): "check that its folder exists"}
	if protected := filepath.Join(dir, "protected"); os.Geteuid() != 0 && os.WriteFile(protected, nil, 0o400) == nil {
		cases[protected] = "writable"
	}
	for path, want := range cases {
		if err := commit(path, "new"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func TestProgressWaitsDrawsAndClears(t *testing.T) {
	path := filepath.Join(t.TempDir(), "capture")
	if err := os.WriteFile(path, make([]byte, 2<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	var terminal strings.Builder
	p := newProgress(&terminal, []string{path, path})
	p.nextDraw = time.Now().Add(time.Hour)
	if p.advance(1 << 20); terminal.Len() > 0 {
		t.Errorf("short work drew %q", &terminal)
	}
	p.nextDraw = time.Time{}
	p.advance(2 << 20)
	if p.clear(); terminal.String() != "\rreading: 75% of 4 MiB\x1b[K\r\r\x1b[K" {
		t.Errorf("long work drew %q", &terminal)
	}
}
