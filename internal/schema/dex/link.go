package dex

import (
	"cmp"
	"maps"
	"slices"

	"github.com/bindertrace/bindertrace/internal/schema"
)

// Link makes declarations of several programs, each given as its DEX files. An
// interface, its stub and its proxy may lie in different files of one program.
func Link(programs [][]*File) schema.Table {
	table := schema.Table{}
	// descriptors tells which classes are interfaces, and what their tokens say.
	descriptors := map[string]string{}
	for _, files := range programs {
		whole := File{interfaces: map[string][]schema.Method{}, descriptors: map[string]string{}}
		for _, f := range files {
			whole.proxies, whole.stubs = append(whole.proxies, f.proxies...), append(whole.stubs, f.stubs...)
			maps.Copy(whole.interfaces, f.interfaces)
			maps.Copy(whole.descriptors, f.descriptors)
			for _, d := range f.parcelables {
				table.Add(d)
			}
		}
		whole.declareInterfaces(table)
		for class := range whole.interfaces {
			descriptors[class] = cmp.Or(whole.descriptors[class], class)
		}
	}
	for _, versions := range table {
		for _, d := range versions {
			d.EachType(func(t *schema.Type) {
				if descriptor, ok := descriptors[t.Name]; ok {
					t.Kind, t.Name = schema.Binder, descriptor
				} else if found := table[t.Name]; t.Kind == schema.Named && len(found) > 0 && found[0].Kind != schema.Interface {
					t.Decl = found[0]
				}
			})
		}
	}
	return table
}

func (f *File) declareInterfaces(table schema.Table) {
	byClass := map[string]*schema.Decl{}
	declare := func(class, descriptor string, methods []schema.Method) {
		if descriptor == fromConstant {
			descriptor = cmp.Or(f.descriptors[class], class)
		}
		byClass[class], f.descriptors[class] = &schema.Decl{Kind: schema.Interface, Name: descriptor, Methods: methods}, descriptor
		byClass[class].SortMethods()
		table.Add(byClass[class])
	}
	for _, p := range f.proxies {
		declare(p.class, p.descriptor, p.methods)
	}
	for _, s := range f.stubs {
		if byClass[s.class] == nil {
			declare(s.class, fromConstant, nil)
		}
		d, declared := byClass[s.class], f.interfaces[s.class]
		var missing []schema.Method
		for _, c := range s.codes {
			if m := d.Method(uint32(c.Value)); m != nil {
				m.Name = c.Name
			} else if c.Value > 0 {
				m := schema.Method{Name: c.Name, NameOnly: true}
				if i := slices.IndexFunc(declared, func(m schema.Method) bool { return m.Name == c.Name }); i >= 0 {
					m = declared[i]
				}
				m.Code = uint32(c.Value)
				missing = append(missing, m)
			}
		}
		d.Methods = append(d.Methods, missing...)
		d.SortMethods()
	}
}
