package main

import (
	"cmp"
	"flag"
	"io"
	"path/filepath"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/input"
	"github.com/bindertrace/bindertrace/internal/output/export"
	"github.com/bindertrace/bindertrace/internal/output/render"
	"github.com/bindertrace/bindertrace/internal/output/stats"
	"github.com/bindertrace/bindertrace/replay"
)

const profiledCalls = 50_000

func generated(b *testing.B) string {
	path := filepath.Join(b.TempDir(), "calls.pcapng")
	schemas, err := decode.LoadSchemas("traffic.aidl")
	if err != nil {
		b.Fatal(err)
	}
	if err := generate(path, profiledCalls, schemas); err != nil {
		b.Fatal(err)
	}
	return path
}

func BenchmarkReplay(b *testing.B) {
	path := generated(b)
	b.ReportAllocs()
	for b.Loop() {
		if report, err := replay.VerifyFile(path); err != nil || report.Diverged() {
			b.Fatal(err, report)
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/profiledCalls, "ns/call")
}

// BenchmarkRead is the same work inside one process, for -cpuprofile.
func BenchmarkRead(b *testing.B) {
	path := generated(b)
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
				in, err := input.Open(path)
				if err != nil {
					b.Fatal(err)
				}
				sink, finish := start()
				if err := cmp.Or(in.Copy(sink), finish()); err != nil {
					b.Fatal(err)
				}
				in.Close()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/profiledCalls, "ns/call")
		})
	}
}

var traceFile = flag.String("input", "", "the trace for BenchmarkTrace, such as one that bench-traces has made")

func BenchmarkTrace(b *testing.B) {
	if *traceFile == "" {
		b.Skip("needs -input FILE")
	}
	for b.Loop() {
		in, err := input.Open(*traceFile)
		if err != nil {
			b.Fatal(err)
		}
		if err := in.Copy(stats.New(stats.Options{})); err != nil {
			b.Fatal(err)
		}
		in.Close()
	}
}
