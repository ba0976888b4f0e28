package bytecode

import (
	"sync"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// Pool keeps machines, since one that has loaded its classes is far faster than a new one.
type Pool struct {
	// Remember limits the paths of each machine. Tests make it 0, to have every object read by its code.
	Remember int

	source code.Source
	mu     sync.Mutex
	idle   []*Machine
	// classes and bodies are what the machines have loaded. None of them changes these, so they share them.
	classes map[string]*code.Class
	bodies  map[*code.Method]*code.Body
}

// NewPool returns a pool of machines that run the classes of source.
func NewPool(source code.Source) *Pool {
	return &Pool{Remember: maxRemembered, source: source, classes: map[string]*code.Class{}, bodies: map[*code.Method]*code.Body{}}
}

// Get returns a machine for one parcel of this size.
func (p *Pool) Get(size int) *Machine {
	p.mu.Lock()
	defer p.mu.Unlock()
	var m *Machine
	if last := len(p.idle) - 1; last >= 0 {
		m, p.idle = p.idle[last], p.idle[:last]
	} else {
		m = &Machine{pool: p, classes: map[string]*class{}, named: map[string]*class{}, overrides: map[*field]slot{}}
		m.tree.loose = map[looseName]int{}
		m.stringClass, m.listClass, m.boxClass = m.class("Ljava/lang/String;"), m.class("Ljava/util/ArrayList;"), m.class("Ljava/lang/Number;")
	}
	m.steps = baseSteps + stepsPerByte*int64(size)
	return m
}

// Release returns a machine to its pool, unless it has grown large.
func (m *Machine) Release() {
	p := m.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if m.parcel = nil; m.loaded > maxLoaded/2 || cap(m.nodes) > maxNodes/8 || cap(m.slots)+cap(m.registers.all) > maxCells/8 {
		// The pool must not keep more code than its machines may.
		clear(p.classes)
		clear(p.bodies)
		return
	}
	if m.remembered > p.Remember {
		m.forgetPaths()
	}
	p.idle = append(p.idle, m)
}

// shared returns what a map of the pool has for a key, and loads that if it has nothing.
func shared[K comparable, V any](p *Pool, all map[K]*V, key K, load func(K) *V) *V {
	p.mu.Lock()
	defer p.mu.Unlock()
	if all[key] == nil {
		if v := load(key); v != nil {
			all[key] = v
		}
	}
	return all[key]
}

// Class implements [code.Source].
func (p *Pool) Class(descriptor string) *code.Class {
	return shared(p, p.classes, descriptor, p.source.Class)
}

func (p *Pool) body(method *code.Method) *code.Body {
	return shared(p, p.bodies, method, (*code.Method).Body)
}
