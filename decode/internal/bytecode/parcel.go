package bytecode

import (
	"strings"

	"github.com/bindertrace/bindertrace/decode/value"
)

// Encoding is a way in which android.os.Parcel writes a value.
type Encoding uint8

// The encodings. Those with List in their name start with a count.
const (
	Int Encoding = iota
	Long
	Bool
	Byte
	// Presence is a 0 or a 1, and Count a length that fits the parcel, or -1.
	Presence
	Count
	Float
	Double
	String16
	String8
	Binder
	FD
	Blob
	ByteList
	IntList
	LongList
	FloatList
	DoubleList
	BoolList
	CharList
	String16List
	String8List
	BinderList
	Bundle
	PersistableBundle
	CharSequence
	CharSequenceList
	Size
	SizeF
	Serializable
	// Tagged is what writeValue writes. The next four hold such values.
	Tagged
	TaggedList
	TaggedMap
	ArrayMap
	SparseArray
	SparseBools
	SparseInts
)

// parcelReads are the methods of Parcel that read one value. Those that return
// nothing put it into their first argument.
var parcelReads = map[string]Encoding{
	"readInt": Int, "readLong": Long, "readFloat": Float, "readDouble": Double, "readBoolean": Bool, "readByte": Byte,
	"readString": String16, "readString16": String16, "readStringNoHelper": String16, "readString16NoHelper": String16,
	"readString8": String8, "readString8NoHelper": String8,
	"readStrongBinder": Binder, "readFileDescriptor": FD, "readRawFileDescriptor": FD, "readBlob": Blob,
	"createByteArray": ByteList, "readByteArray": ByteList, "createIntArray": IntList, "readIntArray": IntList,
	"createShortArray": IntList, "readShortArray": IntList, "createLongArray": LongList, "readLongArray": LongList,
	"createFloatArray": FloatList, "readFloatArray": FloatList, "createDoubleArray": DoubleList, "readDoubleArray": DoubleList,
	"createBooleanArray": BoolList, "readBooleanArray": BoolList, "createCharArray": CharList, "readCharArray": CharList,
	"createStringArray": String16List, "readStringArray": String16List, "createString16Array": String16List, "readString16Array": String16List,
	"createStringArrayList": String16List, "readStringList": String16List, "createString8Array": String8List, "readString8Array": String8List,
	"createBinderArray": BinderList, "readBinderArray": BinderList, "createBinderArrayList": BinderList, "readBinderList": BinderList,
	"createInterfaceArray": BinderList, "readInterfaceArray": BinderList, "createInterfaceArrayList": BinderList, "readInterfaceList": BinderList,
	"readBundle": Bundle, "readPersistableBundle": PersistableBundle,
	"readCharSequence": CharSequence, "readCharSequenceArray": CharSequenceList, "readCharSequenceList": CharSequenceList,
	"readSize": Size, "readSizeF": SizeF, "readSerializable": Serializable,
	"readValue": Tagged, "readList": TaggedList, "readArrayList": TaggedList, "readArray": TaggedList, "readArraySet": TaggedList,
	"readMap": TaggedMap, "readHashMap": TaggedMap, "readArrayMap": ArrayMap,
	"readSparseArray": SparseArray, "readSparseBooleanArray": SparseBools, "readSparseIntArray": SparseInts,
}

// parcelModel returns our own version of a method of Parcel, or nil for one that runs from the device's code.
func parcelModel(c *callSite) model {
	name := c.ref.Name
	if encoding, ok := parcelReads[name]; ok {
		return func(m *Machine, c *callSite, args []slot) slot {
			return m.deliver(c, args, m.valueOf(m.readEncoded(encoding), c.void || c.returnsObject))
		}
	}
	switch name {
	case "obtain":
		return func(m *Machine, _ *callSite, _ []slot) slot { return slot{ref: m.newObject(m.parcelClass)} }
	case "dataPosition":
		return func(m *Machine, _ *callSite, _ []slot) slot { return m.offset(bytesRead) }
	case "dataSize", "dataCapacity":
		return func(m *Machine, _ *callSite, _ []slot) slot { return m.offset(bytesInAll) }
	case "dataAvail":
		return func(m *Machine, _ *callSite, _ []slot) slot { return m.offset(bytesLeft) }
	case "setDataPosition":
		return func(m *Machine, _ *callSite, args []slot) slot { m.seek(args[len(args)-1]); return slot{} }
	case "enforceInterface", "enforceNoDataAvail", "readException", "readExceptionCode", "recycle", "hasReadWriteHelper", "getClassCookie":
		// The token and the status have been read before the code starts, and what is left over is checked after it.
		return func(*Machine, *callSite, []slot) slot { return slot{} }
	case "hasFileDescriptors", "marshall", "readCallingWorkSourceUid", "isForRpc":
		return func(*Machine, *callSite, []slot) slot { return unknown }
	case "readTypedObject":
		return func(m *Machine, _ *callSite, args []slot) slot { return m.readTyped(args[len(args)-1]) }
	case "createTypedArray", "createTypedArrayList", "readTypedArray", "readTypedList":
		return func(m *Machine, c *callSite, args []slot) slot {
			return m.deliver(c, args, m.readList(func() slot { return m.readTyped(args[len(args)-1]) }))
		}
	case "readParcelable":
		return func(m *Machine, _ *callSite, _ []slot) slot { return m.readNamed() }
	case "readParcelableArray", "readParcelableList":
		return func(m *Machine, c *callSite, args []slot) slot { return m.deliver(c, args, m.readList(m.readNamed)) }
	case "readParcelableCreator":
		return func(m *Machine, _ *callSite, _ []slot) slot { return m.readCreator() }
	case "readCreator":
		return func(m *Machine, _ *callSite, args []slot) slot { return m.create(args[min(1, len(args)-1)]) }
	}
	return nil
}

// measure is one of the numbers that say where the code is in its parcel.
type measure uint8

const (
	bytesRead measure = iota
	bytesLeft
	bytesInAll
)

func (m *Machine) measure(which measure) int64 {
	switch which {
	case bytesRead:
		return int64(m.parcel.Position())
	case bytesLeft:
		return int64(m.parcel.Size() - m.parcel.Position())
	}
	return int64(m.parcel.Size())
}

// offset returns a measure as the code sees it.
func (m *Machine) offset(which measure) slot {
	return slot{n: m.measure(which), marks: marks{term: m.recording.note(question{kind: askOffset, variant: uint8(which)}, answer{})}}
}

func (m *Machine) readEncoded(e Encoding) int32 {
	if e <= Count {
		return m.readNumber(e).origin
	}
	return m.ask(question{kind: askValue, variant: uint8(e)}, 0)
}

// deliver returns what was read, or puts it into the collection that the call was given.
func (m *Machine) deliver(c *callSite, args []slot, read slot) slot {
	if !c.fills || len(args) < 2 {
		if read.ref != nil && read.ref.shape == parsed && strings.HasPrefix(c.result, "[") {
			read.ref.class = m.resultClass(c)
		}
		return read
	}
	if into, from := args[1].ref, read.ref; m.mayChange(into) {
		if into.node = read.origin; from != nil && len(into.fields) == 0 {
			into.shape, into.items, into.text, into.source = from.shape, from.items, from.text, from.source
		} else {
			into.vague = true
		}
	}
	return args[1]
}

// readFraming reads a presence word or a count.
func (m *Machine) readFraming(e Encoding) int64 {
	s := m.readNumber(e)
	m.nodes[s.origin].framing = s.origin != 0
	return m.recording.number(s)
}

func (m *Machine) readTyped(creator slot) slot {
	first, result := int32(len(m.nodes)), slot{}
	if m.readFraming(Presence) != 0 {
		result = m.create(creator)
	}
	return m.closeGroup(first, result)
}

func (m *Machine) readList(element func() slot) slot {
	first := int32(len(m.nodes))
	n := m.readFraming(Count)
	if n < 0 {
		return m.closeGroup(first, slot{})
	}
	list := m.newShaped(m.listClass, sequence)
	for ; n > 0 && m.failure.kind == running; n-- {
		m.push(list, element())
	}
	return m.closeGroup(first, slot{ref: list})
}

// readCreator reads the name of a class, and returns its CREATOR or null.
func (m *Machine) readCreator() slot {
	index := m.readEncoded(String16)
	if index == 0 {
		return unknown
	}
	n := &m.nodes[index]
	if n.framing = true; n.kind == value.Null {
		return slot{}
	}
	c := m.classNamed(m.recording.textOf(n.source()))
	if f := m.creatorField(c); f != nil && !m.handled(c) {
		return m.static(f)
	}
	return slot{ref: m.newShaped(c, parcelCreator)}
}

// readNamed is Parcel.readParcelable.
func (m *Machine) readNamed() slot {
	first, result := int32(len(m.nodes)), slot{}
	if creator := m.readCreator(); !creator.isNull() && m.failure.kind == running {
		result = m.create(creator)
	}
	return m.closeGroup(first, result)
}

func (m *Machine) handled(c *class) bool {
	if !c.asked {
		c.asked, c.handled = true, m.parcel.Handles(c.name)
	}
	return c.handled
}

// readClass has the parcel read a class.
func (m *Machine) readClass(c *class) slot {
	s := m.valueOf(m.ask(question{kind: askClass, class: c}, 0), true)
	if s.ref != nil && s.ref.shape == parsed && c.def != nil && s.ref.class.def == nil {
		s.ref.class = c
	}
	return s
}
