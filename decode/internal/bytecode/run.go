package bytecode

import "github.com/bindertrace/bindertrace/internal/schema/code"

// frame is one call under way.
type frame struct {
	method    *method
	registers []slot
	id        uint32
	// depth is how many calls deep it may still go without the parcel.
	depth int
	// required says that the read fails if this call does.
	required bool
	// doubtful says that it has taken a branch on an unknown value, and guessed
	// that such a branch decided what is read, first at the offset guessedAt.
	doubtful, guessed bool
	guessedAt         int
	// join is the instruction at which the two sides of the branch pending meet
	// again, or -1. The registers that they set then get their value's origin
	// from condition, or become unknown if that is.
	join      int32
	pending   *branch
	condition slot
	// tested is the node that the last branch looked at, and testedAt the steps left then.
	tested   int32
	testedAt int64
}

// run interprets a method. On a failure the result is unknown and m.failure is set.
func (m *Machine) run(target *method, args []slot, depth int, required bool) slot {
	switch {
	case target.body == nil && !m.load(target) || len(args) != int(target.ins):
		m.fail(gaveUp, "the method "+target.class.name+"."+target.def.Name+" is missing")
		return unknown
	case m.frames >= maxFrames:
		m.fail(gaveUp, "its calls are nested too deeply")
		return unknown
	}
	m.frames++
	m.frameCount++
	var f frame
	f.method, f.id, f.depth, f.required, f.join = target, m.frameCount, depth, required, -1
	r := m.registers.push(int(target.registers))
	// For so few registers, loops are faster than clear and copy.
	locals := len(r) - len(args)
	for i := locals - 1; i >= 0; i-- {
		r[i] = slot{}
	}
	for i, arg := range args {
		r[locals+i] = arg
	}
	f.registers = r
	m.steps -= int64(len(r) / 8)
	result := m.interpret(&f)
	if f.guessed {
		m.guesses.addSpan(f.guessedAt, m.parcel.Position())
		m.recording.endGuess(f.guessedAt)
	}
	m.registers.pop(r)
	m.frames--
	return result
}

func (m *Machine) interpret(f *frame) slot {
	sites, r := f.method.sites, f.registers
	for pc := int32(0); ; {
		if m.steps--; m.steps < m.stepFloor {
			m.fail(gaveUp, "it takes too many steps")
		}
		if m.failure.kind != running {
			return unknown
		}
		if pc == f.join {
			f.rejoin()
		}
		at := &sites[pc]
		pc++
		switch at.op {
		case code.Unknown:
			r[at.a] = unknown
		case code.Move:
			r[at.a] = r[at.b]
		case code.Const:
			r[at.a] = slot{n: at.literal}
		case code.ConstString:
			if at.constant == nil {
				at.constant = m.constant(at.in.Ref.Name)
			}
			r[at.a] = slot{ref: at.constant}
		case code.ConstClass:
			if at.constant == nil {
				at.constant = &object{class: m.class(at.in.Ref.Class), shape: classLiteral, permanent: true}
			}
			r[at.a] = slot{ref: at.constant}
		case code.Return:
			if at.a == code.None {
				return slot{}
			}
			return f.outgoing(r[at.a])
		case code.Throw:
			m.throw(f, r[at.a])
		case code.Goto:
			pc = int32(at.literal)
		case code.If, code.Switch:
			pc = m.branch(f, at, pc-1)
		case code.InstanceOf:
			r[at.a] = m.instanceOf(r[at.b], m.classAt(at))
		case code.NewInstance:
			r[at.a] = slot{ref: m.newObject(m.classAt(at))}
		case code.NewArray:
			r[at.a] = m.newArray(m.classAt(at), r[at.b])
		case code.FilledArray:
			m.collectArgs(f, at.in, m.classAt(at), sequence)
		case code.NewLambda:
			if at.class == nil {
				at.class = &class{shape: lambda, lambda: newCallSite(code.Op(at.in.Variant), &at.in.Ref)}
			}
			m.collectArgs(f, at.in, at.class, lambda)
		case code.FillArray:
			m.fillArray(r[at.b].ref, at.in.Data)
		case code.ArrayLength:
			r[at.a] = m.length(r[at.b].ref)
		case code.ArrayGet:
			r[at.a] = m.element(r[at.b].ref, r[at.c])
		case code.ArrayPut:
			m.setElement(r[at.b].ref, r[at.c], r[at.a])
		case code.FieldGet:
			r[at.a] = m.getField(r[at.b].ref, at)
		case code.FieldPut:
			m.putField(f, r[at.b].ref, at, r[at.a])
		case code.StaticGet:
			r[at.a] = m.getStatic(at)
		case code.StaticPut:
			m.setStatic(f.method, m.fieldAt(at), f.outgoing(r[at.a]))
		case code.Compute:
			y := slot{n: at.literal}
			if at.c != code.None {
				y = r[at.c]
			}
			r[at.a] = m.compute(at.variant, r[at.b], y)
		case opRead:
			if parcel := r[at.b].ref; parcel == m.parcelObject && parcel != nil {
				if e := Encoding(at.variant); e <= Count {
					r[at.a] = m.noteLocal(at, m.readNumber(e))
				} else {
					r[at.a] = m.noteLocal(at, m.valueOf(m.readEncoded(e), true))
				}
				continue
			}
			fallthrough
		default:
			if result := m.invoke(f, at); at.a != code.None {
				r[at.a] = result
			}
		}
	}
}

// outgoing returns a value as it leaves a frame. After a branch on an unknown,
// a helper's result is only one of those that it might have had.
func (f *frame) outgoing(s slot) slot {
	if f.doubtful && !f.required && (s.ref == nil || s.ref.shape == text) {
		s.unknown = true
	}
	return s
}

func (m *Machine) throw(f *frame, exception slot) {
	name := "an exception"
	if exception.ref != nil {
		name = exception.ref.class.name
	}
	m.fail(threw, name+" in "+f.method.class.name)
}

func (m *Machine) getStatic(at *site) slot {
	if at.class == nil {
		in, f := at.in, m.fieldAt(at)
		if in.Ref.Name == code.CharSequenceCreator.Name {
			at.constant = &object{class: &class{name: code.CharSequence}, shape: parcelCreator, permanent: true}
		} else if in.Ref.Class == "Ljava/lang/Boolean;" && (in.Ref.Name == "TRUE" || in.Ref.Name == "FALSE") {
			at.constant = &object{class: at.class, shape: box, items: []slot{boolean(in.Ref.Name == "TRUE")}, permanent: true}
		} else if in.Ref.Name == "CREATOR" && (f == nil || m.handled(at.class)) {
			at.constant = &object{class: at.class, shape: parcelCreator, permanent: true}
		}
	}
	if at.constant != nil {
		return slot{ref: at.constant}
	}
	return m.static(at.field)
}

func (o *object) has(f *field) bool {
	return f != nil && f.index < len(o.fields) && o.class.fields[f.index] == f
}

func (m *Machine) getField(o *object, at *site) slot {
	switch f, ref := m.fieldAt(at), &at.in.Ref; {
	case o == nil:
	case o.shape == parsed:
		m.recording.abandon()
		m.steps -= int64(len(o.source.Items) / 8)
		if item := o.source.Item(ref.Name); item != nil {
			return m.slotOf(source{Value: item}, len(ref.Type) > 1)
		}
	case o.has(f) && (f.final || !o.permanent || m.reliable(o)):
		if o == m.parcelObject {
			// Earlier objects may have left something there.
			m.recording.abandon()
		}
		return o.fields[f.index]
	}
	return unknown
}

func (m *Machine) putField(f *frame, o *object, at *site, s slot) {
	const soon = 3
	target := m.fieldAt(at)
	if s.origin == 0 && f.tested != 0 && f.testedAt-m.steps <= soon && at.in.Ref.Type == "Z" && !m.initializing {
		// Each side of a branch on what was just read stores its own constant.
		s.origin, s.derived = f.tested, true
	}
	if n := m.nodeOf(s); n != nil {
		// After an unknown branch, a computed value may not be the one that the device computes.
		s.unknown = s.unknown || s.derived && n.doubts != m.guesses.doubts
		if n.stored == nil && (!s.derived || len(at.in.Ref.Type) > 1 && n.mayName(at.in.Ref.Type, s)) {
			n.stored = at.in
		}
	}
	// If the object is of the very class that is named, the site says all.
	if m.mayChange(o) && (o.class == at.class && target != nil && int(at.literal) < len(o.fields) || o.has(target)) {
		o.fields[at.literal] = s
	}
}

func (m *Machine) newArray(c *class, length slot) slot {
	if length.unknown {
		return slot{ref: m.newShaped(c, opaque)}
	}
	if n := m.nodeOf(length); n != nil {
		n.tested = true
	}
	if m.recording.number(length) < 0 || length.origin != 0 && !length.derived && length.n > int64(m.parcel.Size()) && length.n > maxCells/2 {
		m.fail(threw, "an error for an array of impossible length")
		return unknown
	}
	o := m.newShaped(c, sequence)
	if o.items = m.newSlots(int(length.n)); !length.derived {
		o.count = length.origin
	}
	return slot{ref: o}
}

// collectArgs makes an object whose items are the instruction's arguments.
func (m *Machine) collectArgs(f *frame, in *code.Instruction, c *class, s shape) {
	o := m.newShaped(c, s)
	o.items = m.newSlots(len(in.Args))
	for i := range o.items {
		o.items[i] = f.registers[in.Args[i]]
	}
	if in.A != code.None {
		f.registers[in.A] = slot{ref: o}
	}
}

func (m *Machine) fillArray(o *object, data []int64) {
	if !m.mayChange(o) {
		return
	}
	m.steps -= int64(len(data))
	for i := range min(len(data), len(o.items)) {
		if o.items[i] = (slot{n: data[i]}); o.class.descriptor == "[C" {
			o.items[i].n = int64(uint16(data[i]))
		}
	}
}
