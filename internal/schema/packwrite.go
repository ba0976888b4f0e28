package schema

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// writePack uses format 1 where it can, so that older releases read the pack too.
func writePack(decls []*Decl, classes map[string]*code.Class) []byte {
	type entry struct {
		name  string
		decl  *Decl
		class *code.Class
	}
	slices.SortStableFunc(decls, func(a, b *Decl) int { return strings.Compare(a.Name, b.Name) })
	w := packWriter{offsets: make(map[string]int, len(decls)), version: 1}
	var entries []entry
	for _, d := range w.number(decls) {
		entries = append(entries, entry{name: d.Name, decl: d})
	}
	for name, c := range classes {
		entries, w.version = append(entries, entry{name: name, class: c}), packVersion
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return strings.Compare(a.name, b.name) })
	// The classes have moved the declarations, which refer to each other by position.
	var positions []int
	for i, e := range entries {
		if e.decl != nil {
			positions = append(positions, i)
		}
	}
	for d, n := range w.numbers {
		w.numbers[d] = positions[n]
	}

	var index, records []byte
	for _, e := range entries {
		index = le.AppendUint32(le.AppendUint32(index, uint32(w.offset(e.name))), uint32(len(records)))
		if e.decl != nil {
			records = w.decl(records, e.decl)
		} else {
			records = w.class(records, e.class)
		}
	}
	body := slices.Concat(le.AppendUint32(le.AppendUint32(nil, uint32(len(entries))), uint32(len(w.strings))), index, w.strings, records)
	header := le.AppendUint32(le.AppendUint32([]byte(packMagic), w.version), crc32.Checksum(body, castagnoli()))
	return append(header, body...)
}

type packWriter struct {
	strings []byte
	offsets map[string]int
	numbers map[*Decl]int
	version uint32
}

// maxRounds is how deep two versions are compared. If some differ only below that, none are taken as equal.
const maxRounds = 32

// number gives equal declarations one number, and returns the first of each. They must be in order of name.
// Types can refer to each other in cycles, so it takes all to be equal and
// splits them until their encodings agree with their numbers.
func (w *packWriter) number(decls []*Decl) []*Decl {
	var record []byte
	for previous, round := -1, 0; ; round++ {
		var distinct []*Decl
		numbers, byRecord := make(map[*Decl]int, len(decls)), map[string]int{}
		for i, d := range decls {
			n := len(distinct)
			// Only versions of one name can be equal, and most names have one.
			if round < maxRounds && (i > 0 && decls[i-1].Name == d.Name || i+1 < len(decls) && decls[i+1].Name == d.Name) {
				record = w.decl(w.string(record[:0], d.Name), d)
				if earlier, ok := byRecord[string(record)]; ok {
					n = earlier
				} else {
					byRecord[string(record)] = n
				}
			}
			if n == len(distinct) {
				distinct = append(distinct, d)
			}
			numbers[d] = n
		}
		w.numbers = numbers
		if len(distinct) == previous || len(distinct) == len(decls) {
			return distinct
		}
		previous = len(distinct)
	}
}

func (w *packWriter) offset(s string) int {
	offset, ok := w.offsets[s]
	if !ok {
		offset = len(w.strings)
		w.offsets[s] = offset
		w.strings = append(appendNumber(w.strings, len(s)), s...)
	}
	return offset
}

func appendNumber(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

func flag(set bool, bit int) int {
	if set {
		return bit
	}
	return 0
}

func (w *packWriter) string(b []byte, s string) []byte { return appendNumber(b, w.offset(s)) }

func (w *packWriter) decl(b []byte, d *Decl) []byte {
	b = w.fields(append(b, byte(d.Kind), byte(flag(d.HIDL, 1)), byte(d.Backing)), d.Fields)
	b = appendNumber(b, len(d.Constants))
	for _, c := range d.Constants {
		b = binary.AppendVarint(w.string(b, c.Name), c.Value)
	}
	b = appendNumber(b, len(d.Methods))
	for i := range d.Methods {
		m := &d.Methods[i]
		b = binary.AppendUvarint(w.string(b, m.Name), uint64(m.Code))
		hasCode := m.Stub != "" || m.Proxy != code.Ref{}
		b = appendNumber(b, flag(m.Oneway, flagOneway)|flag(m.Bare, flagBare)|flag(m.NameOnly, flagNameOnly)|flag(hasCode, flagHasCode))
		if b = w.fields(w.fields(b, m.Params), m.Results); hasCode {
			b, w.version = w.ref(w.string(b, m.Stub), m.Proxy), packVersion
		}
	}
	return b
}

func (w *packWriter) fields(b []byte, fields []Field) []byte {
	b = appendNumber(b, len(fields))
	for i := range fields {
		b = w.typ(append(w.string(b, fields[i].Name), byte(fields[i].Direction)), &fields[i].Type)
	}
	return b
}

func (w *packWriter) typ(b []byte, t *Type) []byte {
	b = append(b, byte(t.Kind))
	if t.Kind.plain() {
		return b
	}
	b = w.string(appendNumber(b, t.Len), t.Name)
	b = appendNumber(appendNumber(b, flag(t.Decl != nil, w.numbers[t.Decl]+1)), len(t.Args))
	for i := range t.Args {
		b = w.typ(b, &t.Args[i])
	}
	return b
}
