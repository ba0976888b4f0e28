package dex

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/schema"
)

// parameterRegisters gives the register of each parameter of an instance method.
func parameterRegisters(c *code, params []schema.Field) []int {
	registers, next := make([]int, len(params)), c.registers-c.ins+1
	for i, p := range params {
		if registers[i], next = next, next+1; p.Type.Kind == schema.Int64 || p.Type.Kind == schema.Double {
			next++
		}
	}
	return registers
}

// mayCall is a quick look for a call by name, to spare most methods the trace.
func (r *reader) mayCall(c *code, name string) bool {
	for pc := 0; 2*pc < len(c.units) && r.spend(1); pc += int(sizes[c.unit(pc)&0xff] - '0') {
		if index := c.unit(pc + 1); isInvoke(c.unit(pc)&0xff) && index < r.methods.count && string(r.stringBytes(r.method(uint32(index)).name)) == name {
			return true
		}
	}
	return false
}

// proxyMethod recovers the call that a method makes, if it makes exactly one.
func (r *reader) proxyMethod(c *class, m member, generated bool) (descriptor string, method schema.Method, ok bool) {
	body := r.code(m.code)
	if body == nil || m.flags&accessStatic != 0 || !r.mayCall(body, "transact") {
		return "", method, false
	}
	method = r.declared(c, m)
	registers := parameterRegisters(body, method.Params)
	calls, _ := r.trace(body, registers)
	var transact []fact
	for _, call := range calls {
		switch {
		case call.name == "writeInterfaceToken" && len(call.args) == 2 && call.args[1].kind == text:
			descriptor = r.string(uint32(call.args[1].n))
		case call.name == "writeInterfaceToken" && generated:
			descriptor = fromConstant
		case call.name == "transact" && transact != nil:
			return "", method, false
		case call.name == "transact":
			transact = call.args
		}
	}
	if descriptor == "" || len(transact) != 5 || transact[1].kind != number || transact[1].n <= 0 {
		return "", method, false
	}
	method.Code, method.Oneway = uint32(transact[1].n), transact[4].kind == number && binder.Flags(transact[4].n)&binder.FlagOneway != 0
	for i, name := range r.parameterNames(body, registers) {
		if name != "" {
			method.Params[i].Name = name
		}
	}
	if regular := r.followParameters(&method, calls, transact[2], transact[3]); !regular && !generated {
		// A hand-written proxy may write anything in any order.
		method.NameOnly, method.Params, method.Results = true, nil, nil
	}
	return descriptor, method, true
}

// fromConstant stands for a descriptor that the class computes, as those of
// repackaged libraries do, from the interface's name.
const fromConstant = "\x00"

// followParameters finds which parameters go into the request and which come
// out of the reply. It reports whether the method does just what AIDL's would.
func (r *reader) followParameters(m *schema.Method, calls []invocation, request, reply fact) bool {
	written, read := make([]bool, len(m.Params)), make([]bool, len(m.Params))
	regular, last, checked := request.kind == obtained, 0, m.Oneway
	for i := range calls {
		call := &calls[i]
		writes, reads := slices.Contains(call.args, request), reply.kind == obtained && slices.Contains(call.args, reply)
		checked = checked || call.name == "readException"
		usesParameter := false
		for _, arg := range call.args {
			regular = regular && (!writes || arg.kind != ownField || call.name == "transact")
			if arg.kind != parameter || !writes && !reads && call.name != "asBinder" {
				continue
			}
			r.refine(&m.Params[arg.n].Type, call)
			if usesParameter = true; reads {
				read[arg.n] = true
			} else {
				written[arg.n], regular, last = true, regular && arg.n >= last, arg.n
			}
		}
		if reads && !usesParameter && len(m.Results) > 0 {
			r.refine(&m.Results[0].Type, call)
		}
	}
	for i := range m.Params {
		switch p := &m.Params[i]; {
		case read[i] && written[i]:
			p.Direction = schema.InOut
		case read[i]:
			p.Direction = schema.Out
		case !written[i] && p.Type.Kind != schema.Bool:
			regular = false
		}
	}
	return regular && checked
}
