package schema

import (
	"maps"
	"slices"
)

// Source is a collection of declarations. It is safe for concurrent use.
type Source interface {
	// Lookup returns every version of a declaration, the preferred one first.
	Lookup(name string) []*Decl
	// Names lists the declarations in order.
	Names() []string
}

// Table is a [Source] in memory.
type Table map[string][]*Decl

// Add appends a version of a declaration.
func (t Table) Add(d *Decl) { t[d.Name] = append(t[d.Name], d) }

// Lookup implements [Source].
func (t Table) Lookup(name string) []*Decl { return t[name] }

// Names implements [Source].
func (t Table) Names() []string { return slices.Sorted(maps.Keys(t)) }

// Sources is a [Source] that joins several, and prefers the earlier ones.
type Sources []Source

// Lookup implements [Source].
func (s Sources) Lookup(name string) []*Decl {
	var all []*Decl
	for _, source := range s {
		all = append(all, source.Lookup(name)...)
	}
	return all
}

// Names implements [Source].
func (s Sources) Names() []string {
	var all []string
	for _, source := range s {
		all = append(all, source.Names()...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}
