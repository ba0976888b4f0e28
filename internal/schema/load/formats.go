package load

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/dex"
)

// maxArchiveDepth allows a jar in a compressed tar, and little more.
const maxArchiveDepth = 4

// read takes one file by its content. A file that the user named may be source
// under any name, such as a pipe's.
func (l *loader) read(name string, r io.Reader, named bool, depth int) error {
	var size int64
	if f, ok := r.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := f.Stat(); err == nil {
			size = info.Size()
		}
	}
	if isSource(name) {
		return l.readSource(name, r, size)
	}
	if depth > maxArchiveDepth {
		return errors.New("archives are nested too deeply")
	}
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(512)
	switch start := string(head); {
	case strings.HasPrefix(start, "PK"):
		if f, ok := r.(*os.File); ok && size > 0 {
			return l.readZip(name, f, size, depth)
		}
		data, err := readAll(buffered, size, maxBinarySize)
		if err != nil {
			return err
		}
		return l.readZip(name, bytes.NewReader(data), int64(len(data)), depth)
	case strings.HasPrefix(start, "\x1f\x8b"):
		inner, err := gzip.NewReader(buffered)
		if err != nil {
			return err
		}
		return l.read(strings.TrimSuffix(name, ".gz"), inner, named, depth+1)
	case strings.HasPrefix(start, "\x28\xb5\x2f\xfd"):
		inner, err := zstd.NewReader(buffered)
		if err != nil {
			return err
		}
		defer inner.Close()
		return l.read(strings.TrimSuffix(name, ".zst"), inner, named, depth+1)
	case len(start) > 262 && start[257:262] == "ustar":
		return l.readTar(name, buffered, depth)
	case schema.IsPack(head), dex.IsDex(head):
		data, err := readAll(buffered, size, maxBinarySize)
		if err != nil {
			return err
		}
		return l.readBinary(name, data)
	case strings.HasPrefix(start, "cdex"), strings.HasPrefix(start, "vdex"):
		return errors.New("compact DEX and vdex files cannot be read; convert it to DEX first")
	case !named && extension(name) != ".pack":
		return errors.New("it is not what its name says")
	case strings.HasPrefix(start, "\x0a\x0d\x0d\x0a"):
		return l.readCapture(name, buffered)
	case named && (strings.Contains(start, "package ") || strings.HasPrefix(start, "/*") || strings.Contains(start, "interface ")):
		return l.readSource(name, buffered, size)
	}
	return nil
}

func (l *loader) readSource(name string, r io.Reader, size int64) error {
	data, err := readAll(r, size, maxSourceSize)
	if err == nil {
		l.sources <- source{l.argument, name, data}
	}
	return err
}

func (l *loader) readBinary(name string, data []byte) error {
	if schema.IsPack(data) {
		pack, err := schema.OpenPack(data)
		if err == nil {
			l.packs = append(l.packs, pack)
			l.count(l.argument)
		}
		return err
	}
	file, err := dex.Read(data)
	// The DEX files of one archive or folder make one program.
	if folder := filepath.Dir(name); folder != l.dexFolder || l.programs == nil {
		l.dexFolder, l.programs = folder, append(l.programs, nil)
	}
	if l.programs[len(l.programs)-1] = append(l.programs[len(l.programs)-1], file); !file.Empty() {
		l.count(l.argument)
	}
	return err
}

func (l *loader) readZip(name string, r io.ReaderAt, size int64, depth int) error {
	archive, err := zip.NewReader(r, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return err
	}
	for _, entry := range archive.File {
		if !wanted(entry.Name) || entry.FileInfo().IsDir() {
			continue
		}
		inner := name + "/" + entry.Name
		f, err := entry.Open()
		if err == nil {
			err = l.read(inner, sizedReader{f, entry.FileInfo()}, false, depth+1)
			f.Close()
		}
		if err != nil {
			l.problem(inner, err)
		}
	}
	return nil
}

func (l *loader) readTar(name string, r io.Reader, depth int) error {
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if inner := name + "/" + header.Name; header.Typeflag == tar.TypeReg && wanted(header.Name) {
			if err := l.read(inner, sizedReader{archive, header.FileInfo()}, false, depth+1); err != nil {
				l.problem(inner, err)
			}
		}
	}
}

// sizedReader is an entry of an archive that knows its size, as a file does.
type sizedReader struct {
	io.Reader
	info fs.FileInfo
}

func (s sizedReader) Stat() (fs.FileInfo, error) { return s.info, nil }
