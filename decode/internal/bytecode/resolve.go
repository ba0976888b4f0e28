package bytecode

import "github.com/bindertrace/bindertrace/internal/schema/code"

func (c *callSite) isResolvedFor(receiver *object) bool {
	return c.resolved && (!c.dynamic || receiver != nil && c.class == receiver.class && c.shape == receiver.shape)
}

// resolve finds what a call runs. It leaves out the methods that only pass the
// call on, such as the bridges and constructors that a compiler adds.
func (m *Machine) resolve(c *callSite, receiver *object) {
	const maxBridges = 8
	c.bridges, c.dropped = 0, 0
	for m.findTarget(c, receiver); c.bridges < maxBridges; c.bridges++ {
		next := m.passedOn(c)
		if next == nil {
			return
		}
		m.findTarget(next, receiver)
		hasBody, doesNothing := next.target != nil && !next.target.native, next.ofObject && next.ref.Name == "<init>"
		if !hasBody && !doesNothing {
			return
		}
		c.dropped += int16(int(c.target.ins) - len(next.args))
		c.target, c.model = next.target, next.model
	}
}

// passedOn returns the call that can stand in for c, or nil. It is all that c's target
// does: it calls a method of the same name on the same object, with its first arguments.
func (m *Machine) passedOn(c *callSite) *callSite {
	if c.op == code.InvokeStatic || !c.takesParcel && !c.void || c.target == nil || !m.load(c.target) || len(c.target.sites) != 2 {
		return nil
	}
	body := c.target.body
	in, end := &body.Instructions[0], &body.Instructions[1]
	// Only a virtual call is resolved again for another class of object.
	sameTarget := in.Op == code.InvokeDirect || in.Op == code.InvokeSuper || in.Op == code.InvokeVirtual && c.dynamic
	if !sameTarget || in.Ref.Name != c.ref.Name || in.Local != "" || end.Op != code.Return || end.A != in.A || c.void != (in.A == code.None) {
		return nil
	}
	for i, register := range in.Args {
		if int(register) != body.Registers-body.Ins+i {
			return nil
		}
	}
	next := newCallSite(in.Op, &in.Ref)
	if next.args = in.Args; next.takesParcel != c.takesParcel || next.ofParcel || next.returnsObject != c.returnsObject {
		return nil
	}
	return next
}

func (m *Machine) findTarget(c *callSite, receiver *object) {
	if !c.dynamic {
		c.resolved, c.class = true, m.class(c.ref.Class)
		if c.model = staticModel(c); c.model == nil {
			c.target = c.class.method(c.ref.Name, c.ref.Type)
		}
		if c.model == nil && c.target == nil && c.op != code.InvokeStatic {
			c.model = instanceModel(c.class, c.class.shape, c.ref)
		}
		return
	}
	if receiver == nil {
		c.resolved, c.target, c.model = false, nil, nil
		return
	}
	c.resolved, c.class, c.shape, c.target, c.model = true, receiver.class, receiver.shape, nil, nil
	m.steps -= int64(len(c.class.methods) / 8)
	if hasCode := c.shape == instance || c.shape == sequence || c.shape == mapping; hasCode && !c.ofObject {
		c.target = c.class.method(c.ref.Name, c.ref.Type)
	}
	if c.target == nil {
		c.model = instanceModel(c.class, c.shape, c.ref)
	}
}
