package servicemanager_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/bindertest"
	"github.com/bindertrace/bindertrace/emulator/servicemanager"
	"github.com/bindertrace/bindertrace/internal/android/hidl"
)

const foo10, foo11 = "a.b@1.0::IFoo", "a.b@1.1::IFoo"

// hal is a process on hwbinder. It logs the callbacks that it gets.
type hal struct {
	*bindertest.Process
	t        *testing.T
	manager  ipc.Binder
	listener *ipc.Object
	heard    chan string
}

func newHAL(t *testing.T, w *bindertest.World) *hal {
	h := &hal{Process: w.ProcessWith("hal", bindertest.ProcessConfig{Device: "hwbinder"}), t: t, heard: make(chan string, 16)}
	h.manager, _ = h.ContextManager()
	h.listener = h.NewRawObject("", func(call *ipc.Call) error {
		if in := call.Request; hidl.ReadToken(in) == hidl.Notification {
			h.heard <- fmt.Sprintln(hidl.ReadString(in), hidl.ReadString(in), in.ReadBool())
		} else {
			h.heard <- fmt.Sprintln("clients", in.ReadBinder() != nil && in.ReadBool())
		}
		return nil
	})
	return h
}

func newHIDLWorld(t *testing.T, declared ...string) *bindertest.World {
	return bindertest.NewWith(t, bindertest.Config{HIDL: true, AllowLeaks: true, Manager: servicemanager.Config{Manifest: servicemanager.Declare(declared...)}})
}

func (h *hal) service(chain ...string) *ipc.Object {
	return h.NewRawObject("", func(call *ipc.Call) error { return hidl.ServeBase(call, append(chain, hidl.Base)) })
}

// call takes strings, and then binders.
func (h *hal) call(token string, code uint32, names []string, binders ...ipc.Binder) *ipc.Parcel {
	h.t.Helper()
	request := hidl.NewRequest(h.Process.Process, token)
	for _, name := range names {
		hidl.WriteString(request, name)
	}
	for _, b := range binders {
		request.WriteBinder(b)
	}
	reply, err := h.manager.Call(code, request)
	if err != nil {
		h.t.Fatalf("code %d: %v", code, err)
	}
	return reply
}

func (h *hal) expect(want bool, token string, code uint32, names []string, binders ...ipc.Binder) {
	h.t.Helper()
	if got := h.call(token, code, names, binders...).ReadBool(); got != want {
		h.t.Errorf("code %d with %q: %v", code, names, got)
	}
}

func (h *hal) expectList(token string, code uint32, names []string, want ...string) {
	h.t.Helper()
	if got := hidl.ReadStrings(h.call(token, code, names)); !slices.Equal(got, want) {
		h.t.Errorf("code %d with %q: %q, want %q", code, names, got, want)
	}
}

func (h *hal) hears(want ...string) {
	h.t.Helper()
	for _, line := range want {
		select {
		case got := <-h.heard:
			if got != line+"\n" {
				h.t.Errorf("heard %q, want %q", got, line)
			}
		case <-time.After(10 * time.Second):
			h.t.Fatalf("never heard %q", line)
		}
	}
}

func (h *hal) get(descriptor string) ipc.Binder {
	return h.call(hidl.Manager10, hidl.Get, []string{descriptor, "x"}).ReadBinder()
}

var x = []string{"x"}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > 10*time.Second {
			t.Fatalf("it never came about that %s", what)
		}
	}
}

func TestHIDLRegistry(t *testing.T) {
	w := newHIDLWorld(t, foo11+"/x")
	server, client := newHAL(t, w), newHAL(t, w)
	client.expect(true, hidl.Manager10, hidl.RegisterForNotifications, []string{foo10, ""}, client.listener)
	server.expect(false, hidl.Manager10, hidl.Add, x, nil)
	server.expect(true, hidl.Manager10, hidl.Add, x, server.service(foo11, foo10))
	client.expect(true, hidl.Manager10, hidl.RegisterForNotifications, []string{foo11, "x"}, client.listener)
	client.hears(foo10+" x false", foo11+" x true")
	if b := client.get(foo10); b == nil || b != client.get(foo11) || client.get("a.b@1.2::IFoo") != nil {
		t.Error("a service is found by each interface of its chain, and no other")
	}
	client.expectList(hidl.Manager10, hidl.List, nil, foo10+"/x", foo11+"/x", hidl.Base+"/default", hidl.Base+"/x",
		hidl.Manager10+"/default", hidl.Manager11+"/default", hidl.Manager12+"/default")
	client.expectList(hidl.Manager12, hidl.ListManifestByInterface, []string{foo10}, "x")
	for descriptor, declared := range map[string]bool{foo10: true, foo11: true, "a.b@1.2::IFoo": false, "a.b@2.0::IFoo": false, "junk": false} {
		client.expect(declared, hidl.Manager10, hidl.GetTransport, []string{descriptor, "x"})
	}

	// An older version takes the newer one's place whole.
	if err := hidl.Register(server.Process.Process, "x", server.service(), []string{foo10, hidl.Base}); err != nil {
		t.Fatal(err)
	}
	client.hears(foo10 + " x false")
	client.expectList(hidl.Manager10, hidl.ListByInterface, []string{foo11})
	client.expect(true, hidl.Manager11, hidl.UnregisterForNotifications, []string{"", ""}, client.listener)
	client.expect(false, hidl.Manager11, hidl.UnregisterForNotifications, []string{foo10, ""}, client.listener)

	server.Kill()
	eventually(t, "a dead service is no longer found", func() bool { return client.get(foo10) == nil })
	dump := client.call(hidl.Manager10, hidl.DebugDump, nil)
	if dump.ReadBuffer(); len(dump.ReadBuffer()) != 7*64 || string(dump.ReadBuffer()) != foo10+"\x00" {
		t.Error("debugDump does not keep the dead entries")
	}
}

func TestHIDLLazyService(t *testing.T) {
	w := newHIDLWorld(t)
	server, client := newHAL(t, w), newHAL(t, w)
	service, name := server.service(foo10), []string{foo10, "x"}
	server.expect(true, hidl.Manager10, hidl.Add, x, service)
	server.expect(true, hidl.Manager12, hidl.RegisterClientCallback, name, service, server.listener)
	held := client.get(foo10)
	server.hears("clients true")
	client.expect(false, hidl.Manager12, hidl.RegisterClientCallback, name, held, client.listener)
	held.Release()
	// A parcel that holds the service counts as a client until it is freed.
	freeParcels := func() {
		eventually(t, "every parcel is freed", func() bool {
			return errors.Join(client.Flush(), server.Flush()) == nil && !strings.Contains(w.State(), "buffer ")
		})
	}
	freeParcels()
	w.Manager("hwbinder").CheckClients()
	server.expect(false, hidl.Manager12, hidl.TryUnregister, name, service)
	freeParcels()
	w.Manager("hwbinder").CheckClients()
	server.hears("clients false")
	freeParcels()
	server.expect(true, hidl.Manager12, hidl.TryUnregister, name, service)
	client.expectList(hidl.Manager10, hidl.ListByInterface, []string{foo10})
}

func TestHIDLRefusesBadRequests(t *testing.T) {
	h := newHAL(t, newHIDLWorld(t))
	for _, c := range []struct {
		token string
		code  uint32
		want  parcel.Status
	}{{hidl.Manager12, hidl.List, parcel.BadType}, {hidl.Manager10, hidl.Get, parcel.NotEnoughData}, {hidl.Manager12, 15, parcel.UnknownTransaction}} {
		if _, err := h.manager.Call(c.code, hidl.NewRequest(h.Process.Process, c.token)); !errors.Is(err, c.want) {
			t.Errorf("code %d: %v, want %v", c.code, err, c.want)
		}
	}
}
