package bytecode

import "github.com/bindertrace/bindertrace/decode/value"

// template is a tree of values with holes for terms. Its root comes first, and the items of each part lie together.
type template []part

type part struct {
	// Value has no range and no items. Its content is that of a term, unless that is 0.
	value.Value
	content term
	// start and end are the terms at whose ends the range lies.
	start, end term
	// firstItem counts from after the root.
	firstItem, items uint16
}

// While the result of a recorded run is built, a value that shows a term has it
// in Buffer, which no value of a Java parcel uses. It is negated, so as not to look like a buffer.
func (r *recording) setTerm(v *value.Value, t term) {
	if r != nil {
		v.Buffer = -int32(t)
	}
}

func termOf(v *value.Value) term { return term(max(-v.Buffer, 0)) }

func clearTerms(v *value.Value) {
	if termOf(v) != 0 {
		v.Buffer = 0
		return
	}
	for i := range v.Items {
		clearTerms(&v.Items[i])
	}
}

// newTemplate returns the template of a recorded run's result, or nil.
func newTemplate(root *value.Value, r *recording) template {
	t := template{{Value: *root}}
	for i := 0; i < len(t); i++ {
		v, p := t[i].Value, &t[i]
		start, hasStart := r.endingAt(v.Start)
		end, hasEnd := r.endingAt(v.End)
		*p = part{Value: value.Value{Kind: v.Kind, Inferred: v.Inferred, Name: v.Name, Type: v.Type}, content: termOf(&v), start: start, end: end}
		if !hasStart || !hasEnd || p.content == 0 && len(t)+len(v.Items) > maxPath {
			return nil
		}
		if p.content == 0 {
			p.Int, p.Float, p.Text, p.firstItem, p.items = v.Int, v.Float, v.Text, uint16(len(t)-1), uint16(len(v.Items))
			for _, item := range v.Items {
				t = append(t, part{Value: item})
			}
		}
	}
	return t
}

// fill sets root to the template's tree, whose other values go into room.
func (t template) fill(root *value.Value, room []value.Value, terms []termValue) {
	for i, v := 0, root; i < len(t); i++ {
		if i > 0 {
			v = &room[i-1]
		}
		p := &t[i]
		*v = p.Value
		v.Start, v.End = terms[p.start].end, terms[p.end].end
		switch from := &terms[p.content]; {
		case p.content == 0:
			if end := p.firstItem + p.items; p.items > 0 {
				v.Items = room[p.firstItem:end:end]
			}
		case v.Kind == value.Float32:
			v.Float = float32Of(from.n)
		case v.Kind == value.Float64:
			v.Float = float64Of(from.n)
		case v.Kind <= value.Uint:
			v.Int = from.n
		case v.Kind == value.String && from.value.Kind == value.Bytes:
			v.Text = string(from.value.Bytes)
		default:
			read := from.value
			v.Int, v.Text, v.Bytes, v.Binder, v.Items = read.Int, read.Text, read.Bytes, read.Binder, read.Items
		}
	}
}
