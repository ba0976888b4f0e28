package decode

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/builtin"
)

const maxSlices = 64

// slice is a span that a thread marked in a trace.
type slice struct {
	// method is set until the call that a client's slice names has been sent.
	method methodName
	// call is the one that the thread was serving, and serves says that the slice spans its work.
	call   binder.EventID
	serves bool
	lock   *LockWait
	since  binder.Time
}

// methodName is what a slice calls a method. The interface mostly lacks its package.
type methodName struct {
	iface, method string
	hidl          bool
}

// parseMethodSlice reads "AIDL::cpp::IFoo::bar::cppServer" or "HIDL::IFoo::bar::client".
func parseMethodSlice(name string) (m methodName, server, ok bool) {
	parts := slices.AppendSeq(make([]string, 0, 8), strings.SplitSeq(name, "::"))
	if m.hidl = parts[0] == "HIDL"; len(parts) < 4 || !m.hidl && parts[0] != "AIDL" {
		return m, false, false
	}
	side := strings.ToLower(parts[len(parts)-1])
	if m.iface, m.method = parts[len(parts)-3], parts[len(parts)-2]; strings.HasPrefix(m.method, "#") || strings.HasPrefix(m.method, "UNKNOWN_") {
		m.method = ""
	}
	server = strings.HasSuffix(side, "server")
	return m, server, m.iface != "" && (server || strings.HasSuffix(side, "client"))
}

// serving returns the call whose code a traced thread is running.
func (t *thread) serving() *flight { return cmp.Or(t.serves(), t.trace.took) }

func (d *Decoder) beginSlice(t *thread, name string) {
	s, f := slice{since: d.now.Time}, t.serving()
	if f != nil {
		s.call = f.ID
	}
	switch m, server, ok := parseMethodSlice(name); {
	case !ok:
		s.lock = parseContention(name)
	case !server:
		s.method = m
	// A later slice in one call is of a local object that the server calls.
	case f != nil && !f.sliced:
		f.sliced, s.serves = true, true
		if d.learn(f, m); f.Oneway() && t.top() != f {
			d.push(t, f)
		}
	}
	if len(t.trace.slices) < maxSlices {
		t.trace.slices = append(t.trace.slices, s)
	}
}

func (d *Decoder) endSlice(t *thread) {
	n := len(t.trace.slices)
	if n == 0 {
		return
	}
	s, f := t.trace.slices[n-1], t.serving()
	t.trace.slices = t.trace.slices[:n-1]
	switch {
	case f == nil || f.ID != s.call:
	case s.lock != nil:
		if s.lock.Duration = time.Duration(d.now.Time - s.since); f.Lock == nil || s.lock.Duration > f.Lock.Duration {
			f.Lock = s.lock
		}
	case s.serves && f.Oneway():
		d.handled(f)
	}
}

// openLock returns the monitor that a call's server is waiting for now.
func (d *Decoder) openLock(f *flight) *LockWait {
	if f.server == nil || f.server.trace == nil {
		return nil
	}
	for _, s := range f.server.trace.slices {
		if waited := time.Duration(d.now.Time - s.since); s.lock != nil && s.call == f.ID && (f.Lock == nil || waited > f.Lock.Duration) {
			lock := *s.lock
			lock.Duration = waited
			return &lock
		}
	}
	return nil
}

// parseContention reads the slice that ART writes while a thread waits for a monitor:
// "monitor contention with owner NAME (ID) at METHOD waiters=N blocking from METHOD".
// The id is the owner's tid in some releases, and ART's own number in others.
func parseContention(name string) *LockWait {
	rest, ok := strings.CutPrefix(name, "monitor contention with owner ")
	rest, wanted, _ := strings.Cut(rest, " blocking from ")
	rest, held, found := strings.Cut(rest, ") at ")
	if !found {
		rest, _, _ = strings.Cut(rest, " waiters=")
	}
	id := strings.LastIndex(rest, " (")
	if !ok || id < 0 {
		return nil
	}
	return &LockWait{Owner: rest[:id], HeldIn: javaMethod(held), WantedIn: javaMethod(wanted)}
}

// javaMethod makes "int a.b.Class.run(int)(Class.java:7)" into "Class.run".
func javaMethod(signature string) string {
	name, _, whole := strings.Cut(signature, "(")
	if !whole {
		return ""
	}
	name = name[strings.LastIndexByte(name, ' ')+1:]
	class := name[:max(strings.LastIndexByte(name, '.'), 0)]
	return name[strings.LastIndexByte(class, '.')+1:]
}

func (d *Decoder) nameByClientSlice(t *thread, f *flight) {
	if n := len(t.trace.slices); n > 0 && t.trace.slices[n-1].method.iface != "" {
		d.learn(f, t.trace.slices[n-1].method)
		t.trace.slices[n-1].method = methodName{}
	}
}

// namedInterface is what is known of the interface of one node.
type namedInterface struct {
	name string
	// methods are the names that slices gave, and decls the schemas that agree with them.
	methods map[uint32]string
	decls   []*schema.Decl
}

// learn takes a slice's name for a call, and so for its object.
func (d *Decoder) learn(f *flight, m methodName) {
	f.slice = m
	n := f.target
	// Every object answers the reserved codes, whatever its interface.
	if n == nil || n.Node == 0 || f.Code > android.CodeLastUser {
		return
	}
	if n.named == nil {
		n.named = &namedInterface{name: m.iface, methods: map[uint32]string{}, decls: d.declarations(m.iface, m.hidl)}
	}
	i := n.named
	if m.method == "" || i.methods[f.Code] == m.method || len(i.methods) >= maxCodes {
		return
	}
	i.methods[f.Code] = m.method
	i.decls = slices.DeleteFunc(i.decls, func(decl *schema.Decl) bool {
		declared := decl.Method(f.Code)
		return declared == nil || declared.Name != m.method
	})
}

// declarations returns the interfaces that a name, with or without its package, can mean.
func (d *Decoder) declarations(name string, hidl bool) []*schema.Decl {
	builtIn := builtin.Source()
	if d.tracing.shortNames == nil {
		d.tracing.shortNames = map[string][]string{}
		for _, full := range slices.Concat(d.catalog.Names(), builtIn.Names()) {
			d.tracing.shortNames[schema.ShortName(full)] = append(d.tracing.shortNames[schema.ShortName(full)], full)
		}
	}
	var decls []*schema.Decl
	for _, full := range slices.Concat(d.tracing.shortNames[name], []string{name}) {
		for _, decl := range slices.Concat(d.catalog.Lookup(full), builtIn.Lookup(full)) {
			if decl.Kind == schema.Interface && decl.HIDL == hidl && !slices.Contains(decls, decl) {
				decls = append(decls, decl)
			}
		}
	}
	return decls
}

// nameTraced names a call by its own slice, by other calls to its object, or by a schema.
func (d *Decoder) nameTraced(f *flight) {
	f.Interface, f.Method, f.Candidates, f.Lock = f.slice.iface, f.slice.method, nil, cmp.Or(d.openLock(f), f.Lock)
	if !f.Request.Seen || !f.Has(FactCode) {
		return
	}
	if reserved := builtin.Reserved(f.Code); len(reserved) > 0 && f.Method == "" {
		f.Method = reserved[0].Name
	}
	if f.target == nil || f.target.named == nil || f.Code > android.CodeLastUser {
		return
	}
	i := f.target.named
	f.Interface, f.Method = i.name, cmp.Or(f.Method, i.methods[f.Code])
	if len(i.decls) > 0 && !slices.ContainsFunc(i.decls, func(decl *schema.Decl) bool { return decl.Name != i.decls[0].Name }) {
		f.Interface = i.decls[0].Name
	}
	if f.Target.Interface = f.Interface; f.Method != "" {
		return
	}
	for _, decl := range i.decls {
		if m := decl.Method(f.Code); m != nil && !slices.Contains(f.Candidates, m.Name) {
			f.Candidates = append(f.Candidates, m.Name)
		}
	}
	if len(f.Candidates) == 1 {
		f.Method, f.Candidates = f.Candidates[0], nil
	}
}
