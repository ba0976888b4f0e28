package main

import (
	"cmp"
	"io"
	"path/filepath"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/export"
	"github.com/bindertrace/bindertrace/internal/files"
	"github.com/bindertrace/bindertrace/internal/render"
	"github.com/bindertrace/bindertrace/internal/stats"
)

// BenchmarkRead is the same work inside one process, for -cpuprofile.
func BenchmarkRead(b *testing.B) {
	const calls = 50_000
	path := filepath.Join(b.TempDir(), "calls.pcapng")
	schemas, err := decode.LoadSchemas("traffic.aidl")
	if err != nil {
		b.Fatal(err)
	}
	if err := generate(path, calls, schemas); err != nil {
		b.Fatal(err)
	}
	printer := func(options render.Options) func() (binder.Sink, func() error) {
		return func() (binder.Sink, func() error) {
			p := render.NewPrinter(io.Discard, options)
			return p, p.Close
		}
	}
	for name, start := range map[string]func() (binder.Sink, func() error){
		"text": printer(render.Options{}),
		"json": printer(render.Options{JSON: true}),
		"stats": func() (binder.Sink, func() error) {
			s := stats.New(stats.Options{})
			return s, func() error { s.Close(); return nil }
		},
		"perfetto": func() (binder.Sink, func() error) {
			e := export.Perfetto(io.Discard, export.Options{})
			return e, e.Close
		},
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				in, err := files.Open(path)
				if err != nil {
					b.Fatal(err)
				}
				sink, finish := start()
				if err := cmp.Or(in.Copy(sink), finish()); err != nil {
					b.Fatal(err)
				}
				in.Close()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/calls, "ns/call")
		})
	}
}
