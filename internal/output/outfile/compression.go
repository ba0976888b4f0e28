package outfile

import (
	"io"
	"path/filepath"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// Compression is a format, named by its file extension. It is empty for none.
type Compression string

// The formats that a file's name can ask for.
const (
	Zstd Compression = ".zst"
	Gzip Compression = ".gz"
)

// CompressionOf goes by the end of a name, in any case.
func CompressionOf(path string) Compression {
	if c := Compression(strings.ToLower(filepath.Ext(path))); c == Zstd || c == Gzip {
		return c
	}
	return ""
}

// NewWriter compresses a whole file as one stream. Closing it does not close out.
func (c Compression) NewWriter(out io.Writer) io.WriteCloser {
	switch c {
	case Gzip:
		return gzip.NewWriter(out)
	case Zstd:
		z, _ := zstd.NewWriter(out) // Only options can be wrong.
		return z
	}
	return uncompressed{out}
}

type uncompressed struct{ io.Writer }

func (uncompressed) Close() error { return nil }
