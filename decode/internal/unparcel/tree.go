package unparcel

import "github.com/bindertrace/bindertrace/decode/value"

// The tree of values is built from the bottom up. A finished value waits on the
// stack until its group closes, and then moves to the arena, where it stays.

// add appends a value that ends at pos. After a stop it is added to nothing.
func (r *Reader) add(kind value.Kind, name string, start int) *value.Value {
	r.limitValues(start)
	v := r.push(kind, name, start)
	if r.stop != nil {
		r.stack = r.stack[:len(r.stack)-1]
	}
	return v
}

func (r *Reader) limitValues(at int) {
	if len(r.stack)+r.kept >= maxValues {
		r.stopAt(at, false, "more than %d values", maxValues)
	}
}

func (r *Reader) push(kind value.Kind, name string, start int) *value.Value {
	r.stack = append(r.stack, value.Value{})
	v := &r.stack[len(r.stack)-1]
	v.Kind, v.Name, v.Start, v.End = kind, name, int32(start), int32(r.pos)
	return v
}

// group is a list, struct or map that is being read.
type group struct{ mark, start int }

func (r *Reader) open(start int) group {
	if r.depth++; r.depth > maxDepth {
		r.unknown("values are nested more than %d deep", maxDepth)
	}
	return group{len(r.stack), start}
}

// close ends a group. One that a stop cut short keeps what was read of it.
func (r *Reader) close(g group, kind value.Kind, name, typ string) *value.Value {
	r.depth--
	items := r.collect(g.mark)
	v := r.push(kind, name, g.start)
	v.Type, v.Items = typ, items
	if r.stop != nil && len(items) == 0 {
		r.stack = r.stack[:g.mark]
	} else if r.stop != nil {
		v.End = items[len(items)-1].End
	}
	return v
}

func (r *Reader) collect(mark int) []value.Value {
	if mark == len(r.stack) {
		return nil
	}
	values := r.room(len(r.stack) - mark)
	copy(values, r.stack[mark:])
	r.stack = r.stack[:mark]
	return values
}

// room returns n values of the arena. A full arena is replaced, since what is in it has to stay where it is.
func (r *Reader) room(n int) []value.Value {
	if r.kept += n; n > cap(r.arena)-len(r.arena) {
		r.arena = make([]value.Value, 0, 2*r.kept)
	}
	from := len(r.arena)
	r.arena = r.arena[:from+n]
	return r.arena[from : from+n : from+n]
}

// includeFraming widens the value that was added after mark to include what precedes
// and follows it: a tag, a key, a presence word.
func (r *Reader) includeFraming(mark, start int) {
	if len(r.stack) > mark {
		v := &r.stack[len(r.stack)-1]
		if v.Start = int32(start); r.stop == nil {
			v.End = int32(r.pos)
		}
	}
}
