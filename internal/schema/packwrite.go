package schema

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
)

// BuildPack stores the named declarations of source, with all that they refer
// to. Versions that do not differ are stored once. The same input always gives
// the same bytes.
func BuildPack(source Source, names []string) []byte {
	decls := reachable(source, names)
	slices.SortStableFunc(decls, func(a, b *Decl) int { return strings.Compare(a.Name, b.Name) })
	w := packWriter{offsets: map[string]int{}}
	decls = w.number(decls)

	var index, records []byte
	for _, d := range decls {
		index = le.AppendUint32(le.AppendUint32(index, uint32(w.offset(d.Name))), uint32(len(records)))
		records = w.decl(records, d)
	}
	body := slices.Concat(le.AppendUint32(le.AppendUint32(nil, uint32(len(decls))), uint32(len(w.strings))), index, w.strings, records)
	header := le.AppendUint32(le.AppendUint32([]byte(packMagic), packVersion), crc32.Checksum(body, castagnoli()))
	return append(header, body...)
}

func reachable(source Source, names []string) []*Decl {
	var decls []*Decl
	seen := map[*Decl]bool{}
	add := func(found ...*Decl) {
		for _, d := range found {
			if !seen[d] {
				seen[d] = true
				decls = append(decls, d)
			}
		}
	}
	for _, name := range names {
		add(source.Lookup(name)...)
	}
	for i := 0; i < len(decls); i++ {
		decls[i].EachType(func(t *Type) {
			if t.Decl != nil {
				add(t.Decl)
			} else if t.Kind == Named {
				add(source.Lookup(t.Name)...)
			}
		})
	}
	return decls
}

type packWriter struct {
	strings []byte
	offsets map[string]int
	numbers map[*Decl]int
}

// number gives equal declarations one number, and returns the first of each.
// Types can refer to each other in cycles, so it takes all to be equal and
// splits them until their encodings agree with their numbers.
func (w *packWriter) number(decls []*Decl) []*Decl {
	var record []byte
	for previous := -1; ; {
		var distinct []*Decl
		numbers, byRecord := make(map[*Decl]int, len(decls)), map[string]int{}
		for _, d := range decls {
			record = w.decl(w.string(record[:0], d.Name), d)
			n, ok := byRecord[string(record)]
			if !ok {
				n = len(distinct)
				byRecord[string(record)] = n
				distinct = append(distinct, d)
			}
			numbers[d] = n
		}
		w.numbers = numbers
		if len(distinct) == previous {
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
		b = appendNumber(b, flag(m.Oneway, flagOneway)|flag(m.Bare, flagBare)|flag(m.NameOnly, flagNameOnly))
		b = w.fields(w.fields(b, m.Params), m.Results)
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
