package bytecode

import (
	"slices"

	"github.com/bindertrace/bindertrace/decode/value"
)

// rereader gives the code the values that were read along a path that led nowhere,
// and then steps aside. To rewind the parcel instead would double the work at each level of nesting.
type rereader struct {
	Parcel
	machine  *Machine
	position int32
	// ahead is never empty while the machine has the rereader as its parcel.
	ahead []termValue
}

// readAgain has the next reads return those among terms, which were read from start on.
func (m *Machine) readAgain(start int32, terms []termValue) {
	if reads := slices.DeleteFunc(terms, func(t termValue) bool { return t.read == nil }); len(reads) > 0 {
		m.rereader = rereader{m.parcel, m, start, reads}
		m.parcel = &m.rereader
	}
}

// next returns the next value, which the code must ask for as the path did.
func (r *rereader) next(kind questionKind, e Encoding, class string) *termValue {
	t := &r.ahead[0]
	if q := t.read; q.kind != kind || Encoding(q.variant) != e || kind == askClass && q.class.name != class {
		t.failed = !r.refuse()
	} else if r.position, r.ahead = t.end, r.ahead[1:]; len(r.ahead) == 0 {
		r.machine.parcel = r.Parcel
	}
	return t
}

// refuse stops code that has left a path without a reason in the parcel, as
// it can if one class's initializer has since changed the statics of another.
func (r *rereader) refuse() bool {
	r.machine.parcel = r.Parcel
	r.Stop(false, "its code does not read the same bytes in the same way each time")
	return false
}

func (t *termValue) copyTo(v *value.Value) bool {
	if !t.failed {
		*v = *t.value
	}
	return !t.failed
}

func (r *rereader) ReadNumber(e Encoding) (n int64, start, end int32, ok bool) {
	t := r.next(askNumber, e, "")
	return t.n, t.start, t.end, !t.failed
}

func (r *rereader) Read(e Encoding, v *value.Value) bool { return r.next(askValue, e, "").copyTo(v) }

func (r *rereader) ReadClass(class string, v *value.Value) bool {
	return r.next(askClass, 0, class).copyTo(v)
}

func (r *rereader) Skip(_ int, v *value.Value) bool { return r.next(askSkip, 0, "").copyTo(v) }

func (r *rereader) Position() int                                { return int(r.position) }
func (r *rereader) ReadNative(string, string, *value.Value) bool { return r.refuse() }
func (r *rereader) Rewind(int)                                   { r.refuse() }
