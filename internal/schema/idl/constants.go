package idl

import (
	"errors"
	"fmt"
	"strings"

	"github.com/bindertrace/bindertrace/internal/schema"
)

func (l *linker) evaluate(e *expr, scope *decl) (number, error) {
	switch e.op {
	case leafNumber:
		return literal(e.text, scope.file.hidl)
	case leafName:
		c := l.findConstant(e.text, scope)
		if c == nil {
			return number{}, missingError("the constant " + e.text)
		}
		return l.value(c)
	case leafLength:
		d, _ := l.lookup(e.text, scope)
		if d == nil {
			return number{}, missingError("the enum " + e.text)
		}
		return number{int64(len(l.members(d))), true}, nil
	case leafOther:
		return number{}, errors.New("expected an integer")
	}
	var operands [3]number
	for i, operand := range e.operands {
		var err error
		if operands[i], err = l.evaluate(operand, scope); err != nil {
			return number{}, err
		}
	}
	switch {
	case len(e.operands) == 1:
		return unary(e.op, operands[0]), nil
	case len(e.operands) == 2:
		return binary(e.op, operands[0], operands[1])
	case operands[0].v != 0:
		return operands[1], nil
	}
	return operands[2], nil
}

// missingError is a name that may well be declared in a file that was not given.
type missingError string

func (e missingError) Error() string { return string(e) + " is not among the schemas" }

// members lists the constants of d, after those of the enums that it extends.
func (l *linker) members(d *decl) []*constant {
	all := d.constants
	for depth := 0; d.out.Kind == schema.Enum && d.file.hidl && depth < maxNesting; depth++ {
		if d = l.baseDecl(d); d == nil {
			break
		}
		all = append(d.constants[:len(d.constants):len(d.constants)], all...)
	}
	return all
}

// baseDecl follows typedefs to the declaration that d extends, if there is one.
func (l *linker) baseDecl(d *decl) *decl {
	for depth := 0; d.base != nil && depth < maxNesting; depth++ {
		if _, builtIn := l.keywords[d.file.hidl][d.base.name]; builtIn {
			break
		}
		if d, _ = l.lookup(d.base.name, d); d == nil || !d.typedef {
			return d
		}
	}
	return nil
}

func (l *linker) findConstant(name string, scope *decl) *constant {
	member := name
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		member = name[dot+1:]
		scope, _ = l.lookup(name[:dot], scope)
		if scope != nil && scope.typedef {
			scope = l.baseDecl(scope)
		}
	}
	for ; scope != nil; scope = scope.parent {
		members := l.members(scope)
		for i := len(members) - 1; i >= 0; i-- {
			if members[i].name == member {
				return members[i]
			}
		}
	}
	return nil
}

func (l *linker) value(c *constant) (number, error) {
	switch {
	case c.state == finished:
		return c.value, nil
	case c.state == underWay || l.depth > maxChain:
		return number{}, fmt.Errorf("the value of %s depends on itself", c.name)
	}
	c.state = underWay
	l.depth++
	n, err := l.compute(c)
	l.depth--
	if c.state = untouched; err == nil {
		c.state, c.value = finished, n
	}
	return n, err
}

func (l *linker) compute(c *constant) (number, error) {
	if c.expr != nil {
		return l.evaluate(c.expr, c.owner)
	}
	members := c.owner.constants[:c.index]
	if c.index == 0 {
		members = l.members(c.owner)
		members = members[:len(members)-len(c.owner.constants)]
	}
	if len(members) == 0 {
		return number{}, nil
	}
	previous, err := l.value(members[len(members)-1])
	return number{previous.v + 1, true}, err
}

// truncate gives v as a variable of that kind holds it.
func truncate(v int64, kind schema.Kind) int64 {
	switch kind {
	case schema.Int8:
		return int64(int8(v))
	case schema.Uint8:
		return int64(uint8(v))
	case schema.Int16:
		return int64(int16(v))
	case schema.Uint16:
		return int64(uint16(v))
	case schema.Int32:
		return int64(int32(v))
	case schema.Uint32:
		return int64(uint32(v))
	}
	return v
}
