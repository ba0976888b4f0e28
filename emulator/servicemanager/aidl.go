package servicemanager

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

var le = binary.LittleEndian

// serveAIDL is the stub of IServiceManager from Android 11: it reads a call's
// arguments in full before anything is done about them.
func (r *request) serveAIDL() error {
	in, method := r.call.Request, r.release.ManagerMethod(r.call.Code)
	if method == "" {
		return r.serveBuiltin()
	}
	token := in.ReadToken()
	r.header = token.Header
	ours := token.Header == r.process.Format().Header || token.Header == parcel.HeaderUnknown && r.config.AllowHostClients
	if in.Err() != nil || !ours || token.Descriptor != android.ManagerDescriptor {
		return parcel.BadType
	}
	act := r.readArguments(method)
	if err := in.Err(); errors.Is(err, parcel.UnexpectedNull) {
		return parcel.ExNullPointer
	} else if err != nil {
		return err
	}
	if in.Remaining() > 0 && r.release >= android.Android13 && method != android.GetServiceDebugInfo {
		return &parcel.Exception{
			Code:    parcel.ExBadParcelable,
			Message: fmt.Sprintf("Parcel data not fully consumed, unread size: %d", in.Remaining()),
		}
	}
	r.call.Reply.WriteException(nil)
	if refused := act(); refused != nil {
		return refused.exception(r.release)
	}
	return nil
}

func (r *request) serveBuiltin() error {
	switch r.call.Code {
	case android.CodeDebugPID:
		r.call.Reply.WriteInt32(int32(r.config.PID))
	case android.CodeExtension:
		r.writeBinder(r.call.Reply, nil)
	default:
		return r.call.ServeBuiltin()
	}
	return nil
}

// readArguments returns the method, ready to run and write its result.
func (r *request) readArguments(method android.Method) func() *refusal {
	in := r.call.Request
	switch method {
	case android.ListServices:
		priority := ipc.DumpPriority(in.ReadInt32())
		return func() *refusal { return r.list(priority) }
	case android.GetServiceDebugInfo:
		return r.debugInfo
	case android.CheckServiceAccess:
		return r.readAccessCheck()
	}
	name := in.ReadString()
	switch method {
	case android.AddService:
		s := &service{binder: r.readBinder()}
		s.stability = le.Uint32(in.Data()[in.Position()-4:])
		s.allowIsolated, s.priority = in.ReadBool(), ipc.DumpPriority(in.ReadInt32())
		return func() *refusal { return r.add(name, s) }
	case android.RegisterClientCallback:
		service, callback := r.readBinder(), r.readBinder()
		return func() *refusal { return r.registerClientCallback(name, service, callback) }
	case android.GetService, android.GetService2, android.CheckService, android.CheckService2:
		return func() *refusal { return r.lookUp(method, name) }
	}
	if act, ok := nameAndBinderMethods[method]; ok {
		b := r.readBinder()
		return func() *refusal { return act(r, name, b) }
	}
	return func() *refusal { return manifestMethods[method](r, name) }
}

var nameAndBinderMethods = map[android.Method]func(*request, string, ipc.Binder) *refusal{
	android.RegisterForNotifications:   (*request).registerForNotifications,
	android.UnregisterForNotifications: (*request).unregisterForNotifications,
	android.TryUnregisterService:       (*request).tryUnregister,
}

// readAccessCheck serves a proxy that asks on behalf of another caller.
func (r *request) readAccessCheck() func() *refusal {
	in := r.call.Request
	var other Caller
	present := in.ReadParcelable(func() {
		other = Caller{SecurityContext: in.ReadString(), PID: binder.PID(in.ReadInt32()), UID: binder.UID(in.ReadInt32())}
	})
	if !present {
		in.Fail(parcel.UnexpectedNull)
	}
	name, action := in.ReadString(), Action(in.ReadString())
	return func() *refusal {
		if action != Add && action != Find && action != List {
			return unknownPermission
		}
		if action == List {
			name = ""
		}
		r.call.Reply.WriteBool(r.may(action, name) && r.config.Policy(other, action, name))
		return nil
	}
}

// writeService passes a service on with the stability word that it came with,
// whose version Android 12 keeps.
func (m *Manager) writeService(p *ipc.Parcel, s *service) {
	if m.writeBinder(p, s.binder); s.stability != 0 {
		le.PutUint32(p.Data()[len(p.Data())-4:], s.stability)
	}
}

// writeBinder writes b with the flags that the release's manager gives it. They
// mean nothing on a handle, but are part of the reply's bytes.
func (m *Manager) writeBinder(p *ipc.Parcel, b ipc.Binder) {
	// The lowest priority at which a call may run: nice 19, until 14 stopped asking.
	const background = 0x13
	var flags binder.ObjectFlags
	if _, local := b.(*ipc.Object); local || m.release < android.Android13 {
		flags = binder.ObjectAcceptsFDs
	}
	if m.release < android.Android14 {
		flags |= background
	}
	writeBinder(p, b, flags)
}

func writeBinder(p *ipc.Parcel, b ipc.Binder, flags binder.ObjectFlags) {
	start := len(p.Data())
	p.WriteBinder(b)
	le.PutUint32(p.Data()[start+4:], uint32(flags))
}
