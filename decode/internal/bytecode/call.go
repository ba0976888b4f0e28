package bytecode

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// callSite is what is known about one call in the code.
type callSite struct {
	op                  code.Op
	takesParcel, writes bool
	// ofParcel and ofObject say that the method is one of Parcel's or of Object's.
	ofParcel, ofObject bool
	// dynamic says that the class of the receiver decides what is run.
	dynamic bool
	// fills says that a method of Parcel puts what it reads into its first argument.
	returnsObject, void, fills bool
	// resolved says that target and model are those for a receiver of this class and shape.
	resolved bool
	shape    shape
	// bridges counts the methods that are left out on the way to target, and dropped the last arguments that they do not pass on.
	bridges, dropped int16
	class            *class
	target           *method
	model            model
	// args are the registers that it passes.
	args []int32
	ref  *code.Ref
	// result is the descriptor of what it returns, and returned its class once that is needed.
	result      string
	returned    *class
	upperHalves []bool
}

// model stands in for a method. For an instance method, args[0] is the receiver.
type model func(m *Machine, call *callSite, args []slot) slot

func newCallSite(op code.Op, ref *code.Ref) *callSite {
	_, result, _ := strings.Cut(ref.Type, ")")
	return &callSite{
		ref: ref, op: op, result: result, takesParcel: ref.TakesParcel(), writes: ref.WritesParcel(),
		ofParcel: ref.Class == code.Parcel, ofObject: ref.Class == objectClass, dynamic: op == code.InvokeVirtual && ref.Class != code.Parcel,
		returnsObject: len(result) > 1, void: result == "V", fills: result == "V" || ref.Name == "readParcelableList",
	}
}

func (m *Machine) resultClass(c *callSite) *class {
	if c.returned == nil {
		c.returned = m.class(c.result)
	}
	return c.returned
}

func (m *Machine) callAt(at *site) *callSite {
	if at.call == nil {
		at.call = newCallSite(at.in.Op, &at.in.Ref)
		at.call.args = at.in.Args
	}
	return at.call
}

func (m *Machine) invoke(f *frame, at *site) slot {
	c, registers := m.callAt(at), f.registers
	args := m.registers.push(len(c.args))
	for i, register := range c.args[:len(args)] {
		args[i] = registers[register]
	}
	result := m.call(c, args, f.depth-1)
	m.registers.pop(args)
	return m.noteLocal(at, result)
}

// noteLocal records the variable that the result of a call goes into, and returns the result.
func (m *Machine) noteLocal(at *site, result slot) slot {
	if at.literal != 0 && !result.derived {
		if n := m.nodeOf(result); n != nil && n.local == nil {
			n.local = at.in
		}
	}
	return result
}

// call makes a call that may go depth calls deeper, unless it is handed the parcel.
func (m *Machine) call(c *callSite, args []slot, depth int) slot {
	var receiver *object
	if c.op != code.InvokeStatic {
		receiver = args[0].ref
	}
	if receiver != nil && receiver == m.parcelObject && c.model != nil && c.ofParcel {
		// Many calls are these, and none of what follows applies to them.
		return c.model(m, c, args)
	}
	if receiver != nil && receiver.shape == lambda && c.op == code.InvokeVirtual && !c.ofObject {
		return m.callLambda(receiver, args[1:], depth)
	}
	required := false
	if c.takesParcel {
		if m.parcelObject == nil && c.ref.Name == "transact" && len(args) == 5 && !m.initializing {
			m.parcelObject = args[3].ref
			return unknown
		}
		for i := len(args) - 1; i >= 0 && !required && m.parcelObject != nil; i-- {
			required = args[i].ref == m.parcelObject
		}
		if depth = code.HelperDepth; c.writes {
			return unknown
		}
	} else if receiver != nil && receiver == m.stub.object && c.ref.Name == m.stub.method.Name {
		m.dispatch(c, args[1:])
		return unknown
	}
	if !c.isResolvedFor(receiver) {
		m.resolve(c, receiver)
	}
	if c.bridges > 0 {
		args, depth = args[:max(len(args)-int(c.dropped), 1)], depth-int(c.bridges)
	}
	switch {
	case c.takesParcel && !required && c.op != code.InvokeStatic && (c.ofParcel || c.model != nil):
		// Another parcel, whose content we do not have.
		return unknown
	case c.model != nil:
		return m.derive(c, c.model(m, c, args), args)
	case required:
		return m.callWithParcel(c, receiver, args)
	case c.target == nil || c.target.native || depth < 0:
		return m.derive(c, m.skipCall(c, receiver, args), args)
	}
	floor, position := m.stepFloor, len(m.nodes)
	m.stepFloor = max(floor, m.steps-helperSteps)
	result := m.run(c.target, args, depth, false)
	m.stepFloor = floor
	// A helper that has read the parcel, which it can find in a field, had to run after all.
	if kind := m.failure.kind; (kind == gaveUp || kind == threw) && position == len(m.nodes) {
		m.failure = failure{}
		m.guesses.doubts++
	}
	return m.derive(c, result, args)
}

func (m *Machine) callLambda(o *object, args []slot, depth int) slot {
	site := o.class.lambda
	var made []slot
	if site.ref.Name == "<init>" {
		made = []slot{{ref: m.newObject(m.class(site.ref.Class))}}
	}
	args = slices.Concat(made, o.items, args)
	if m.steps -= int64(len(args)); m.frames >= maxFrames || len(args) == 0 && site.op != code.InvokeStatic {
		m.fail(gaveUp, "a lambda cannot be called")
		return unknown
	}
	m.frames++
	result := m.call(site, args, depth)
	if m.frames--; made != nil {
		return made[0]
	}
	return result
}

// callWithParcel makes a call that has to run, and groups what it reads.
func (m *Machine) callWithParcel(c *callSite, receiver *object, args []slot) slot {
	first := int32(len(m.nodes))
	switch {
	case c.target != nil && c.target.native:
		m.recording.abandon()
		n := m.readNode(func(v *value.Value) bool { return m.parcel.ReadNative(c.target.class.name, c.ref.Name, v) })
		if m.nodes[n].inline = n != 0; c.returnsObject {
			return slot{ref: m.newShaped(m.resultClass(c), opaque)}
		}
		return unknown
	case c.target == nil && c.ref.Name == "readFromParcel" && receiver != nil && receiver.class.def == nil:
		// A class of the framework, called from an app that was given without it.
		receiver.node = m.readClass(receiver.class).origin
		return slot{}
	case c.target == nil && c.ref.Name == "<init>" && receiver != nil && receiver.class == c.class && c.class.def == nil:
		receiver.node = m.readClass(c.class).origin
		return slot{}
	case c.target == nil && strings.HasPrefix(c.ref.Name, "readException"):
		return slot{}
	case c.target == nil:
		m.fail(gaveUp, "the method "+code.JavaName(c.ref.Class)+"."+c.ref.Name+" is missing")
		return unknown
	}
	result := m.run(c.target, args, code.HelperDepth, true)
	switch {
	case c.returnsObject && (m.failure.kind == running || receiver == nil):
		return m.closeGroup(first, result)
	case !c.returnsObject && receiver != nil && receiver != m.parcelObject && receiver != m.stub.object && result.origin == 0:
		m.closeGroup(first, slot{ref: receiver})
	}
	return result
}

// create calls a CREATOR.
func (m *Machine) create(creator slot) slot {
	args := m.registers.push(2)
	args[0], args[1] = creator, slot{ref: m.parcelObject}
	// Each class of creator has a site of its own, which stays resolved.
	c := m.stringClass
	if creator.ref != nil {
		c = creator.ref.class
	}
	if c.createSite == nil {
		c.createSite = newCallSite(code.InvokeVirtual, &code.Creators[0])
	}
	result := m.call(c.createSite, args, code.HelperDepth)
	m.registers.pop(args)
	return result
}

// skipCall stands in for a call that is not run. An object with no code keeps the
// values from the parcel that it is given, so that they get the name of its field.
func (m *Machine) skipCall(c *callSite, receiver *object, args []slot) slot {
	result, holder, given := unknown, receiver, args
	if c.op != code.InvokeStatic {
		given = args[1:]
	}
	for _, arg := range args {
		if o := arg.ref; o != nil && !o.permanent && (o.shape == sequence || o.shape == mapping) && (o == receiver || c.void) {
			o.vague = true
		}
	}
	if c.ref.Name == "<init>" && receiver != nil && c.class != nil && c.class.def != nil && m.mayChange(receiver) {
		for i := range receiver.fields {
			receiver.fields[i].unknown = receiver.fields[i].origin == 0
		}
		m.steps -= int64(len(receiver.fields))
	}
	for i, arg := range given {
		// A long takes two registers, and the second is stale.
		if m.nodeOf(arg) == nil || m.initializing || c.isUpperHalf(i) {
			continue
		}
		if holder == nil && c.op == code.InvokeStatic && c.returnsObject {
			holder = m.newShaped(m.resultClass(c), opaque)
			result.ref = holder
		}
		if holder != nil && holder.shape == opaque && !holder.permanent && m.mayChange(holder) {
			m.push(holder, arg)
		}
	}
	return result
}

// isUpperHalf reports whether an argument's register, counted after the receiver, is the second of a pair.
func (c *callSite) isUpperHalf(register int) bool {
	if c.upperHalves == nil {
		c.upperHalves = []bool{}
		params, _ := code.Signature(c.ref.Type)
		for _, p := range params {
			c.upperHalves = append(c.upperHalves, []bool{false, true}[:code.Registers(p)]...)
		}
	}
	return register < len(c.upperHalves) && c.upperHalves[register]
}

// derive makes a result stem from the one value of the parcel that its call was given.
func (m *Machine) derive(c *callSite, result slot, args []slot) slot {
	if result.origin != 0 || c.takesParcel || c.void {
		return result
	}
	var source slot
	if c.op != code.InvokeStatic {
		// What is looked up in a Bundle or asked of an object does not stand for all of it.
		if o := args[0].ref; o == nil || o.shape == text || o.shape == box || o.shape == parsed && len(args) == 1 && c.returnsObject {
			source = args[0]
		}
		args = args[1:]
	}
	for i, arg := range args {
		if arg.origin != 0 && arg.origin != source.origin && !c.isUpperHalf(i) {
			if source.origin != 0 {
				return result
			}
			source = arg
		}
	}
	return result.from(source)
}

// dispatch ends an onTransact at the call that it has read the arguments for.
func (m *Machine) dispatch(c *callSite, args []slot) {
	params, _ := code.Signature(c.ref.Type)
	declared := m.stub.method.Params
	for i := 0; i < len(params) && len(args) > 0; i++ {
		numbered := "arg" + strconv.Itoa(i)
		name := numbered
		if len(declared) == len(params) {
			name = declared[i].Name
		}
		if n := m.nodeOf(args[0]); n != nil && name == numbered {
			name = cmp.Or(n.localName(), name)
		}
		m.stub.args = append(m.stub.args, root{label{name, params[i]}, args[0]})
		args = args[min(code.Registers(params[i]), len(args)):]
	}
	m.fail(dispatched, "")
}
