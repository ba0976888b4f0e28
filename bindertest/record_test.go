package bindertest

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/story"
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

const (
	demoCapture      = "../internal/demo/story.pcapng"
	serviceInterface = "demo.media.IMediaPlayerService"
)

var withStorySchemas = Config{Schemas: []string{"../internal/story/aidl"}}

// The recorded client itself runs against stand-ins for both servers. It checks
// an exception, a returned binder, a nested callback and a oneway one.
func TestStoryAgainstStandIns(t *testing.T) {
	w := New(t)
	media, activity := w.StandIn(demoCapture, "media.player"), w.StandIn(demoCapture, "activity")
	w.Process("system_server").Register("window", "", nil)
	player := w.ProcessWith(story.Player, ProcessConfig{NoThreadPool: true})
	if err := story.Roles[story.Player](player.Process, media.Kill); err != nil {
		t.Fatal(err)
	}
	if left := slices.Concat(media.Uncalled(), activity.Uncalled()); len(left) > 0 {
		t.Errorf("never called: %q", left)
	}
}

func TestStandInExplainsAnUnexpectedCall(t *testing.T) {
	create := func(code uint32, session int32, flags binder.Flags) func(*World) {
		return func(w *World) {
			w.StandIn(demoCapture, "media.player")
			client := w.Process("client")
			request := client.NewRequest(serviceInterface)
			request.WriteBinder(client.NewObject("", nil))
			request.WriteInt32(session)
			reply, err := client.Service("media.player").Transact(code, request, flags)
			if reply != nil {
				reply.Discard()
			} else if flags == 0 && !errors.Is(err, parcel.UnknownTransaction) {
				t.Errorf("the call gave %v", err)
			}
		}
	}
	expectNoFailure(t, failuresOf(withStorySchemas, create(1, 7, 0)))
	output := failuresOf(withStorySchemas, create(1, 8, 0))
	t.Log(output)
	expectFailure(t, output, "nearest: IMediaPlayerService.create(", "audioSession is 8, recorded 7")
	expectFailure(t, failuresOf(withStorySchemas, create(9, 7, 0)), "none to this binder had code 9")
	expectFailure(t, failuresOf(withStorySchemas, create(1, 7, binder.FlagOneway)), "just one of them is oneway")
}

func TestStandInRefusesBadInput(t *testing.T) {
	standIn := func(capture, service string) func(*World) { return func(w *World) { w.StandIn(capture, service) } }
	expectFailure(t, failuresOf(Config{}, standIn("absent.pcapng", "a")), "absent.pcapng")
	expectFailure(t, failuresOf(Config{}, standIn("doc.go", "a")), "doc.go", "not a pcapng")
	expectFailure(t, failuresOf(Config{}, standIn(demoCapture, "media.playr")), `no call to a service named "media.playr"`, `"media.player"`)
	expectFailure(t, failuresOf(Config{Release: parcel.Android9}, standIn(demoCapture, "media.player")), "not Android 9's")
}
