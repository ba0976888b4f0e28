package unparcel

import (
	"sort"
	"strings"

	"github.com/bindertrace/bindertrace/decode/internal/bytecode"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// Code gives access to the device's own classes.
type Code interface {
	// Machines returns nil if there are none.
	Machines() *bytecode.Pool
}

// codeState is what a Reader knows of the code that it has run on a parcel.
type codeState struct {
	// machine is held for all attempts at the parcel, and begun says that this one has used it.
	machine *bytecode.Machine
	begun   bool
	// off keeps code out of a guess that it has already spoilt.
	off bool
	// first and last are where the first and the last value that code read begin, or -1.
	first, last int
}

// machine returns the machine, ready for this attempt, or nil if there is no code.
func (r *Reader) machine() *bytecode.Machine {
	c := &r.code
	if c.off || r.in.Code == nil {
		return nil
	}
	if c.machine == nil {
		pool := r.in.Code.Machines()
		if pool == nil {
			return nil
		}
		c.machine = pool.Get(len(r.data))
	}
	if !c.begun {
		c.begun = true
		c.machine.Begin((*codeParcel)(r), r.attempt.guesses)
	}
	return c.machine
}

func (r *Reader) releaseMachine() {
	if r.code.machine != nil {
		r.code.machine.Release()
		r.code.machine = nil
	}
}

// codeOf returns the code of a class, with the machine ready to run it.
func (r *Reader) codeOf(class *knownClass) bytecode.Parcelable {
	m := r.machine()
	if m == nil {
		return bytecode.Parcelable{}
	}
	if class.code == (bytecode.Parcelable{}) {
		class.code = m.Parcelable(class.name)
	}
	return class.code
}

// beginCode notes that code is about to read, which only a parcel that adds up will confirm.
func (r *Reader) beginCode() {
	if r.code.last = r.pos; r.code.first < 0 {
		r.code.first = r.pos
	}
	r.markUnconfirmed()
}

// isContainer reports whether a class only carries other values. Its code
// copies bytes or makes calls of its own, so the built-in reader is always the one to use.
func isContainer(class string) bool {
	switch class {
	case bundleClass, persistableBundleClass, "android.os.ParcelFileDescriptor", "android.os.ParcelableHolder":
		return true
	}
	return strings.HasSuffix(class, "ParceledListSlice") && builtInReader(class) != nil
}

// hasOwnShape reports whether the built-in reader of a class shows it in a form
// that its fields would not give, such as a Uri as its text.
func hasOwnShape(class string) bool {
	switch class {
	case "android.os.UserHandle", code.CharSequence, attributionClass, clipClass:
		return true
	}
	return isURI(class) || isBinderWrapper(class)
}

// opaque reads a class whose layout is in no declaration.
func (r *Reader) opaque(name, class string) {
	found := r.find(class)
	builtIn := found.builtIn
	switch {
	case found.isContainer || !r.codeOf(found).HasCode():
	case found.code.IsListSlice():
		builtIn = func(r *Reader, name string) { r.listSlice(name, false) }
	default:
		r.byCode(name, class, found.code, builtIn)
		return
	}
	if builtIn != nil {
		builtIn(r, name)
	} else {
		r.unknownLayout(class)
	}
}

// byCode reads a class by its own code. BuiltIn is our reader of it, or nil.
func (r *Reader) byCode(name, class string, code bytecode.Parcelable, builtIn func(*Reader, string)) {
	start, mark := r.pos, len(r.stack)
	r.readClass(name, class, code)
	switch {
	case builtIn == nil:
	case r.stop == nil && hasOwnShape(class):
		r.reshape(mark, builtIn)
	case r.stop != nil && !r.stop.Misfit && r.stop.Offset < len(r.data) && r.depth < maxDepth && r.budget > 0:
		// The code could not be followed.
		r.stack = r.stack[:mark]
		r.resume(mark, start)
		builtIn(r, name)
	}
}

// readClass adds the value of a class, or as much of it as there was before a stop.
func (r *Reader) readClass(name, class string, code bytecode.Parcelable) {
	g := r.open(r.pos)
	if r.limitValues(r.pos); r.stop != nil {
		r.depth--
		return
	}
	r.beginCode()
	values := r.code.machine.ReadClass(code, class)
	if r.depth--; len(values) > 0 && (r.stop == nil || len(values[0].Items) > 0) {
		r.stack = append(r.stack, values[0])
		r.stack[g.mark].Name = name
	}
}

// reshape replaces the value at mark by the built-in reader's, if that agrees with the code on where it ends.
func (r *Reader) reshape(mark int, builtIn func(*Reader, string)) {
	byCode, end, tried, missing := r.stack[mark], r.pos, r.trial, r.body.Missing
	defer func() { r.trial, r.code.off, r.body.Missing = tried, false, missing }()
	r.code.off = true
	for untried := r.in.Form.releaseSet(); untried != 0; r.attempt.release = untried.newest() {
		r.stack, r.otherReleases, r.body.Missing = r.stack[:mark], 0, nil
		r.resume(mark, int(byCode.Start))
		if builtIn(r, byCode.Name); r.stop == nil && r.pos == end && r.body.Missing == nil {
			return
		}
		untried &= r.otherReleases
	}
	r.stack = append(r.stack[:mark], byCode)
	r.resume(mark, end)
}

// markGuessed marks the values that a guess at a branch has shaped.
func (r *Reader) markGuessed(values []value.Value) {
	if r.code.begun {
		for _, span := range r.code.machine.Guessed() {
			markInferred(values, span.From, span.To)
		}
	}
}

// markInferred marks what lies between two offsets.
func markInferred(values []value.Value, from, to int) {
	first := sort.Search(len(values), func(i int) bool { return int(values[i].End) > from })
	for i := first; i < len(values) && int(values[i].Start) < to; i++ {
		if v := &values[i]; len(v.Items) == 0 || int(v.Start) >= from && int(v.End) <= to {
			v.Inferred = true
		} else {
			markInferred(v.Items, from, to)
		}
	}
}

// codeParcel is a Reader as a [bytecode.Parcel].
type codeParcel Reader

func (p *codeParcel) Position() int { return p.pos }
func (p *codeParcel) Size() int     { return p.in.Size }

func (p *codeParcel) Stop(misfit bool, reason string) {
	(*Reader)(p).stopAt(p.pos, misfit, "%s", reason)
}

func (p *codeParcel) Rewind(to int) { (*Reader)(p).seek(to) }

func (p *codeParcel) Room(n int) []value.Value { return (*Reader)(p).room(n) }

// pop moves the one value after mark into v.
func (p *codeParcel) pop(mark int, v *value.Value) bool {
	ok := p.stop == nil && len(p.stack) == mark+1
	if ok {
		*v = p.stack[mark]
	} else {
		(*Reader)(p).unknown("a value could not be read")
	}
	p.stack = p.stack[:mark]
	return ok
}

func (p *codeParcel) Handles(class string) bool {
	d := (*Reader)(p).find(class).decl
	return isContainer(class) || hasOwnShape(class) || p.code.machine.Parcelable(class).IsListSlice() ||
		d != nil && (d.Kind == schema.Struct || d.Kind == schema.Union)
}

func (p *codeParcel) ReadClass(class string, v *value.Value) bool {
	mark := len(p.stack)
	(*Reader)(p).instance("", class)
	return p.pop(mark, v)
}

func (p *codeParcel) ReadNative(class, method string, v *value.Value) bool {
	mark := len(p.stack)
	(*Reader)(p).native(class, method)
	return p.pop(mark, v)
}

func (p *codeParcel) Skip(to int, v *value.Value) bool {
	r, mark := (*Reader)(p), len(p.stack)
	if to > r.limit || to%4 != 0 {
		r.misfit(r.pos, "a part of %d bytes does not fit the %d left", to-r.pos, r.limit-r.pos)
	} else if to > len(r.data) {
		r.notRecorded(r.pos)
	} else {
		r.sized(to-r.pos, func() {})
	}
	return p.pop(mark, v)
}

func (p *codeParcel) ReadNumber(e bytecode.Encoding) (n int64, start, end int32, ok bool) {
	r, start := (*Reader)(p), int32(p.pos)
	switch e {
	case bytecode.Int:
		n = int64(r.i32())
	case bytecode.Long:
		n = r.i64()
	case bytecode.Bool:
		n = int64(r.intBetween("a boolean", 0, 1))
	case bytecode.Byte:
		n = r.i8()
	case bytecode.Presence:
		n = int64(r.intBetween("a presence word", 0, 1))
	case bytecode.Count:
		n = int64(r.count(4))
	}
	return n, start, int32(r.pos), r.stop == nil
}

func (p *codeParcel) Read(e bytecode.Encoding, v *value.Value) bool {
	mark := len(p.stack)
	(*Reader)(p).encoded("", e)
	return p.pop(mark, v)
}

// encodedTypes holds the encodings that are those of AIDL's types.
var encodedTypes = [...]schema.Type{
	bytecode.Int: {Kind: schema.Int32}, bytecode.Long: {Kind: schema.Int64}, bytecode.Bool: {Kind: schema.Bool}, bytecode.Byte: {Kind: schema.Int8},
	bytecode.Float: {Kind: schema.Float}, bytecode.Double: {Kind: schema.Double}, bytecode.String16: {Kind: schema.String},
	bytecode.Binder: {Kind: schema.Binder}, bytecode.FD: {Kind: schema.FileDescriptor},
	bytecode.ByteList: arrayOf(schema.Int8), bytecode.IntList: arrayOf(schema.Int32), bytecode.LongList: arrayOf(schema.Int64),
	bytecode.FloatList: arrayOf(schema.Float), bytecode.DoubleList: arrayOf(schema.Double), bytecode.BoolList: arrayOf(schema.Bool),
	bytecode.CharList: arrayOf(schema.Char), bytecode.String16List: arrayOf(schema.String), bytecode.BinderList: arrayOf(schema.Binder),
	bytecode.TaggedList: {Kind: schema.List}, bytecode.TaggedMap: {Kind: schema.Map},
}

func (r *Reader) encoded(name string, e bytecode.Encoding) {
	switch e {
	case bytecode.String8:
		r.string(name, 1)
	case bytecode.String8List:
		r.list(name, func() { r.string("", 1) })
	case bytecode.Blob:
		r.blob(name)
	case bytecode.Bundle:
		r.bundle(name, bundleClass)
	case bytecode.PersistableBundle:
		r.bundle(name, persistableBundleClass)
	case bytecode.CharSequence:
		r.charSequence(name)
	case bytecode.CharSequenceList:
		r.list(name, func() { r.charSequence("") })
	case bytecode.Size, bytecode.SizeF:
		r.size(name, e == bytecode.SizeF)
	case bytecode.Serializable:
		r.container(name, tagSerializable)
	case bytecode.Tagged:
		r.tagged(name)
	case bytecode.ArrayMap:
		start := r.pos
		r.entries(name, start, r.count(8), func() { r.string16("key") }, r.tagged)
	case bytecode.SparseArray:
		r.sparse(name, r.tagged)
	case bytecode.SparseBools:
		r.sparse(name, r.bool)
	case bytecode.SparseInts:
		r.sparse(name, func(key string) { r.int(key) })
	default:
		r.value(name, &encodedTypes[e], nil)
	}
}
