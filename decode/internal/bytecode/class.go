package bytecode

import (
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// class is a class as one machine has it. One whose code is missing has only its names.
type class struct {
	descriptor, name string
	def              *code.Class
	// fields are those of an instance, the inherited ones first.
	fields      []*field
	shape       shape
	initialized bool
	isListSlice bool
	// handled says whether the parcel reads this class itself, once asked is set.
	asked, handled bool
	// paths are those that its CREATOR has taken. Effort is what has gone into recording them.
	paths  *path
	effort int
	// plainNames is set for a class that has a built-in reader too. Its fields keep the names
	// that they have there, so that it makes no difference whether DEX is given.
	plainNames bool
	// createSite calls createFromParcel on an object of this class.
	createSite *callSite
	creator    *field
	super      *class
	statics    []*field
	methods    []method
	interfaces []*class
	// lambda is the call that the one method of a lambda makes.
	lambda *callSite
	plain  map[string]string
}

type field struct {
	label
	final bool
	owner *class
	// index is the place in an object's fields, and value that of a static field.
	index int
	value slot
}

type method struct {
	def   *code.Method
	class *class
	body  *code.Body
	// These repeat what def and body say, so that a call need not look there.
	registers, ins int32
	native         bool
	loaded         bool
	// sites has one entry for each instruction.
	sites []site
}

func (m *Machine) class(descriptor string) *class {
	if c := m.classes[descriptor]; c != nil {
		return c
	}
	c := &class{descriptor: descriptor, name: code.JavaName(descriptor), shape: opaque}
	m.classes[descriptor] = c
	m.loaded++
	if s, modelled := libraryShape(c); modelled {
		c.shape = s
	} else if m.loaded < maxLoaded && m.frames < 2*maxFrames {
		c.def = m.pool.Class(descriptor)
	}
	if c.def != nil {
		m.frames++
		m.define(c)
		m.frames--
	}
	return c
}

func (m *Machine) define(c *class) {
	super, depth := m.class(c.def.Super), 0
	for s := super; s != nil; s = s.super {
		// A class that is still being defined has no super yet, so a cycle ends at c.
		if depth++; s == c || depth >= code.MaxAncestors {
			super = m.class("")
			break
		}
	}
	c.super, c.shape = super, instance
	c.isListSlice = super.isListSlice || strings.HasSuffix(c.descriptor, "/BaseParceledListSlice;")
	c.plainNames = slices.Contains(builtInClasses, c.name)
	if super.shape == sequence || super.shape == mapping {
		c.shape = super.shape
	}
	c.fields = append(c.fields, super.fields...)
	own := make([]field, len(c.def.Fields))
	for i := range own {
		def, f := &c.def.Fields[i], &own[i]
		*f = field{label: label{def.Name, def.Type}, final: def.Final, owner: c, index: len(c.fields)}
		if !def.Static {
			c.fields = append(c.fields, f)
			continue
		}
		if f.value.n = def.Bits; def.HasText {
			f.value = slot{ref: m.constant(def.Text)}
		}
		c.statics = append(c.statics, f)
	}
	c.methods = make([]method, len(c.def.Methods))
	for i := range c.methods {
		c.methods[i] = method{def: &c.def.Methods[i], class: c, native: c.def.Methods[i].Native}
	}
	for _, name := range c.def.Interfaces {
		c.interfaces = append(c.interfaces, m.class(name))
	}
	m.loaded += c.def.Size() + len(super.fields)/16
}

var builtInClasses = []string{
	"android.content.Intent", "android.content.ComponentName", "android.content.ClipData", "android.content.ClipData$Item", "android.content.ClipDescription",
}

// plainName turns mAction into action.
func (c *class) plainName(field string) string {
	if len(field) < 2 || field[0] != 'm' || field[1] < 'A' || field[1] > 'Z' {
		return field
	}
	name, ok := c.plain[field]
	if !ok {
		if name = strings.ToLower(field[1:2]) + field[2:]; c.plain == nil {
			c.plain = map[string]string{}
		}
		if c.field(field) != nil {
			c.plain[field] = name
		}
	}
	return name
}

func (m *Machine) constant(s string) *object {
	return &object{class: m.stringClass, shape: text, text: s, permanent: true}
}

// classNamed returns the class of a Java name.
func (m *Machine) classNamed(name string) *class {
	c := m.named[name]
	if c == nil {
		c = &class{name: name, shape: opaque}
		if name == code.CharSequence {
			c = m.class(code.CharSequenceCreator.Class)
		} else if def := code.Find(m.pool, name); def != nil {
			c = m.class(def.Name)
		}
		m.named[name] = c
		m.loaded += 1 + len(name)/64
	}
	return c
}

// search returns the first of c and its ancestors that matches: its superclasses, and then their interfaces.
func (c *class) search(matches func(*class) bool) *class {
	var room [2 * code.MaxAncestors]*class
	queue := room[:0]
	for s := c; s != nil && len(queue) < code.MaxAncestors; s = s.super {
		queue = append(queue, s)
	}
	for i := 0; i < len(queue); i++ {
		if matches(queue[i]) {
			return queue[i]
		}
		interfaces := queue[i].interfaces
		queue = append(queue, interfaces[:min(len(interfaces), len(room)-len(queue))]...)
	}
	return nil
}

func (c *class) extends(ending string) bool {
	return c.search(func(s *class) bool { return strings.HasSuffix(s.descriptor, ending) }) != nil
}

// holdsObjects reports whether the elements of a collection of this class are references.
func (c *class) holdsObjects() bool { return len(c.descriptor) != 2 }

// method finds the implementation of a method, or returns nil.
func (c *class) method(name, typ string) (found *method) {
	c.search(func(s *class) bool {
		for i := range s.methods {
			if m := &s.methods[i]; m.def.Name == name && m.def.Type == typ && (m.def.Load != nil || m.native) {
				found = m
				return true
			}
		}
		return false
	})
	return found
}

func (c *class) field(name string) *field {
	for i := len(c.fields) - 1; i >= 0; i-- {
		if c.fields[i].name == name {
			return c.fields[i]
		}
	}
	return nil
}

func (c *class) staticField(name string) (found *field) {
	c.search(func(s *class) bool {
		for _, f := range s.statics {
			if f.name == name {
				found = f
				return true
			}
		}
		return false
	})
	return found
}

func (m *Machine) creatorField(c *class) *field {
	if c.creator == nil {
		name := "CREATOR"
		if text := code.CharSequenceCreator; c.descriptor == text.Class {
			name = text.Name
		}
		c.creator = c.staticField(name)
	}
	return c.creator
}

// load reads a method's body, and reports whether it has one.
func (m *Machine) load(target *method) bool {
	if target.loaded || m.loaded >= maxLoaded {
		return target.body != nil
	}
	body := m.pool.body(target.def)
	if target.loaded, target.body = true, body; body == nil {
		return false
	}
	target.registers, target.ins, target.sites = int32(body.Registers), int32(body.Ins), make([]site, len(body.Instructions))
	for pc := range target.sites {
		target.sites[pc] = newSite(&body.Instructions[pc], pc)
	}
	m.loaded += body.Size()
	return true
}

// static returns the value of a static field.
func (m *Machine) static(f *field) slot {
	if f == nil {
		return unknown
	}
	if !f.owner.initialized {
		m.initialize(f.owner)
	}
	if f.final || m.initializing {
		return f.value
	}
	if s, ok := m.overrides[f]; ok {
		return s
	}
	if len(f.typ) == 1 {
		// A switch that the device may have set at any time since.
		return unknown
	}
	return f.value
}

func (m *Machine) setStatic(by *method, f *field, s slot) {
	// As in Java, only a class's own initializer can set a final field. Otherwise one class could change how another is read.
	if f == nil || f.final && (by.class != f.owner || by.def.Name != "<clinit>") {
		return
	}
	if m.initialize(f.owner); m.initializing {
		f.value = s
	} else {
		m.overrides[f], m.changedStatics = s, true
	}
}

// resetStatics forgets what code has stored in static fields and permanent objects.
func (m *Machine) resetStatics() {
	m.attempt++
	clear(m.overrides)
	m.changedStatics = false
}

// initialize runs a static initializer, apart from the parcel and with steps of its own.
func (m *Machine) initialize(c *class) {
	if c.initialized {
		return
	}
	c.initialized = true
	initializer := c.method("<clinit>", "()V")
	if initializer == nil || initializer.class != c {
		return
	}
	steps, floor, outer, recording, parcel, doubts := m.steps, m.stepFloor, m.initializing, m.recording, m.parcelObject, m.guesses.doubts
	m.steps, m.stepFloor, m.initializing, m.recording, m.parcelObject = initializerSteps, 0, true, nil, nil
	m.run(initializer, nil, code.InitializerDepth, false)
	if m.failure.kind != running {
		// The fields that it did not reach are still zero, which they would not be on the device.
		for _, f := range c.statics {
			f.value.unknown = f.value.unknown || f.value == slot{}
		}
	}
	// Its time counts as loading, so that many initializers cannot add up without bound.
	m.loaded += int(initializerSteps-m.steps) / 64
	m.steps, m.stepFloor, m.initializing, m.recording, m.parcelObject, m.guesses.doubts, m.failure = steps, floor, outer, recording, parcel, doubts, failure{}
}

// instanceOf answers only where all the classes that matter are at hand.
func (m *Machine) instanceOf(s slot, c *class) slot {
	switch o := s.ref; {
	case s.isNull():
		return boolean(false)
	case o == nil || s.unknown:
	case o.class.search(func(ancestor *class) bool { return ancestor == c }) != nil:
		return boolean(true)
	case o.shape == text:
		return boolean(c.descriptor == "Ljava/lang/CharSequence;")
	case o.class.def != nil && c.def != nil:
		return boolean(false)
	}
	return unknown
}
