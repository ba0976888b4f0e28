package servicemanager_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/bindertest"
	"github.com/bindertrace/bindertrace/emulator/servicemanager"
	"github.com/bindertrace/bindertrace/internal/android"
)

// The bytes of releases 8 to 15 are compared with Android's own in package
// managercheck. These tests cover the hooks, and the releases beyond.

func eachRelease(t *testing.T, from parcel.Release, config servicemanager.Config, test func(*testing.T, *bindertest.World, parcel.Release)) {
	for release := from; android.Release(release).Valid(); release++ {
		t.Run(release.String(), func(t *testing.T) {
			test(t, bindertest.NewWith(t, bindertest.Config{Release: release, Manager: config}), release)
		})
	}
}

func expect(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s gave %v, want %v", what, got, want)
	}
}

// find returns the descriptor of the service with a name.
func find(p *bindertest.Process, name string) (string, error) {
	service, err := p.ServiceManager().Check(name)
	if err != nil {
		return "", err
	}
	defer service.Release()
	return ipc.Descriptor(service)
}

func refusal(release parcel.Release, code parcel.ExceptionCode) error {
	if release >= parcel.Android11 {
		return code
	}
	return parcel.PermissionDenied
}

func TestRegistry(t *testing.T) {
	eachRelease(t, parcel.Android4, servicemanager.Config{}, func(t *testing.T, w *bindertest.World, release parcel.Release) {
		server, client := w.Process("server"), w.Process("client")
		add := func(name, descriptor string) error {
			return server.ServiceManager().Add(name, server.NewObject(descriptor, nil))
		}
		expect(t, "adding", errors.Join(add("a", "first"), add("b", "other"), add("a", "second")), nil)
		expect(t, "a long name", add(strings.Repeat("n", 128), ""), refusal(release, parcel.ExIllegalArgument))
		if got, err := find(client, "a"); got != "second" {
			t.Errorf("a replaced service is %q, %v", got, err)
		}
		want := []string{"b", "a"}
		if release >= parcel.Android11 {
			want = []string{"a", "b", "manager"}
		}
		if got, err := client.ServiceManager().List(ipc.DumpAll); !slices.Equal(got, want) {
			t.Errorf("the list is %q, %v", got, err)
		}
		server.Kill()
		_, err := find(client, "a")
		expect(t, "a dead service", err, ipc.ErrNotFound)
	})
}

func TestUIDs(t *testing.T) {
	eachRelease(t, parcel.Android4, servicemanager.Config{}, func(t *testing.T, w *bindertest.World, release parcel.Release) {
		as := func(uid binder.UID) *bindertest.Process {
			return w.ProcessWith("p", bindertest.ProcessConfig{UID: uid})
		}
		media, app, isolated := as(1013), as(1010001), as(99001)
		options := ipc.AddOptions{AllowIsolated: true}
		expect(t, "media's add", media.ServiceManager().Add("media.player", media.NewObject("", nil)), nil)
		expect(t, "media's add", media.ServiceManager().AddWith("media.log", media.NewObject("", nil), options), nil)
		if err := media.ServiceManager().Add("nfc", media.NewObject("", nil)); (err != nil) != (release == parcel.Android4) {
			t.Errorf("adding another daemon's name gave %v", err)
		}
		expect(t, "an app's add", app.ServiceManager().Add("app", app.NewObject("", nil)), refusal(release, parcel.ExSecurity))
		_, err := find(app, "media.player")
		expect(t, "an app's lookup", err, nil)
		_, err = find(isolated, "media.player")
		expect(t, "an isolated lookup", err, ipc.ErrNotFound)
		_, err = find(isolated, "media.log")
		expect(t, "an allowed isolated lookup", err, nil)
	})
}

func TestPolicySeesLabels(t *testing.T) {
	config := servicemanager.Config{SecurityContexts: true, Policy: func(c servicemanager.Caller, _ servicemanager.Action, name string) bool {
		return c.SecurityContext == "u:r:trusted:s0" && name != "reserved"
	}}
	eachRelease(t, parcel.Android10, config, func(t *testing.T, w *bindertest.World, release parcel.Release) {
		trusted := w.ProcessWith("trusted", bindertest.ProcessConfig{UID: 10001, SecurityContext: "u:r:trusted:s0"})
		expect(t, "a trusted app's add", trusted.ServiceManager().Add("a", trusted.NewObject("", nil)), nil)
		expect(t, "a reserved name", trusted.ServiceManager().Add("reserved", trusted.NewObject("", nil)), refusal(release, parcel.ExSecurity))
		_, err := find(w.Process("root"), "a")
		expect(t, "a denied lookup", err, ipc.ErrNotFound)
	})
}

func TestLazyService(t *testing.T) {
	wanted := make(chan string, 8)
	config := servicemanager.Config{StartService: func(name string) { wanted <- name }}
	eachRelease(t, parcel.Android11, config, func(t *testing.T, w *bindertest.World, _ parcel.Release) {
		server, client := w.Process("server"), w.Process("client")
		service, hasClients := server.NewObject("lazy", nil), make(chan bool, 4)
		_, err := find(client, "checked")
		expect(t, "a check", err, ipc.ErrNotFound)
		started := make(chan error)
		go func() {
			started <- errors.Join(server.ServiceManager().Add(<-wanted, service),
				server.ServiceManager().WatchClients("lazy", service, func(has bool) { hasClients <- has }))
		}()
		held, err := client.ServiceManager().Get(t.Context(), "lazy")
		expect(t, "starting", errors.Join(err, <-started), nil)
		// Before 14, as on a device, it takes two clients to keep a service registered.
		other := w.Process("other")
		alsoHeld, err := other.ServiceManager().Check("lazy")
		expect(t, "a second lookup", err, nil)
		w.Manager("binder").CheckClients()
		if !<-hasClients {
			t.Fatal("the client was not reported")
		}
		expect(t, "leaving with a client", server.ServiceManager().TryUnregister("lazy", service), parcel.ExIllegalState)
		held.Release()
		alsoHeld.Release()
		// Parcels that are still to be freed count as clients for a moment.
		for len(hasClients) == 0 {
			w.Manager("binder").CheckClients()
		}
		if <-hasClients {
			t.Fatal("the client's going was not reported")
		}
		for server.ServiceManager().TryUnregister("lazy", service) != nil {
			w.Manager("binder").CheckClients()
		}
		_, err = find(client, "lazy")
		expect(t, "an unregistered service", err, ipc.ErrNotFound)
		for len(wanted) > 0 {
			if name := <-wanted; name != "lazy" {
				t.Errorf("%q was started", name)
			}
		}
	})
}

func TestManifestAndVendorManager(t *testing.T) {
	const declared = "demo.ILight/default"
	config := servicemanager.Config{Manifest: servicemanager.Declare(declared)}
	eachRelease(t, parcel.Android12, config, func(t *testing.T, w *bindertest.World, _ parcel.Release) {
		system, vendor := w.Process("system"), w.ProcessWith("vendor", bindertest.ProcessConfig{Device: "/dev/vndbinder"})
		add := func(p *bindertest.Process, name string) error {
			hal := p.NewObject("demo.ILight", nil)
			hal.VINTF = true
			return p.ServiceManager().Add(name, hal)
		}
		expect(t, "a declared name", add(system, declared), nil)
		expect(t, "an undeclared name", add(system, "demo.ILight/other"), parcel.ExIllegalArgument)
		if got, err := system.ServiceManager().DeclaredInstances("demo.ILight"); !slices.Equal(got, []string{"default"}) {
			t.Errorf("the instances are %q, %v", got, err)
		}
		if got, err := vendor.ServiceManager().IsDeclared(declared); got || err != nil {
			t.Errorf("vndservicemanager says %v, %v", got, err)
		}
		expect(t, "the vendor's add", add(vendor, "vendor.only"), nil)
		_, err := find(vendor, declared)
		expect(t, "a lookup across devices", err, ipc.ErrNotFound)
		_, err = find(system, "vendor.only")
		expect(t, "a lookup across devices", err, ipc.ErrNotFound)
	})
}

func TestServiceUnion(t *testing.T) {
	// Status, presence and tag; from 16 a parcelable with the binder and its laziness.
	eachRelease(t, parcel.Android15QPR1, servicemanager.Config{}, func(t *testing.T, w *bindertest.World, release parcel.Release) {
		p := w.Process("p")
		service := p.NewObject("", nil)
		expect(t, "adding", p.ServiceManager().AddWith("a", service, ipc.AddOptions{DumpPriority: ipc.DumpDefault | 1<<30}), nil)
		request := p.NewRequest(android.ManagerDescriptor)
		request.WriteString("a")
		reply := callManager(t, p, 2, request)
		ok := reply.ReadBool() && reply.ReadInt32() == 0
		if release == parcel.Android15QPR1 {
			ok = ok && reply.ReadBinder() == service
		} else {
			ok = ok && reply.ReadBool() && reply.ReadInt32() == 36 && reply.ReadBinder() == service && reply.ReadBool()
		}
		if !ok || reply.Remaining() != 0 {
			t.Errorf("getService2 returned %x", reply.Data())
		}
	})
}

func TestCheckServiceAccess(t *testing.T) {
	p := bindertest.NewWith(t, bindertest.Config{Release: parcel.Android17}).Process("proxy")
	for permission, want := range map[string]bool{"find": true, "add": false} {
		request := p.NewRequest(android.ManagerDescriptor)
		request.WriteParcelable(func() {
			request.WriteString("u:r:app:s0")
			request.WriteInt32(1)
			request.WriteInt32(10001)
		})
		request.WriteString("a")
		request.WriteString(permission)
		if got := callManager(t, p, 17, request).ReadBool(); got != want {
			t.Errorf("an app may %s: %v", permission, got)
		}
	}
}

func callManager(t *testing.T, p *bindertest.Process, code uint32, request *ipc.Parcel) *ipc.Parcel {
	t.Helper()
	manager, err := p.ContextManager()
	expect(t, "connecting", err, nil)
	defer manager.Release()
	reply, err := manager.Call(code, request)
	expect(t, "calling", err, nil)
	return reply
}

func TestSecondManager(t *testing.T) {
	_, err := servicemanager.New(bindertest.New(t).Process("second").Process, servicemanager.Config{})
	expect(t, "a second manager", err, binder.EBUSY)
}
