package bytecode

import (
	"fmt"
	"slices"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// Parcel is the parcel that a machine reads. A method that reports false has
// stopped the parcel, and knows why.
type Parcel interface {
	Position() int
	Size() int
	// ReadNumber reads one of the encodings up to [Count], and returns it with the bytes that it took.
	ReadNumber(e Encoding) (n int64, start, end int32, ok bool)
	// Read reads a value of any other encoding into v.
	Read(e Encoding, v *value.Value) bool
	// Skip reads all that lies before an offset into v, with no layout.
	Skip(to int, v *value.Value) bool
	// Rewind goes back to an offset.
	Rewind(to int)
	// Handles reports whether a class is for ReadClass, even if its code is at hand.
	Handles(class string) bool
	// ReadClass reads a Parcelable of this Java name. It may use the machine.
	ReadClass(class string, v *value.Value) bool
	// ReadNative reads what a native method of a class would, as a struct.
	ReadNative(class, method string, v *value.Value) bool
	// Room returns n values, to be set by the caller, that last as long as the parcel's own.
	Room(n int) []value.Value
	// Stop stops the parcel. Misfit says that its bytes contradict the code.
	Stop(misfit bool, reason string)
}

// Machine runs code against one parcel at a time.
type Machine struct {
	// Followed counts the objects that were read along a path.
	Followed int

	pool *Pool
	// classes are by descriptor, and named by the Java names that parcels and schemas use.
	classes, named                                map[string]*class
	loaded, remembered                            int
	stringClass, listClass, boxClass, parcelClass *class

	parcel Parcel
	// parcelObject is the parcel as the code sees it. It is nil before a proxy has its reply.
	parcelObject *object
	// attempt numbers the calls of resetStatics, and frameCount the frames.
	attempt, frameCount uint32
	// steps is what is left, and a call fails when it falls below stepFloor.
	steps, stepFloor int64
	frames           int
	// initializing is set in a static initializer.
	initializing bool
	failure      failure

	heap
	// overrides holds what this attempt has stored in static fields.
	overrides map[*field]slot
	// changedStatics says that it has stored something there, or in a permanent object.
	changedStatics bool
	nodes          []node
	guesses        guessState
	stub           stubCall
	// readStart is where the innermost read began.
	readStart int
	tree      builder

	// recording is that of the innermost read, or nil.
	recording *recording
	terms     stack[termValue]
	rereader  rereader
}

// failure is why the code cannot go on.
type failure struct {
	kind   failureKind
	reason string
}

type failureKind uint8

const (
	running failureKind = iota
	// gaveUp and threw end a call, and the read only if that call had to run.
	gaveUp
	threw
	// stopped ends the read, and the parcel has the reason.
	stopped
	// dispatched ends an onTransact that has read its arguments.
	dispatched
)

func (m *Machine) fail(kind failureKind, reason string) {
	if m.failure.kind == running {
		m.failure = failure{kind, reason}
	}
	if kind == gaveUp {
		// Another object may have more left of the limits.
		m.recording.abandon()
	}
}

// stop ends the read, however little the current call matters.
func (m *Machine) stop(misfit bool, format string, args ...any) {
	m.parcel.Stop(misfit, fmt.Sprintf(format, args...))
	m.failure = failure{kind: stopped}
}

// Begin starts an attempt to read a parcel from its start.
func (m *Machine) Begin(parcel Parcel, guesses Guesses) {
	m.parcel, m.failure, m.stepFloor = parcel, failure{}, 0
	m.resetStatics()
	m.resetHeap()
	m.tree.reset()
	// Node 0 stands for none.
	m.nodes = append(m.nodes[:0], node{})
	m.guesses = guessState{flipped: guesses, met: m.guesses.met[:0], spans: m.guesses.spans[:0]}
	if m.parcelClass == nil {
		m.parcelClass = m.class(code.Parcel)
	}
	m.parcelObject = m.newObject(m.parcelClass)
}

// Parcelable is a class as one machine has it. The zero value has no code.
type Parcelable struct{ class *class }

// Parcelable finds a class by its Java name.
func (m *Machine) Parcelable(name string) Parcelable {
	c := m.classNamed(name)
	m.creatorField(c)
	return Parcelable{c}
}

// HasCode reports whether the machine has the code that reads p.
func (p Parcelable) HasCode() bool { return p.class != nil && p.class.creator != nil }

// IsListSlice reports whether the class extends BaseParceledListSlice, in whatever package.
func (p Parcelable) IsListSlice() bool { return p.class != nil && p.class.isListSlice }

// ReadClass reads a Parcelable by its CREATOR, even one that the parcel
// [Parcel.Handles]. If that stops the parcel, it returns what was read so far.
// The slice is valid until the machine's next use.
func (m *Machine) ReadClass(p Parcelable, name string) []value.Value {
	// A path holds only for the statics as their initializers left them.
	usual := !m.changedStatics && !m.initializing
	var values []value.Value
	if c := p.class; usual && c.paths != nil && m.steps > 0 && m.follow(c.paths) {
		values = m.tree.pop()
	} else {
		values = m.runCreator(c, name, usual)
	}
	if len(values) > 0 && values[0].Kind == value.Struct && values[0].Type == "" {
		values[0].Type = name
	}
	return values
}

func (m *Machine) runCreator(c *class, name string, usual bool) []value.Value {
	outer, outerRecording := m.beginRead(), m.recording
	if m.recording = nil; usual {
		m.recording = m.startRecording(c)
	}
	result := m.create(m.static(c.creator))
	if result.ref == nil && result.origin == 0 {
		m.fail(gaveUp, "its result is not known")
	}
	m.endRead(outer, name)
	values := m.buildOne(outer.first, result)
	if m.recording != nil {
		m.remember(c, m.recording, values)
	}
	if m.recording = outerRecording; usual && m.changedStatics {
		// The next object starts as this one did, just as the next parcel would.
		m.resetStatics()
	}
	return values
}

// stubCall is the call that an onTransact is reading the arguments of.
type stubCall struct {
	object *object
	method *schema.Method
	args   []root
}

// HasStub reports whether the machine has the code that reads a method's requests.
func (m *Machine) HasStub(method *schema.Method) bool {
	return method.Stub != "" && m.hasBody(code.OnTransact(method.Stub))
}

// HasProxy reports whether the machine has the code that reads a method's replies.
func (m *Machine) HasProxy(method *schema.Method) bool { return m.hasBody(method.Proxy) }

func (m *Machine) hasBody(ref code.Ref) bool {
	found := m.class(ref.Class).method(ref.Name, ref.Type)
	return found != nil && m.load(found)
}

// ReadRequest runs a stub's onTransact from after the token until it calls the method.
func (m *Machine) ReadRequest(method *schema.Method) []value.Value {
	defer func() { m.stub = stubCall{} }()
	outer, ref := m.beginRead(), code.OnTransact(method.Stub)
	m.stub = stubCall{object: m.unknownInstance(method.Stub), method: method}
	args := []slot{{ref: m.stub.object}, {n: int64(method.Code)}, {ref: m.parcelObject}, unknown, unknown}
	m.run(m.stub.object.class.method(ref.Name, ref.Type), args, code.HelperDepth, true)
	m.endRead(outer, method.Stub)
	return m.buildList(outer.first, m.stub.args)
}

// ReadReply runs a proxy's method, which finds the parcel after its status as the reply.
func (m *Machine) ReadReply(method *schema.Method) []value.Value {
	outer, proxy := m.beginRead(), m.unknownInstance(method.Proxy.Class)
	target := proxy.class.method(method.Proxy.Name, method.Proxy.Type)
	args := slices.Repeat([]slot{unknown}, max(target.body.Ins, 1))
	args[0], m.parcelObject = slot{ref: proxy}, nil
	result := m.run(target, args, code.HelperDepth, true)
	if m.parcelObject == nil {
		m.fail(gaveUp, "it does not get as far as the reply")
	}
	m.endRead(outer, method.Proxy.Class)
	_, typ := code.Signature(target.def.Type)
	return m.buildList(outer.first, []root{{label{"return", typ}, result}})
}

// outerRead is the state before a read, which the parcel may have asked for from within another.
type outerRead struct {
	// first is the next node.
	first     int32
	stepFloor int64
	readStart int
	doubts    uint32
}

func (m *Machine) beginRead() outerRead {
	outer := outerRead{int32(len(m.nodes)), m.stepFloor, m.readStart, m.guesses.doubts}
	// A helper's allowance is not this read's.
	m.stepFloor, m.readStart = 0, m.parcel.Position()
	return outer
}

// endRead stops the parcel if the code of a class has failed.
func (m *Machine) endRead(outer outerRead, class string) {
	m.stepFloor, m.readStart, m.guesses.doubts = outer.stepFloor, outer.readStart, outer.doubts
	switch m.failure.kind {
	case gaveUp:
		m.stop(false, "the code of %s cannot be followed: %s", code.JavaName(class), m.failure.reason)
	case threw:
		m.stop(true, "the code of %s throws %s", code.JavaName(class), m.failure.reason)
	}
	if m.parcel == &m.rereader {
		m.rereader.refuse()
		m.failure.kind = stopped
	}
	if m.failure.kind == stopped {
		m.recording.abandon()
	}
	m.failure.kind = running
}
