package ipc_test

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bindertrace/bindertrace/binder/ipc"
)

// newFactory returns a service that gives a new object for each call, and counts
// those that are in use.
func newFactory(server process, inUse *atomic.Int32) *ipc.Object {
	return server.NewObject(descriptor, func(call *ipc.Call) error {
		made := server.NewObject(descriptor, doNothing)
		inUse.Add(1)
		made.OnUnused = func() { inUse.Add(-1) }
		call.Reply.WriteBinder(made)
		return nil
	})
}

// passBack returns the binder that it is given.
func passBack(call *ipc.Call) error {
	b := call.Request.ReadBinder()
	if b != nil {
		defer b.Release()
	}
	call.Reply.WriteBinder(b)
	return nil
}

func TestBindersKeepTheirIdentity(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.client()
	service := w.share(server, server.NewObject(descriptor, passBack), client)
	manager, err := client.ContextManager()
	w.check(err)
	for _, sent := range []ipc.Binder{client.NewObject(descriptor, nil), service, manager, nil} {
		reply := w.call(client, service, 1, func(p *ipc.Parcel) { p.WriteBinder(sent) })
		if got := reply.ReadBinder(); got != sent || reply.Err() != nil {
			t.Errorf("sent %T, got another %T (%v)", sent, got, reply.Err())
		}
	}
	request := client.NewRequest(descriptor)
	request.WriteBinder(server.NewObject(descriptor, nil))
	if _, err := service.Call(1, request); err == nil {
		t.Error("sent an object that belongs to another process")
	}
}

func TestLastReleaseReachesTheOwner(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.client()
	var inUse atomic.Int32
	factory := w.share(server, newFactory(server, &inUse), client)
	made := w.call(client, factory, 1, nil).ReadBinder()
	made.Retain()
	made.Release()
	w.check(ipc.Ping(made))
	if inUse.Load() != 1 || server.Stats().Objects != 2 {
		t.Fatalf("%d in use, %+v", inUse.Load(), server.Stats())
	}
	made.Release()
	w.eventually("the object is dropped", func() bool { return inUse.Load() == 0 && server.Stats().Objects == 1 })

	// The next object gets the same handle, which the old proxy must not reach.
	next := w.call(client, factory, 1, nil).ReadBinder()
	made.Release()
	if err := ipc.Ping(made); !errors.Is(err, ipc.ErrReleased) {
		t.Errorf("a released proxy gave %v", err)
	}
	w.check(ipc.Ping(next))
	next.Release()
	w.call(client, factory, 1, nil).Discard()
	w.eventually("an unread binder is dropped", func() bool { return inUse.Load() == 0 })
}

func TestObjectThatNeverArrivesIsUnused(t *testing.T) {
	w := newWorld(t)
	server, client := w.open(4<<10), w.client()
	service := w.share(server, server.NewObject(descriptor, nil), client)
	unused := 0
	callback := client.NewObject(descriptor, nil)
	callback.OnUnused = func() { unused++ }
	request := client.NewRequest(descriptor)
	request.WriteBinder(callback)
	request.WriteBytes(make([]byte, 1<<17))
	if _, err := service.Call(1, request); !errors.Is(err, ipc.ErrFailed) || unused != 1 || client.Stats().Objects != 0 {
		t.Errorf("got %v, %d notices, and %+v", err, unused, client.Stats())
	}
}

func TestForgottenProxyIsCollected(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.client()
	var inUse atomic.Int32
	factory := w.share(server, newFactory(server, &inUse), client)
	defer factory.Release()
	w.call(client, factory, 1, nil)
	w.eventually("the object is dropped", func() bool {
		runtime.GC()
		return inUse.Load() == 0
	})
	if got := client.Stats().Forgotten; got != 1 {
		t.Errorf("%d proxies count as forgotten", got)
	}
}

// Handles are reused and proxies revived all the while.
func TestConcurrentAcquireAndRelease(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.server()
	var inUse atomic.Int32
	factory := w.share(server, newFactory(server, &inUse), client)
	defer factory.Release()
	w.check(server.ServiceManager().Add(w.serviceName(), server.NewObject(descriptor, passBack)))
	own := client.NewObject(descriptor, nil)
	round := func() error {
		shared, err := client.ServiceManager().Check(w.serviceName())
		if err != nil {
			return err
		}
		defer shared.Release()
		request := client.NewRequest(descriptor)
		request.WriteBinder(own)
		if reply, err := shared.Call(1, request); err != nil || reply.ReadBinder() != own {
			return errors.Join(err, errors.New("our object did not come back"))
		}
		reply, err := factory.Call(1, client.NewRequest(descriptor))
		if err != nil {
			return err
		}
		made := reply.ReadBinder()
		defer made.Release()
		_, err = made.LinkToDeath(func() { t.Error("told of a death that did not happen") })
		return errors.Join(err, ipc.Ping(made))
	}
	var callers sync.WaitGroup
	for range 6 {
		callers.Go(func() {
			for range 40 {
				if err := round(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	callers.Wait()
	w.eventually("only the manager and the factory are held", func() bool {
		return inUse.Load() == 0 && client.Stats().Proxies == 2 && client.Stats().Objects == 0 && server.Stats().Proxies == 1
	})
}

func TestDeath(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.server()
	var inUse atomic.Int32
	service := w.share(server, newFactory(server, &inUse), client)
	unwatched := w.call(client, service, 1, nil).ReadBinder()
	told := make(chan string, 4)
	link := func(b ipc.Binder, name string) (unlink func()) {
		unlink, err := b.LinkToDeath(func() { told <- name })
		w.check(err)
		return unlink
	}
	link(service, "unlinked alone")()
	link(service, "first")
	link(service, "unlinked among others")()
	link(service, "second")
	w.check(server.Close())
	if first, second := receive(w, told), receive(w, told); first != "first" || second != "second" {
		t.Errorf("told %q and %q", first, second)
	}
	if err := ipc.Ping(service); !errors.Is(err, ipc.ErrDead) {
		t.Errorf("a call gave %v", err)
	}
	if _, err := service.LinkToDeath(func() {}); !errors.Is(err, ipc.ErrDead) {
		t.Errorf("a new link gave %v", err)
	}
	link(unwatched, "late")
	if got := receive(w, told); got != "late" {
		t.Errorf("told %q", got)
	}
	if _, err := client.ServiceManager().Check(w.serviceName()); !errors.Is(err, ipc.ErrNotFound) {
		t.Errorf("looking the dead service up gave %v", err)
	}
}

func TestDeathDuringACall(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.client()
	read := make(chan string, 1)
	service := w.share(server, server.NewObject(descriptor, func(call *ipc.Call) error {
		server.Close()
		// The request was in the mapping, and must not fault.
		read <- call.Request.ReadString()
		return nil
	}), client)
	request := client.NewRequest(descriptor)
	request.WriteString("last words")
	if _, err := service.Call(1, request); !errors.Is(err, ipc.ErrDead) {
		t.Errorf("got %v", err)
	}
	receive(w, read)
}

func TestClientsDeathReleasesObjects(t *testing.T) {
	w := newWorld(t)
	server, client := w.server(), w.client()
	var inUse atomic.Int32
	factory := w.share(server, newFactory(server, &inUse), client)
	made := w.call(client, factory, 1, nil).ReadBinder()
	w.check(client.Close())
	w.eventually("the object is dropped", func() bool { return inUse.Load() == 0 })
	if err := ipc.Ping(made); !errors.Is(err, ipc.ErrClosed) {
		t.Errorf("a closed process's call gave %v", err)
	}
}
