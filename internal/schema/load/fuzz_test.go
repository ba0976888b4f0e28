package load

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func FuzzArchive(f *testing.F) {
	files := tree(map[string]string{"I.aidl": "package p; interface I { void f(); }"})
	var zipped, tarred bytes.Buffer
	z, packer := zip.NewWriter(&zipped), gzip.NewWriter(&tarred)
	tape := tar.NewWriter(packer)
	if err := errors.Join(z.AddFS(files), z.Close(), tape.AddFS(files), tape.Close(), packer.Close()); err != nil {
		f.Fatal(err)
	}
	f.Add(zipped.Bytes())
	f.Add(tarred.Bytes())
	path := filepath.Join(f.TempDir(), "schemas")
	f.Fuzz(func(t *testing.T, archive []byte) {
		if err := os.WriteFile(path, archive, 0o600); err != nil {
			t.Fatal(err)
		}
		if source, _, err := Paths(path); err == nil {
			for _, name := range source.Names() {
				source.Lookup(name)
			}
		}
	})
}
