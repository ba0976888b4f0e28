package schema

import (
	"fmt"
	"strings"
)

var (
	aidlKinds = [kindCount]string{
		Bool: "boolean", Int8: "byte", Int32: "int", Int64: "long", Float: "float", Double: "double", Char: "char",
		String: "String", Binder: "IBinder", FileDescriptor: "FileDescriptor", List: "List", Map: "Map",
	}
	hidlKinds = [kindCount]string{
		Bool: "bool", Int8: "int8_t", Uint8: "uint8_t", Int16: "int16_t", Uint16: "uint16_t", Int32: "int32_t",
		Uint32: "uint32_t", Int64: "int64_t", Uint64: "uint64_t", Float: "float", Double: "double", String: "string",
		Binder: "interface", Array: "vec", Handle: "handle", Memory: "memory", Queue: "fmq_sync",
	}
	aidlKeywords = [declKindCount]string{Interface: "interface", Struct: "parcelable", Union: "union", Enum: "enum", Opaque: "parcelable"}
	hidlKeywords = [declKindCount]string{Interface: "interface", Struct: "struct", Union: "safe_union", Enum: "enum", Opaque: "struct", Overlay: "union"}
	directions   = [...]string{In: "", Out: "out ", InOut: "inout "}
)

// Keywords maps the names of a language's own types to their kinds.
func Keywords(hidl bool) map[string]Kind {
	keywords := map[string]Kind{}
	for kind := range kindCount {
		if name := kindName(kind, hidl); name != "" {
			keywords[name] = kind
		}
	}
	return keywords
}

func kindName(k Kind, hidl bool) string {
	if hidl {
		return hidlKinds[k]
	}
	return aidlKinds[k]
}

// Keyword is the word that declares d in its language.
func (d *Decl) Keyword() string {
	if d.HIDL {
		return hidlKeywords[d.Kind]
	}
	return aidlKeywords[d.Kind]
}

// String shows d much as its source would, with the wire code of each method.
func (d *Decl) String() string { return d.Format(func(s string) string { return s }) }

// Format is [Decl.String] with every name passed through escape.
func (d *Decl) Format(escape func(string) string) string {
	var s strings.Builder
	s.WriteString(d.Keyword() + " " + escape(d.Name))
	switch d.Kind {
	case Opaque:
		return s.String() + ";\n"
	case Enum:
		s.WriteString(" : " + kindName(d.Backing, d.HIDL))
	}
	s.WriteString(" {\n")
	for _, c := range d.Constants {
		fmt.Fprintf(&s, "    %s = %d,\n", escape(c.Name), c.Value)
	}
	for i := range d.Fields {
		fmt.Fprintf(&s, "    %s;\n", escape(d.fieldList(d.Fields[i:i+1])))
	}
	for i := range d.Methods {
		fmt.Fprintf(&s, "  %3d: %s;\n", d.Methods[i].Code, escape(d.signature(&d.Methods[i])))
	}
	return s.String() + "}\n"
}

func (d *Decl) signature(m *Method) string {
	s := m.Name + "(" + d.fieldList(m.Params) + ")"
	switch {
	case m.NameOnly:
		s = m.Name + "(...)"
	case d.HIDL && len(m.Results) > 0:
		s += " generates (" + d.fieldList(m.Results) + ")"
	case len(m.Results) > 0:
		s = d.typeName(&m.Results[0].Type) + " " + s
	case !d.HIDL:
		s = "void " + s
	}
	if m.Oneway {
		return "oneway " + s
	}
	return s
}

func (d *Decl) fieldList(fields []Field) string {
	parts := make([]string, len(fields))
	for i, f := range fields {
		parts[i] = directions[f.Direction] + d.typeName(&f.Type) + " " + f.Name
	}
	return strings.Join(parts, ", ")
}

func (d *Decl) typeName(t *Type) string {
	var dimensions string
	for ; t.Kind == Array && (t.Len > 0 || !d.HIDL); t = &t.Args[0] {
		dimensions += strings.Replace(fmt.Sprintf("[%d]", t.Len), "[0]", "[]", 1)
	}
	name := t.Name
	if name == "" {
		name = kindName(t.Kind, d.HIDL)
	}
	if len(t.Args) > 0 {
		args := make([]string, len(t.Args))
		for i := range t.Args {
			args[i] = d.typeName(&t.Args[i])
		}
		name += "<" + strings.Join(args, ", ") + ">"
	}
	return name + dimensions
}
