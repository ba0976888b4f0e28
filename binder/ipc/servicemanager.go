package ipc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// ServiceManager is a client of the servicemanager of the process's release. A
// method that the release lacks fails with [errors.ErrUnsupported].
type ServiceManager struct {
	process *Process
	target  atomic.Pointer[Binder]
}

// ServiceManager returns the process's client. It connects on first use.
func (p *Process) ServiceManager() *ServiceManager { return &p.manager }

// DumpPriority is a set of the passes in which dumpsys visits a service.
type DumpPriority int32

// The DUMP_FLAG_ constants of IServiceManager.
const (
	DumpCritical DumpPriority = 1 << iota
	DumpHigh
	DumpNormal
	DumpDefault
	DumpProto
	DumpAll = DumpCritical | DumpHigh | DumpNormal | DumpDefault
)

// AddOptions are the rarer arguments of addService.
type AddOptions struct {
	// AllowIsolated lets isolated processes find the service.
	AllowIsolated bool
	// DumpPriority is [DumpDefault] if zero.
	DumpPriority DumpPriority
}

func (m *ServiceManager) release() android.Release {
	return android.Release(m.process.config.Format.Release)
}

func (m *ServiceManager) connect() (Binder, error) {
	if target := m.target.Load(); target != nil {
		return *target, nil
	}
	target, err := m.process.ContextManager()
	if errors.Is(err, ErrDead) {
		return nil, fmt.Errorf("no servicemanager is running on this device: %w", err)
	} else if err != nil {
		return nil, err
	}
	if !m.target.CompareAndSwap(nil, &target) {
		target.Release()
	}
	return *m.target.Load(), nil
}

// call returns the reply at its result.
func (m *ServiceManager) call(method android.Method, arguments func(*Parcel)) (*Parcel, error) {
	code := m.release().ManagerCode(method)
	if code == 0 {
		return nil, fmt.Errorf("servicemanager: Android %v has no %s: %w", m.release(), method, errors.ErrUnsupported)
	}
	target, err := m.connect()
	if err != nil {
		return nil, err
	}
	request := m.process.NewRequest(android.ManagerDescriptor)
	arguments(request)
	reply, err := target.Transact(code, request, 0)
	if m.release().AIDLManager() {
		reply, err = callMethod(reply, err)
	}
	if errors.Is(err, parcel.BadType) {
		return nil, fmt.Errorf("servicemanager: %s: %w: is it Android %v's, as Config.Format says?", method, err, m.release())
	} else if err != nil {
		return nil, fmt.Errorf("servicemanager: %s: %w", method, err)
	}
	return reply, nil
}

// callWithBinders calls a method that takes a name and binders, and returns nothing.
func (m *ServiceManager) callWithBinders(method android.Method, name string, binders ...Binder) error {
	_, err := m.call(method, func(request *Parcel) {
		request.WriteString(name)
		for _, b := range binders {
			request.WriteBinder(b)
		}
	})
	return err
}

// ask calls a method that takes a name, and reads its result.
func ask[T any](m *ServiceManager, method android.Method, name string, read func(*Parcel) T) (result T, err error) {
	reply, err := m.call(method, func(request *Parcel) { request.WriteString(name) })
	if err != nil {
		return result, err
	}
	defer reply.Discard()
	return read(reply), reply.Err()
}

// Add registers a service under a name, in place of any other.
func (m *ServiceManager) Add(name string, service Binder) error {
	return m.AddWith(name, service, AddOptions{})
}

// AddWith is Add with options.
func (m *ServiceManager) AddWith(name string, service Binder, options AddOptions) error {
	_, err := m.call(android.AddService, func(request *Parcel) {
		request.WriteString(name)
		request.WriteBinder(service)
		request.WriteBool(options.AllowIsolated)
		if m.release().HasDumpPriority() {
			request.WriteInt32(int32(cmp.Or(options.DumpPriority, DumpDefault)))
		}
	})
	return err
}

// Check returns a service that the caller must release, or [ErrNotFound].
func (m *ServiceManager) Check(name string) (Binder, error) {
	return m.lookUp(android.CheckService, name)
}

func (m *ServiceManager) lookUp(method android.Method, name string) (Binder, error) {
	service, err := ask(m, method, name, func(reply *Parcel) Binder {
		// In every form of the reply the service is the only object.
		if len(reply.held) == 0 {
			return nil
		}
		reply.ReadRaw(reply.held[0].offset - reply.Position())
		return reply.ReadBinder()
	})
	if err == nil && service == nil {
		return nil, fmt.Errorf("%w: %q", ErrNotFound, name)
	}
	return service, err
}

// How long Get waits before it asks again: libbinder's intervals, but for a
// quicker start when it has to poll.
const (
	firstPoll     = time.Millisecond
	slowestPoll   = 100 * time.Millisecond
	notifiedRetry = time.Second
)

// Get waits for a service, which the caller must release, and has a lazy one
// started. If ctx ends first, the error matches both ctx's and [ErrNotFound].
//
// From Android 11 a process with a thread pool is told of the registration.
// Otherwise Get polls, as it does while there is no servicemanager yet.
func (m *ServiceManager) Get(ctx context.Context, name string) (Binder, error) {
	registered := make(chan struct{}, 1)
	canWatch := m.release().AIDLManager() && m.process.loopers.Load() > 0
	for delay := firstPoll; ; {
		service, err := m.lookUp(android.GetService, name)
		if !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrDead) {
			return service, err
		}
		if canWatch && ctx.Err() == nil && errors.Is(err, ErrNotFound) {
			canWatch = false
			stop, err := m.Watch(name, func(Binder) {
				select {
				case registered <- struct{}{}:
				default:
				}
			})
			if err == nil {
				defer stop()
				delay = notifiedRetry
			}
		}
		select {
		case <-registered:
		case <-time.After(delay):
		case <-m.process.done:
			return nil, ErrClosed
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", err, ctx.Err())
		}
		delay = max(delay, min(2*delay, slowestPoll))
	}
}

// List returns the names of the services that have any of the priorities.
func (m *ServiceManager) List(priority DumpPriority) ([]string, error) {
	if m.release().AIDLManager() {
		reply, err := m.call(android.ListServices, func(request *Parcel) { request.WriteInt32(int32(priority)) })
		if err != nil {
			return nil, err
		}
		return reply.ReadStrings(), reply.Err()
	}
	var names []string
	for index := int32(0); ; index++ {
		reply, err := m.call(android.ListServices, func(request *Parcel) {
			request.WriteInt32(index)
			if m.release().HasDumpPriority() {
				request.WriteInt32(int32(priority))
			}
		})
		if errors.Is(err, parcel.PermissionDenied) {
			return names, nil // The old manager ends its list so.
		} else if err != nil {
			return nil, err
		}
		// It cannot fit the longest names into its reply.
		if name := reply.ReadString(); reply.Err() == nil {
			names = append(names, name)
		}
	}
}

// Watch calls registered for each registration under a name, and at once if
// there is one already, until stop. To keep the service, it must retain it.
func (m *ServiceManager) Watch(name string, registered func(service Binder)) (stop func(), err error) {
	callback := m.process.NewObject(android.ServiceCallbackDescriptor, func(call *Call) error {
		call.Request.ReadString()
		if service := call.Request.ReadBinder(); service != nil {
			defer service.Release()
			registered(service)
		}
		return nil
	})
	if err := m.callWithBinders(android.RegisterForNotifications, name, callback); err != nil {
		return nil, err
	}
	// That fails only if the manager or the callback has gone already.
	return func() { _ = m.callWithBinders(android.UnregisterForNotifications, name, callback) }, nil
}

// WatchClients tells a service that this process has added when it gains its
// first client and when it loses its last. A lazy service then calls
// [ServiceManager.TryUnregister], and exits if that succeeds.
func (m *ServiceManager) WatchClients(name string, service Binder, changed func(hasClients bool)) error {
	callback := m.process.NewObject(android.ClientCallbackDescriptor, func(call *Call) error {
		if about := call.Request.ReadBinder(); about != nil {
			about.Release()
		}
		if hasClients := call.Request.ReadBool(); call.Request.Err() == nil {
			changed(hasClients)
		}
		return nil
	})
	return m.callWithBinders(android.RegisterClientCallback, name, service, callback)
}

// TryUnregister removes a service whose clients are watched, unless it has any.
func (m *ServiceManager) TryUnregister(name string, service Binder) error {
	return m.callWithBinders(android.TryUnregisterService, name, service)
}

// IsDeclared reports whether the device's manifest has an instance, such as
// "android.hardware.light.ILights/default".
func (m *ServiceManager) IsDeclared(name string) (bool, error) {
	return ask(m, android.IsDeclared, name, (*Parcel).ReadBool)
}

// DeclaredInstances lists the manifest's instances of an interface.
func (m *ServiceManager) DeclaredInstances(descriptor string) ([]string, error) {
	return ask(m, android.GetDeclaredInstances, descriptor, (*Parcel).ReadStrings)
}
