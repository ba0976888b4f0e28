package bindertest

import (
	"path/filepath"
	"testing"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/replay"
)

func greet(name string) func(*World) {
	return func(w *World) {
		w.Process("server").Register("thing", descriptor, func(*ipc.Call) error { return nil })
		client := w.Process("client")
		request := client.NewRequest(descriptor)
		request.WriteString(name)
		_, err := client.Service("thing").Call(1, request)
		w.must(err)
	}
}

func expectNoFailure(t *testing.T, output string) {
	t.Helper()
	if output != "" {
		t.Fatal(output)
	}
}

func TestGolden(t *testing.T) {
	config := Config{Golden: filepath.Join(t.TempDir(), "testdata", "golden.pcapng")}
	t.Setenv(updateVariable, "")
	expectFailure(t, failuresOf(config, greet("Ada")), "golden.pcapng", "BINDERTEST_UPDATE=1")
	t.Setenv(updateVariable, "1")
	expectNoFailure(t, failuresOf(config, greet("Ada")))
	t.Setenv(updateVariable, "")
	for config.Seed = range 5 {
		expectNoFailure(t, failuresOf(config, greet("Ada")))
	}
	expectFailure(t, failuresOf(config, greet("Bob")), "the calls differ", `"Ada"`, `"Bob"`)
}

func TestRecordingOfFaultsReplays(t *testing.T) {
	config := Config{Record: filepath.Join(t.TempDir(), "faults.pcapng")}
	expectNoFailure(t, failuresOf(config, func(w *World) {
		server, _, service := connect(w, nil)
		defer service.Release()
		restore := server.ExhaustBuffer()
		_ = ipc.Ping(service)
		restore()
		server.Freeze()
		_ = ipc.Ping(service)
		server.Kill()
		_ = ipc.Ping(service)
	}))
	report, err := replay.VerifyFile(config.Record)
	if err != nil || report.Diverged() || report.Compared == 0 {
		t.Errorf("%+v, %v", report, err)
	}
}
