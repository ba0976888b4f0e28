package load

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func tree(files map[string]string) fstest.MapFS {
	fsys := fstest.MapFS{}
	for name, text := range files {
		fsys[name] = &fstest.MapFile{Data: []byte(text), Mode: 0o600}
	}
	return fsys
}

func folder(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	if err := os.CopyFS(dir, tree(files)); err != nil {
		t.Fatal(err)
	}
	return dir
}

func zipped(t *testing.T, files map[string]string) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	if err := errors.Join(w.AddFS(tree(files)), w.Close()); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestFrozenVersionsKeepTheirOwnTypes(t *testing.T) {
	const service = "package p; interface I { void set(in Item item); }"
	source, problems, err := Paths(folder(t, map[string]string{
		"api/9/p/I.aidl": service, "api/9/p/Item.aidl": "package p; parcelable Item { int a; }",
		"api/10/p/I.aidl": service, "api/10/p/Item.aidl": "package p; parcelable Item { int a; int b; }",
		"api/current/p/I.aidl": service, "api/current/p/Item.aidl": "package p; parcelable Item { int a; int b; int c; }",
	}))
	if err != nil || problems != nil {
		t.Fatal(err, problems)
	}
	var fields []int
	for _, d := range source.Lookup("p.I") {
		fields = append(fields, len(d.Methods[0].Params[0].Type.Decl.Fields))
	}
	if !slices.Equal(fields, []int{3, 2, 1}) {
		t.Errorf("the versions' items have %v fields, want the newest first", fields)
	}
}

func TestArchives(t *testing.T) {
	classes, err := os.ReadFile("../dex/testdata/classes.dex")
	more, moreErr := os.ReadFile("../dex/testdata/classes2.dex")
	if err != nil || moreErr != nil {
		t.Fatal(err, moreErr)
	}
	files := map[string]string{
		"p/I.AIDL": "package p; interface I { void a(); }", "p/._I.aidl": "\x00\x05\x16\x07", "README": "not a schema",
		"lib/app.jar": zipped(t, map[string]string{"classes.dex": string(classes), "classes2.dex": string(more)}),
	}
	var tarball bytes.Buffer
	compressor := gzip.NewWriter(&tarball)
	archiver := tar.NewWriter(compressor)
	if err := errors.Join(archiver.AddFS(tree(files)), archiver.Close(), compressor.Close()); err != nil {
		t.Fatal(err)
	}
	archives := folder(t, map[string]string{"a.zip": zipped(t, files), "a.tgz": tarball.String()})
	for _, path := range []string{folder(t, files), filepath.Join(archives, "a.zip"), filepath.Join(archives, "a.tgz")} {
		source, problems, err := Paths(path)
		if err != nil || problems != nil {
			t.Fatal(path, err, problems)
		}
		// The proxy is in one DEX file, and the constant of the last method in the other.
		if player := source.Lookup("demo.IPlayer"); source.Lookup("p.I") == nil || len(player) != 1 || player[0].Method(9) == nil {
			t.Errorf("%s holds %v", path, source.Names())
		}
	}
}

func TestProblems(t *testing.T) {
	dir := folder(t, map[string]string{"good.aidl": "interface I {}", "bad.aidl": "\ninterface {", "cut.jar": "PK\x03\x04", "notes.txt": "hello"})
	source, problems, err := Paths(dir)
	if err != nil || source.Lookup("I") == nil || len(problems) != 2 || !strings.Contains(problems[0].Error(), `bad.aidl:2: expected a name, found "{"`) {
		t.Errorf("got %v, %v", problems, err)
	}
	for name, want := range map[string]string{"bad.aidl": "bad.aidl:2: ", "notes.txt": "holds no schemas", "absent": "check the path", "cut.jar": "zip"} {
		if _, _, err := Paths(filepath.Join(dir, name)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestDeviceFolders(t *testing.T) {
	root := folder(t, map[string]string{"system/framework/a.jar": "", "apex/wifi/javalib/a.jar": "", "apex/wifi@34/javalib/a.jar": "", "data/a.jar": ""})
	if got, want := DeviceFolders(root), []string{filepath.Join(root, "system", "framework"), filepath.Join(root, "apex", "wifi", "javalib")}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}
