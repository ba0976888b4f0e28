package parcel

import (
	"sort"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android"
)

func isNull(o binder.Object) bool { return o.Type == binder.TypeBinder && needsNoTranslation(o) }

// needsNoTranslation is true of the null binder and of handle 0, which mean the
// same in every process. libbinder leaves both out of the offsets array.
func needsNoTranslation(o binder.Object) bool {
	return (o.Type == binder.TypeBinder || o.Type == binder.TypeHandle) && o.Pointer == 0 && o.Handle == 0 && o.Cookie == 0
}

// WriteObject appends an object, and lists it for the driver to translate.
func (p *Parcel) WriteObject(o binder.Object) {
	protocol := p.format.Protocol
	if !needsNoTranslation(o) {
		p.offsets = protocol.AppendWord(p.offsets, uint64(len(p.data)))
	}
	p.data = protocol.AppendObject(p.data, o)
}

// ReadObject reads an object. One that is not in the offsets array was never
// translated, so a sender could have forged it: that fails with [BadType].
func (p *Parcel) ReadObject() binder.Object {
	if p.err != nil {
		return binder.Object{}
	}
	protocol := p.format.Protocol
	o, err := protocol.ParseObject(p.data[p.at:])
	if err != nil || !needsNoTranslation(o) && !p.listed(p.at) {
		p.err = BadType
		return binder.Object{}
	}
	p.at += protocol.ObjectSize(o.Type)
	return o
}

// listed searches the offsets, which the driver has checked to be ascending.
func (p *Parcel) listed(offset int) bool {
	protocol := p.format.Protocol
	size := protocol.WordSize()
	count := len(p.offsets) / size
	i := sort.Search(count, func(i int) bool { return protocol.Word(p.offsets[i*size:]) >= uint64(offset) })
	return i < count && protocol.Word(p.offsets[i*size:]) == uint64(offset)
}

// WriteBinderObject appends a binder or handle object and, from Android 11, its
// stability. The null binder is a [binder.TypeBinder] with no pointer or cookie.
func (p *Parcel) WriteBinderObject(o binder.Object, level Stability) {
	p.WriteObject(o)
	if release := p.Format().Release.wire(); release.HasStability() {
		p.WriteInt32(int32(release.StabilityWord(android.Stability(level))))
	}
}

// ReadBinderObject reads what [Parcel.WriteBinderObject] wrote. A stability
// that the release would not accept fails with [BadType].
func (p *Parcel) ReadBinderObject() (binder.Object, Stability) {
	o := p.ReadObject()
	if o.Type != binder.TypeBinder && o.Type != binder.TypeHandle {
		p.Fail(BadType)
		return binder.Object{}, StabilityUndeclared
	}
	release := p.Format().Release.wire()
	if !release.HasStability() {
		return o, StabilityUndeclared
	}
	word := uint32(p.ReadInt32())
	if release == android.Android12 && byte(word) != 0 {
		word = release.StabilityWord(android.Stability(word >> 24)) // It accepts any version but 0.
	}
	level, ok := release.ParseStability(word)
	if p.err != nil || !ok || isNull(o) != (level == android.StabilityUndeclared) {
		p.Fail(BadType)
		return binder.Object{}, StabilityUndeclared
	}
	return o, Stability(level)
}
