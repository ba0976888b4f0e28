package unparcel

import (
	"math"

	"github.com/bindertrace/bindertrace/decode/internal/bytecode"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
)

// bindings are the type arguments of the generic parcelable being read.
type bindings struct {
	args  []schema.Type
	outer *bindings
}

func (b *bindings) substitute(t *schema.Type) (*schema.Type, *bindings) {
	for t.Kind == schema.Parameter && b != nil && t.Len < len(b.args) {
		t, b = &b.args[t.Len], b.outer
	}
	return t, b
}

// value reads one argument, result, field or element.
func (r *Reader) value(name string, t *schema.Type, env *bindings) {
	t, env = env.substitute(t)
	start := r.pos
	switch t.Kind {
	case schema.Bool:
		r.bool(name)
	case schema.Int8:
		v := r.i8()
		r.add(value.Int, name, start).Int = v
	case schema.Char:
		v := r.intBetween("a char", 0, math.MaxUint16)
		r.add(value.String, name, start).Text = string(v)
	case schema.Int16, schema.Int32:
		r.int(name)
	case schema.Int64:
		r.long(name)
	case schema.Float:
		r.float(name)
	case schema.Double:
		r.double(name)
	case schema.String:
		r.string16(name)
	case schema.Binder:
		r.binder(name, t.Name)
	case schema.FileDescriptor:
		r.fd(name)
	case schema.Array:
		r.array(name, t, env)
	case schema.List:
		if len(t.Args) == 0 {
			r.taggedList(name)
		} else {
			r.list(name, func() { r.value("", &t.Args[0], env) })
		}
	case schema.Map:
		if len(t.Args) != 2 {
			r.taggedMap(name)
		} else {
			r.entries(name, start, r.count(8), func() { r.value("key", &t.Args[0], env) }, func(key string) { r.value(key, &t.Args[1], env) })
		}
	case schema.Named:
		r.named(name, t, env)
	default:
		r.unknown("the type of %s is not known", name)
	}
}

// entries reads a map. Keys that are not strings make it a list of pairs.
func (r *Reader) entries(name string, start, n int, key func(), entry func(key string)) {
	if n < 0 {
		r.add(value.Null, name, start)
		return
	}
	g, kind := r.open(start), value.Map
	for first := true; n > 0 && r.stop == nil; n, first = n-1, false {
		pair := r.open(r.pos)
		if key(); r.stop == nil && r.stack[pair.mark].Kind != value.String && first {
			kind = value.List
		}
		if r.stop != nil || kind == value.List || r.stack[pair.mark].Kind != value.String {
			entry("value")
			r.close(pair, value.Struct, "", "")
			continue
		}
		text := r.stack[pair.mark].Text
		r.stack, r.depth = r.stack[:pair.mark], r.depth-1
		entry(text)
		r.includeFraming(pair.mark, pair.start)
	}
	r.close(g, kind, name, "")
}

var packedTypes = map[schema.Kind]struct {
	name  string
	width int
}{schema.Int32: {"int", 4}, schema.Int64: {"long", 8}, schema.Float: {"float", 4}, schema.Double: {"double", 8}}

func (r *Reader) array(name string, t *schema.Type, env *bindings) {
	element, env := env.substitute(&t.Args[0])
	start := r.pos
	n, _ := r.peek(0)
	if t.Len > 0 && n > 0 && int(n) != t.Len {
		r.misfit(start, "an array of %d has length %d", t.Len, n)
	}
	switch d := element.Decl; {
	case element.Kind == schema.Int8:
		r.byteArray(name)
	case d != nil && d.Kind == schema.Enum && d.Backing == schema.Int8 && n >= 0:
		b := r.take(r.count(1))
		g := r.open(start)
		for i, member := range b {
			v := r.enum(d, "", start+4+i, int64(int8(member)))
			v.End = v.Start + 1
		}
		r.close(g, value.List, name, "")
	case n >= packedFrom && packedTypes[element.Kind].width > 0:
		packed := packedTypes[element.Kind]
		b := r.take(r.count(packed.width) * packed.width)
		v := r.add(value.Packed, name, start)
		v.Type, v.Int, v.Bytes = packed.name, int64(n), b
	default:
		r.list(name, func() { r.value("", element, env) })
	}
}

func (r *Reader) enum(d *schema.Decl, name string, start int, n int64) *value.Value {
	v := r.add(value.Enum, name, start)
	v.Type, v.Int = d.Name, n
	// The search is linear, so a long list of a huge enum gets names only at its start.
	if cost := len(d.Constants) / 256; cost == 0 || r.budget > 2*len(r.data)+cost {
		r.budget, v.Text = r.budget-cost, d.ConstantName(n)
	}
	return v
}

func (r *Reader) named(name string, t *schema.Type, env *bindings) {
	start, mark, d := r.pos, len(r.stack), t.Decl
	var found *knownClass
	if d == nil {
		found = r.find(t.Name)
		d = found.decl
	}
	switch {
	case d != nil && d.Kind == schema.Enum && d.Backing == schema.Int64:
		r.enum(d, name, start, r.i64())
	case d != nil && d.Kind == schema.Enum && d.Backing == schema.Int8:
		r.enum(d, name, start, r.i8())
	case d != nil && d.Kind == schema.Enum:
		r.enum(d, name, start, int64(r.i32()))
	case d != nil && d.Kind == schema.Interface, d == nil && r.atBinder():
		r.binder(name, t.Name)
	case d == nil && found.builtIn == nil && !r.codeOf(found).HasCode():
		r.noteMissing(t.Name)
		r.unknown("%s is not among the schemas", t.Name)
	case r.present(name):
		if len(t.Args) == 0 {
			r.parcelable(name, t.Name, d, nil)
		} else {
			r.parcelable(name, t.Name, d, &bindings{t.Args, env})
		}
		r.includeFraming(mark, start)
	}
}

// knownClass is a class with our own reader of it, or else its declaration. Both may be nil.
type knownClass struct {
	name        string
	builtIn     func(r *Reader, name string)
	decl        *schema.Decl
	isContainer bool
	// code is set by codeOf.
	code bytecode.Parcelable
}

// find remembers its last few results, since the elements of a list all ask for
// the same classes. What it returns is valid until its next call.
func (r *Reader) find(class string) *knownClass {
	for i := range r.found {
		if r.found[i].name == class {
			return &r.found[i]
		}
	}
	if len(r.found) == maxFound {
		r.found = r.found[:maxFound/2]
	}
	found := knownClass{name: class, builtIn: builtInReader(class), isContainer: isContainer(class)}
	if found.builtIn == nil && r.in.Types != nil {
		if versions := r.in.Types.Lookup(schema.DottedName(class)); len(versions) > 0 && !versions[0].HIDL {
			found.decl = versions[0]
		}
	}
	r.found = append(r.found, found)
	return &r.found[len(r.found)-1]
}

const maxFound = 8

// parcelable reads what writeToParcel wrote.
func (r *Reader) parcelable(name, class string, d *schema.Decl, env *bindings) {
	if d == nil || d.Kind != schema.Struct && d.Kind != schema.Union {
		r.opaque(name, class)
		return
	}
	g := r.open(r.pos)
	if d.Kind == schema.Union {
		tag := r.intBetween("a member of "+schema.ShortName(class), 0, int32(len(d.Fields))-1)
		if r.stop == nil {
			r.value(d.Fields[tag].Name, &d.Fields[tag].Type, env)
		}
	} else {
		// An older sender leaves fields out at the end, and a newer one adds some.
		r.sized(int(r.i32())-4, func() {
			for i := 0; i < len(d.Fields) && r.pos < r.limit && r.stop == nil; i++ {
				r.value(d.Fields[i].Name, &d.Fields[i].Type, env)
			}
		})
	}
	r.close(g, value.Struct, name, class)
}

// namedParcelable reads what writeParcelable wrote: a class name and a body.
func (r *Reader) namedParcelable(name string) {
	start, mark := r.pos, len(r.stack)
	if class, ok := r.chars(2); ok {
		r.instance(name, class)
		r.includeFraming(mark, start)
	} else {
		r.add(value.Null, name, start)
	}
}

func (r *Reader) instance(name, class string) { r.parcelable(name, class, r.find(class).decl, nil) }
