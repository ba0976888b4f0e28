package servicemanager

import (
	"strings"

	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// manifestMethods are those that take a name and answer from the manifest.
var manifestMethods = map[android.Method]func(*request, string) *refusal{
	android.IsDeclared: describe(func(out *parcel.Parcel, instance *Instance) {
		out.WriteBool(instance != nil)
	}),
	android.UpdatableViaApex: describe(func(out *parcel.Parcel, instance *Instance) {
		if instance == nil || instance.Apex == "" {
			out.WriteNull()
		} else {
			out.WriteString(instance.Apex)
		}
	}),
	android.GetConnectionInfo: describe(func(out *parcel.Parcel, instance *Instance) {
		if instance == nil || instance.IP == "" {
			out.WriteBool(false)
			return
		}
		out.WriteParcelable(func() {
			out.WriteString(instance.IP)
			out.WriteInt32(instance.Port)
		})
	}),
	android.GetDeclaredInstances: search(func(instance Instance, descriptor string) (string, bool) {
		return strings.CutPrefix(instance.Name, descriptor+"/")
	}),
	android.GetUpdatableNames: search(func(instance Instance, apex string) (string, bool) {
		return instance.Name, apex != "" && instance.Apex == apex
	}),
}

// describe makes a method that reports on one instance, which may be nil.
func describe(write func(*parcel.Parcel, *Instance)) func(*request, string) *refusal {
	return func(r *request, name string) *refusal {
		if !r.may(Find, name) {
			return serviceDenied
		}
		write(&r.call.Reply.Parcel, r.declared(name))
		return nil
	}
}

// search makes a method that lists the matching instances which the caller may
// find. It throws only if there are some and all are denied.
func search(match func(instance Instance, query string) (string, bool)) func(*request, string) *refusal {
	return func(r *request, query string) *refusal {
		var found []string
		denied := false
		for _, instance := range r.manifest() {
			if result, ok := match(instance, query); ok && r.may(Find, instance.Name) {
				found = append(found, result)
			} else if ok {
				denied = true
			}
		}
		if denied && len(found) == 0 {
			return listDenied
		}
		r.call.Reply.WriteStrings(found)
		return nil
	}
}

// isVendor reports whether this is vndservicemanager, which knows nothing of VINTF.
func (m *Manager) isVendor() bool { return m.process.Format().Header == parcel.HeaderVendor }

func (m *Manager) manifest() []Instance {
	if m.config.Manifest == nil || m.isVendor() {
		return nil
	}
	return m.config.Manifest()
}

func (m *Manager) declared(name string) *Instance {
	for _, instance := range m.manifest() {
		if instance.Name == name {
			return &instance
		}
	}
	return nil
}

// Declare returns a [Config.Manifest] with instances of these names.
func Declare(names ...string) func() []Instance {
	instances := make([]Instance, len(names))
	for i, name := range names {
		instances[i].Name = name
	}
	return func() []Instance { return instances }
}
