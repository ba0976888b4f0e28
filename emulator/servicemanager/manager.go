package servicemanager

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Config holds a manager's options. The zero value is a device with no SELinux,
// no manifest and no lazy services. Its hooks run while the manager is busy, so
// they must not wait for it.
type Config struct {
	// Policy replaces [UIDPolicy].
	Policy Policy
	// Manifest returns the instances that the device declares.
	Manifest func() []Instance
	// StartService is called when getService finds nothing, from Android 11. It
	// should start the lazy service of that name, if there is one.
	StartService func(name string)
	// ClientInterval is how often [Manager.Serve] looks for lazy services that
	// have lost their clients: Android's 5 s by default, and never if negative.
	ClientInterval time.Duration
	// SecurityContexts asks the driver for each caller's label, as Android does
	// from 10. Every call then fails on a kernel that has none to give.
	SecurityContexts bool
	// AllowHostClients also accepts the token of a libbinder built outside
	// Android, which names no partition.
	AllowHostClients bool
	// PID is what the manager reports as its own; this program's by default.
	PID binder.PID
}

// Instance is an entry of a device's VINTF manifest.
type Instance struct {
	// Name is the service's, such as "android.hardware.light.ILights/default".
	Name string
	// Apex names the package that can update it, if any.
	Apex string
	// IP and Port are where it listens, if it is reached over a network.
	IP   string
	Port int32
}

// Manager is a running servicemanager.
type Manager struct {
	process *ipc.Process
	release android.Release
	config  Config

	// mu guards whichever registry the release uses.
	mu     sync.Mutex
	legacy legacyRegistry
	aidl   registry
}

// New makes the process its device's context manager. Nothing is answered until
// [Manager.Serve] is called, or the process serves in some other way.
func New(process *ipc.Process, config Config) (*Manager, error) {
	m := &Manager{process: process, release: android.Release(process.Format().Release), config: config}
	m.config.PID = cmp.Or(config.PID, binder.PID(os.Getpid()))
	if config.Policy == nil {
		m.config.Policy = UIDPolicy(process.Format().Release)
	}
	object := process.NewRawObject(android.ManagerDescriptor, m.handle)
	object.WantSecurityContext = config.SecurityContexts
	if m.release.AIDLManager() {
		m.aidl.init(object, m.config.PID)
	}
	switch err := process.BecomeContextManager(object); {
	case errors.Is(err, binder.EBUSY):
		return nil, fmt.Errorf("the device already has a servicemanager: stop it, or use another device (%w)", err)
	case errors.Is(err, binder.EPERM):
		return nil, fmt.Errorf("only the user who ran the device's first servicemanager may run another (%w)", err)
	case err != nil:
		return nil, err
	}
	return m, nil
}

// Serve answers requests on the calling goroutine until the process is closed.
func (m *Manager) Serve() error {
	if interval := cmp.Or(m.config.ClientInterval, 5*time.Second); interval > 0 && m.release.AIDLManager() {
		ticker, done := time.NewTicker(interval), make(chan struct{})
		defer ticker.Stop()
		defer close(done)
		go func() {
			for {
				select {
				case <-ticker.C:
					m.CheckClients()
				case <-done:
					return
				}
			}
		}()
	}
	return m.process.Serve()
}

func (m *Manager) handle(call *ipc.Call) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := &request{Manager: m, call: call, caller: Caller{call.PID, call.UID, call.SecurityContext}}
	if call.Local {
		r.caller.PID = m.config.PID
	}
	defer r.releaseArguments()
	if m.release.AIDLManager() {
		return r.serveAIDL()
	}
	return r.serveLegacy()
}

// request is one call to the manager.
type request struct {
	*Manager
	call   *ipc.Call
	caller Caller
	// header is the token's, which the caller's callbacks will expect too.
	header    parcel.Header
	arguments []ipc.Binder
}

func (r *request) may(action Action, name string) bool {
	return r.config.Policy(r.caller, action, name)
}

func (r *request) releaseArguments() {
	for _, b := range r.arguments {
		b.Release()
	}
}

// readBinder reads an argument that is good until the request ends, and may not be null.
func (r *request) readBinder() ipc.Binder {
	b := r.call.Request.ReadBinder()
	if b == nil {
		r.call.Request.Fail(parcel.UnexpectedNull)
	} else {
		r.arguments = append(r.arguments, b)
	}
	return b
}

// watch has the manager's lock taken and died called when b's process has gone.
func (m *Manager) watch(b ipc.Binder, died func()) (unlink func(), err error) {
	return b.LinkToDeath(func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		died()
	})
}
