package bytecode

import (
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// This file models the parts of Java's and Android's libraries that readers of
// parcels depend on. Any other method of theirs returns an unknown value.

// libraryShape gives the shape of a class that is modelled.
func libraryShape(c *class) (shape, bool) {
	switch c.name {
	case "java.lang.String", "java.lang.StringBuilder":
		return text, true
	case "java.util.ArrayList", "java.util.LinkedList", "java.util.Vector", "java.util.ArrayDeque", "java.util.HashSet",
		"java.util.LinkedHashSet", "java.util.TreeSet", "java.util.concurrent.CopyOnWriteArrayList",
		"android.util.ArraySet", "android.util.IntArray", "android.util.LongArray":
		return sequence, true
	case "java.util.HashMap", "java.util.LinkedHashMap", "java.util.TreeMap", "java.util.Hashtable", "java.util.EnumMap",
		"java.util.concurrent.ConcurrentHashMap", "android.util.ArrayMap", "android.util.SparseArray", "android.util.SparseIntArray",
		"android.util.SparseBooleanArray", "android.util.SparseLongArray", "android.util.LongSparseArray", "android.util.LongSparseLongArray":
		return mapping, true
	}
	return opaque, code.IsLibrary(c.descriptor)
}

func firstArgument(_ *Machine, _ *callSite, args []slot) slot { return argument(args, 0) }
func nothing(*Machine, *callSite, []slot) slot                { return slot{} }

func argument(args []slot, i int) slot {
	if i >= 0 && i < len(args) {
		return args[i]
	}
	return unknown
}

// staticModel returns the model of a call whose target does not depend on its receiver, or nil.
func staticModel(c *callSite) model {
	if c.ofParcel && (c.op == code.InvokeStatic) == (c.ref.Name == "obtain") {
		return parcelModel(c)
	}
	if c.ref.Name == "asInterface" && strings.HasPrefix(c.ref.Type, "(Landroid/os/IBinder;)") {
		return asInterface
	}
	if c.ref.MakesParcelling() {
		return newParcelling
	}
	if !code.IsLibrary(c.ref.Class) {
		return nil
	}
	switch c.class.name + "." + c.ref.Name {
	case "java.lang.Object.<init>":
		return nothing
	case "java.util.Objects.requireNonNull", "java.util.Arrays.asList", "java.util.List.copyOf", "java.util.Set.copyOf", "java.util.Map.copyOf",
		"java.util.Collections.unmodifiableList", "java.util.Collections.unmodifiableSet", "java.util.Collections.unmodifiableMap",
		"java.util.Collections.unmodifiableCollection", "java.util.Collections.synchronizedList", "java.util.Collections.synchronizedMap",
		"java.lang.Float.intBitsToFloat", "java.lang.Double.longBitsToDouble":
		return firstArgument
	case "java.util.Collections.emptyList", "java.util.Collections.emptySet", "java.util.Collections.emptyMap":
		return func(m *Machine, _ *callSite, _ []slot) slot {
			return slot{ref: m.newObject(m.listClass)}
		}
	case "java.util.Arrays.copyOf":
		return copyOf
	case "java.lang.System.arraycopy":
		return arrayCopy
	case "java.lang.Enum.<init>":
		return initEnum
	case "java.lang.Enum.valueOf":
		return enumNamed
	case "java.util.Objects.equals":
		return equals
	case "java.lang.Math.min", "java.lang.Math.max":
		if c.result == "I" {
			return minOrMax
		}
	case "java.lang.Integer.valueOf", "java.lang.Long.valueOf", "java.lang.Boolean.valueOf", "java.lang.Float.valueOf",
		"java.lang.Double.valueOf", "java.lang.Byte.valueOf", "java.lang.Short.valueOf", "java.lang.Character.valueOf":
		if !strings.HasPrefix(c.ref.Type, "(L") {
			return func(m *Machine, _ *callSite, args []slot) slot { return m.newBox(argument(args, 0)) }
		}
	}
	return nil
}

// instanceModel returns the model of a method of an object, or nil.
func instanceModel(c *class, s shape, ref *code.Ref) model {
	switch name := ref.Name; {
	case s == parcelCreator && name == "createFromParcel":
		return func(m *Machine, _ *callSite, args []slot) slot { return m.readClass(args[0].ref.class) }
	case s == parcelCreator && name == "newArray":
		return func(m *Machine, _ *callSite, args []slot) slot {
			return m.newArray(m.class("[Ljava/lang/Object;"), argument(args, 1))
		}
	case s == classLiteral && name == "cast":
		return func(_ *Machine, _ *callSite, args []slot) slot { return argument(args, 1) }
	case name == "equals":
		return equals
	case s == box && strings.HasSuffix(name, "Value"):
		return func(m *Machine, _ *callSite, args []slot) slot { return argument(args[0].ref.items, 0) }
	case s == text:
		return withReceiver(textModels[name])
	case s == instance && (name == "name" || name == "ordinal") && c.extends("Ljava/lang/Enum;"):
		return withReceiver(enumPart)
	case s == opaque && c.descriptor == iteratorClass:
		return withReceiver(iterate)
	case s == sequence, s == mapping, s == parsed:
		return withReceiver(collectionModels[name])
	}
	return nil
}

// withReceiver guards a model against code that calls it on null.
func withReceiver(method model) model {
	if method == nil {
		return nil
	}
	return func(m *Machine, c *callSite, args []slot) slot {
		if args[0].ref == nil {
			return unknown
		}
		return method(m, c, args)
	}
}

func asInterface(m *Machine, c *callSite, args []slot) slot {
	binder := argument(args, 0)
	if n := m.nodeOf(binder); n != nil && n.kind == value.Object {
		n.value.Type = m.resultClass(c).name
	}
	return binder
}

// newParcelling stands in for the reflection that makes a helper of Android's generated Parcelables.
func newParcelling(m *Machine, _ *callSite, args []slot) slot {
	if literal := argument(args, 0).ref; literal != nil && literal.shape == classLiteral {
		return slot{ref: m.unknownInstance(literal.class.descriptor)}
	}
	return unknown
}

func minOrMax(m *Machine, c *callSite, args []slot) slot {
	x, y := argument(args, 0), argument(args, 1)
	if x.unknown || y.unknown {
		return unknown
	} else if m.recording.holds(x, code.Less, y) == (c.ref.Name == "min") {
		return x
	}
	return y
}

func equals(m *Machine, _ *callSite, args []slot) slot {
	return m.equal(argument(args, 0), argument(args, 1))
}

func (m *Machine) equal(x, y slot) slot {
	a, b := x.ref, y.ref
	switch {
	case x.unknown || y.unknown:
	case a == nil || b == nil || a == b:
		return boolean(a == b && m.recording.holds(x, code.Equal, y))
	case a.shape != b.shape || a.vague || b.vague:
	case a.shape == text:
		m.steps -= int64(min(len(a.text), len(b.text)) / 64)
		return boolean(m.recording.text(a) == m.recording.text(b))
	case a.shape == box:
		x, y = argument(a.items, 0), argument(b.items, 0)
		return slot{n: boolean(m.recording.holds(x, code.Equal, y)).n, marks: marks{unknown: x.unknown || y.unknown}}
	case a.isEnum():
		return boolean(false)
	}
	return unknown
}

func (o *object) isBoolean() bool {
	return o.shape == box && o.permanent && o.class.name == "java.lang.Boolean"
}

func (o *object) isEnum() bool { return o.shape == instance && len(o.items) == 2 }

func initEnum(m *Machine, _ *callSite, args []slot) slot {
	if o := argument(args, 0).ref; m.mayChange(o) && len(args) == 3 {
		m.push(o, args[1])
		m.push(o, args[2])
	}
	return slot{}
}

func enumPart(_ *Machine, c *callSite, args []slot) slot {
	if c.ref.Name == "name" {
		return argument(args[0].ref.items, 0)
	}
	return argument(args[0].ref.items, 1).from(args[0])
}

func enumNamed(m *Machine, _ *callSite, args []slot) slot {
	class, name := argument(args, 0).ref, argument(args, 1).ref
	if class == nil || name == nil {
		return unknown
	}
	m.initialize(class.class)
	// The constants are looked for in $VALUES too, since a shrinker renames or removes their fields.
	for _, f := range class.class.statics {
		candidates := []slot{f.value}
		if o := f.value.ref; o != nil && o.shape == sequence {
			candidates = o.items
		}
		m.steps -= int64(len(candidates))
		for _, s := range candidates {
			if s.ref != nil && s.ref.isEnum() && s.ref.items[0].ref != nil && s.ref.items[0].ref.text == m.recording.text(name) {
				return s
			}
		}
	}
	return unknown
}

var textModels map[string]model

// onText makes a model that needs the text of its receiver.
func onText(method func(m *Machine, s string, args []slot) slot) model {
	return func(m *Machine, _ *callSite, args []slot) slot {
		if o := args[0].ref; m.reliable(o) && !args[0].unknown {
			m.steps -= int64(len(o.text) / 8)
			return method(m, m.recording.text(o), args[1:])
		}
		return unknown
	}
}

func init() {
	textModels = map[string]model{
		"intern": firstArgument, "<init>": appendText, "append": appendText,
		"toString": onText(func(m *Machine, s string, _ []slot) slot { return m.newText(s) }),
		"length":   lengthOfText,
		"isEmpty":  func(m *Machine, c *callSite, args []slot) slot { return m.isZero(lengthOfText(m, c, args)) },
		// A switch on a string starts with its hash.
		"hashCode": onText(func(_ *Machine, s string, _ []slot) slot {
			var hash int32
			for _, unit := range utf16.Encode([]rune(s)) {
				hash = 31*hash + int32(unit)
			}
			return integer(int(hash))
		}),
		"startsWith": onText(func(m *Machine, s string, args []slot) slot {
			if prefix := argument(args, 0).ref; m.reliable(prefix) && len(args) == 1 {
				return boolean(strings.HasPrefix(s, m.recording.text(prefix)))
			}
			return unknown
		}),
	}
}

// lengthOfText leaves open which text it is, since many classes check only that it is not empty.
func lengthOfText(m *Machine, _ *callSite, args []slot) slot {
	o := args[0].ref
	if !m.reliable(o) || args[0].unknown {
		return unknown
	}
	if m.steps -= int64(len(o.text) / 8); o.shape == text && o.source.Value != nil {
		return m.recording.size(o.source)
	}
	return slot{n: textLength(o.text)}
}

func (m *Machine) isZero(s slot) slot {
	return slot{n: boolean(m.recording.is(s, 0)).n, marks: marks{unknown: s.unknown}}
}

func appendText(m *Machine, c *callSite, args []slot) slot {
	if o := args[0].ref; m.mayChange(o) && len(args) > 1 {
		more := args[1].ref
		if c.ref.Name == "<init>" && more != nil && !args[1].derived {
			// A string that is made of bytes from the parcel names them.
			o.node = more.node
		}
		o.vague = o.vague || !m.reliable(more) || more.shape != text || len(args) > 2 || len(m.recording.text(o))+len(m.recording.text(more)) > maxText
		if !o.vague && m.reserve((len(o.text)+len(more.text))/16) {
			o.text, o.source = o.text+more.text, source{}
		}
	}
	return args[0]
}

var collectionModels map[string]model

func init() {
	collectionModels = map[string]model{
		"<init>": addAll, "addAll": addAll, "putAll": addAll, "add": addItem, "put": addItem, "append": addItem, "get": getItem,
		"keySet": keySet, "valueAt": getItem, "toArray": cloneItems, "clone": cloneItems, "iterator": newIterator, "ensureCapacity": nothing,
		"size":        func(m *Machine, _ *callSite, args []slot) slot { return m.length(args[0].ref) },
		"isEmpty":     func(m *Machine, _ *callSite, args []slot) slot { return m.isZero(m.length(args[0].ref)) },
		"contains":    func(*Machine, *callSite, []slot) slot { return unknown },
		"containsKey": func(*Machine, *callSite, []slot) slot { return unknown },
		"clear": func(m *Machine, _ *callSite, args []slot) slot {
			if o := args[0].ref; m.mayChange(o) {
				o.items, o.vague = nil, o.shape == parsed
			}
			return slot{}
		},
	}
}

// addAll is also a constructor, which takes a collection, a capacity or nothing.
func addAll(m *Machine, c *callSite, args []slot) slot {
	into := args[0].ref
	if !m.mayChange(into) || len(args) < 2 {
		return unknown
	}
	switch given, from := args[1], args[1].ref; {
	case strings.HasPrefix(c.ref.Type, "(I") && c.ref.Name == "<init>":
		if !given.derived {
			into.count = given.origin
		}
	case from != nil && len(into.items) == 0 && len(into.fields) == 0 && into.shape != parsed && (from.shape == parsed || from.shape == into.shape):
		// A copy stands for what was read as much as the original does.
		into.shape, into.source, into.vague = from.shape, from.source, !m.reliable(from)
		into.node, into.count, into.items = from.node, from.count, m.newSlots(len(from.items))
		copy(into.items, from.items)
	case from != nil && from.shape == into.shape && m.reliable(from):
		for _, item := range from.items {
			m.push(into, item)
		}
	default:
		if into.vague = true; len(into.items) == 0 && into.node == 0 {
			into.node = given.origin
		}
	}
	return unknown
}

// addItem appends. It does not look for an equal element or key, which a real parcel does not repeat.
func addItem(m *Machine, c *callSite, args []slot) slot {
	o := args[0].ref
	if !m.mayChange(o) {
		return unknown
	}
	last := len(args) - 1
	if last > 0 && c.isUpperHalf(last-1) {
		last--
	}
	switch {
	case o.shape == mapping && last >= 2:
		m.push(o, args[1])
		m.push(o, args[last])
	case o.shape == sequence && last >= 1:
		o.vague = o.vague || last > 1 && (args[1].unknown || !m.recording.is(args[1], len(o.items)))
		m.push(o, args[last])
	default:
		o.vague = true
	}
	return unknown
}

func getItem(m *Machine, c *callSite, args []slot) slot {
	o, key := args[0].ref, argument(args, 1)
	if o.shape != mapping {
		return m.element(o, key)
	}
	if !m.reliable(o) || c.ref.Name != "get" {
		return unknown
	}
	for i := len(o.items) - 2; i >= 0; i -= 2 {
		m.steps--
		if same := m.equal(o.items[i], key); same.unknown {
			return unknown
		} else if same.n != 0 {
			return o.items[i+1]
		}
	}
	if len(args) > 2 {
		return unknown
	}
	return slot{}
}

// keySet knows the keys of a Bundle or a map that the parcel has read.
func keySet(m *Machine, _ *callSite, args []slot) slot {
	from := args[0].ref
	if from.shape != parsed || from.source.Kind != value.Map || !m.reliable(from) {
		return unknown
	}
	if m.length(from).n > 0 {
		m.recording.abandon()
	}
	keys := m.newShaped(m.class("Ljava/util/HashSet;"), sequence)
	for i := 0; i < len(from.source.Items) && m.failure.kind == running; i++ {
		m.push(keys, m.newText(from.source.Items[i].Name).from(slot{origin: from.node}))
	}
	return slot{ref: keys}
}

func cloneItems(m *Machine, _ *callSite, args []slot) slot {
	from := args[0].ref
	o := m.newShaped(from.class, from.shape)
	o.source, o.node, o.count, o.vague, o.items = from.source, from.node, from.count, !m.reliable(from), m.newSlots(len(from.items))
	copy(o.items, from.items)
	// An enum's values() is a copy of a table, and must look like one.
	o.table = from.permanent || from.table
	if into := argument(args, 1).ref; m.mayChange(into) && into.shape == sequence {
		into.node = o.node
		copy(into.items, o.items)
	}
	return slot{ref: o}
}

func copyOf(m *Machine, c *callSite, args []slot) slot {
	from, length := argument(args, 0).ref, argument(args, 1)
	if have := m.length(from); have.unknown || length.unknown || m.recording.holds(have, code.NotEqual, length) {
		return unknown
	}
	return cloneItems(m, c, args[:1])
}

func arrayCopy(m *Machine, _ *callSite, args []slot) slot {
	into := argument(args, 2).ref
	if len(args) != 5 || !m.mayChange(into) {
		return slot{}
	}
	from, start, at, n := args[0].ref, m.recording.number(args[1]), m.recording.number(args[3]), m.recording.number(args[4])
	known := m.reliable(from) && !slices.ContainsFunc(args, func(s slot) bool { return s.unknown }) && min(start, at, n) >= 0
	if known && max(start, n) <= int64(len(from.items)) && start+n <= int64(len(from.items)) && at <= int64(len(into.items))-n {
		m.steps -= n
		copy(into.items[at:], from.items[start:start+n])
	} else if into.vague = true; from != nil && into.node == 0 {
		into.node = from.node
	}
	return slot{}
}

// iteratorClass is that of our iterators. Their items are the collection and the next index.
const iteratorClass = "Ljava/util/Iterator;"

func newIterator(m *Machine, _ *callSite, args []slot) slot {
	o := m.newShaped(m.class(iteratorClass), opaque)
	m.push(o, slot{ref: args[0].ref})
	m.push(o, slot{})
	return slot{ref: o}
}

func iterate(m *Machine, c *callSite, args []slot) slot {
	o := args[0].ref
	if len(o.items) != 2 || !m.mayChange(o) {
		return unknown
	}
	collection, index := o.items[0].ref, o.items[1]
	switch length := m.length(collection); c.ref.Name {
	case "hasNext":
		return slot{n: boolean(m.recording.holds(index, code.Less, length)).n, marks: marks{unknown: length.unknown}}
	case "next":
		o.items[1] = slot{n: index.n + 1}
		return m.element(collection, index)
	}
	if m.mayChange(collection) {
		collection.vague = true
	}
	return unknown
}
