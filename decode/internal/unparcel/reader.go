package unparcel

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/android"
	"github.com/bindertrace/bindertrace/internal/schema"
)

var le = binary.LittleEndian

func align4(n int) int { return (n + 3) &^ 3 }

// Input is a parcel, with what is known about the system that made it.
type Input struct {
	Protocol binder.Protocol
	Payload  *binder.Payload
	// Size is the parcel's true length, of which Payload may hold less.
	Size    int
	Flags   binder.Flags
	Binders []value.Passed
	// Form is that of the call's token, or else of others on its device.
	Form Form
	// HasToken says that the call's request starts with a token.
	HasToken bool
	// Descriptor is the token's, if it has been read already.
	Descriptor string
	// Release is what the capture says of the device, or zero.
	Release android.Release
	// Types finds the classes that a parcel names.
	Types Types
	// Code has the device's classes, or is nil.
	Code Code
}

// Types finds declarations, as a [schema.Source] does.
type Types interface {
	Lookup(name string) []*schema.Decl
}

// Reader decodes one parcel at a time. The body that it returns is valid until
// its next use. The zero value is ready.
//
// After a stop every read yields zero and adds nothing, so the code for a type
// reads straight through and checks only where it loops.
type Reader struct {
	in   Input
	data []byte
	// pos is the next byte, and limit the end of the innermost sized part.
	pos, limit int
	// objects are the offsets of the objects, and nextObject the first at or after pos.
	objects    []int
	nextObject int
	stop       *value.Stop
	depth      int
	// budget is the bytes that may yet be looked at. Guesses that fail are undone,
	// and a hostile parcel could nest them.
	budget int
	// stack and arena hold the tree of values (tree.go).
	stack, arena []value.Value
	// kept counts the values in arena and in those that it has replaced.
	kept int
	text []byte
	body value.Body
	// stopStorage is what stop points to, and reason the format of its text.
	stopStorage value.Stop
	reason      string
	reasonArgs  []any
	// recent holds short strings by their hash: traffic repeats the same names.
	recent [256]string

	// found has classes that were looked up for this parcel.
	found []knownClass

	trial
	// attempts is the queue of ways to read the parcel.
	attempts []attempt
	code     codeState
}

func (r *Reader) reset(in *Input, a *attempt) {
	r.in, r.data = *in, in.Payload.Data[:min(len(in.Payload.Data), in.Size)]
	r.pos, r.limit, r.nextObject, r.stop, r.depth = 0, in.Size, 0, nil, 0
	// Field by field is several times as fast here as copying whole structs.
	r.trial = trial{}
	r.attempt.method, r.attempt.release, r.attempt.variants, r.attempt.guesses, r.unconfirmed = a.method, a.release, a.variants, a.guesses, -1
	r.code.begun, r.code.off, r.code.first, r.code.last = false, false, -1, -1
	r.stack, r.arena, r.objects, r.body = r.stack[:0], r.arena[:0], r.objects[:0], value.Body{}
	r.found, r.kept = r.found[:0], 0
	r.budget = maxRereads*len(r.data) + 1<<16
	w := in.Protocol.WordSize()
	for entries := in.Payload.Offsets; len(entries) >= w; entries = entries[w:] {
		if offset := in.Protocol.Word(entries); offset < uint64(in.Size) {
			r.objects = append(r.objects, int(offset))
		}
	}
}

// Large reports whether r has grown enough that keeping it would waste memory.
func (r *Reader) Large() bool { return cap(r.arena)+cap(r.stack) > 1<<14 || cap(r.text) > 1<<16 }

func (r *Reader) stopAt(at int, misfit bool, format string, args ...any) {
	if r.stop == nil {
		r.stopStorage, r.reason, r.reasonArgs = value.Stop{Offset: at, Misfit: misfit}, format, append(r.reasonArgs[:0], args...)
		r.stop = &r.stopStorage
	}
}

// explainedStop words the stop. Most are of attempts that are given up, and never need that.
func (r *Reader) explainedStop() *value.Stop {
	if r.stop == nil {
		return nil
	}
	return &value.Stop{Offset: r.stop.Offset, Misfit: r.stop.Misfit, Reason: fmt.Sprintf(r.reason, r.reasonArgs...)}
}

// misfit stops at bytes that contradict the schema.
func (r *Reader) misfit(at int, format string, args ...any) { r.stopAt(at, true, format, args...) }

// unknown stops at bytes whose layout is not known.
func (r *Reader) unknown(format string, args ...any) { r.stopAt(r.pos, false, format, args...) }

// unknownLayout stops at a class that nothing describes.
func (r *Reader) unknownLayout(class string) {
	if class == "" || strings.ContainsFunc(class, unicode.IsControl) {
		r.misfit(r.pos, "the name of a class should be here")
	}
	r.noteMissing(class)
	r.unknown("the layout of %s is not known", class)
}

func (r *Reader) noteMissing(class string) {
	const most = 16
	if r.stop == nil && len(r.body.Missing) < most && !slices.Contains(r.body.Missing, class) {
		r.body.Missing = append(r.body.Missing, class)
	}
}

func (r *Reader) notRecorded(at int) {
	reason := "the rest was not recorded"
	switch omitted := r.in.Payload.Omitted; {
	case omitted&binder.OmittedPrivate != 0:
		reason = "withheld as sensitive"
	case omitted&binder.OmittedSnaplen != 0:
		reason = "cut by the capture's length limit"
	case omitted&binder.OmittedUnreadable != 0:
		reason = "the capture could not read it"
	}
	r.stopAt(at, false, "%s", reason)
}

func (r *Reader) atObject() bool {
	return r.nextObject < len(r.objects) && r.objects[r.nextObject] == r.pos
}

// fits checks that n plain bytes follow, whether or not they were recorded.
func (r *Reader) fits(n int) bool {
	switch {
	case r.stop != nil:
	case n < 0 || n > r.limit-r.pos:
		r.misfit(r.pos, "%d bytes are needed and %d remain", n, r.limit-r.pos)
	case r.objectBefore(r.pos + n):
		r.misfit(r.pos, "an object lies where plain data should")
	}
	return r.stop == nil
}

func (r *Reader) objectBefore(end int) bool {
	return r.nextObject < len(r.objects) && r.objects[r.nextObject] < end
}

// take returns the next n bytes and moves past their padding, or returns nil.
func (r *Reader) take(n int) []byte {
	from := r.pos
	if r.stop != nil || n < 0 || n > min(r.limit, len(r.data))-from || n > r.budget || r.objectBefore(from+n) {
		r.cannotTake(n)
		return nil
	}
	r.pos, r.budget = min(from+align4(n), r.limit), r.budget-n
	return r.data[from : from+n : from+n]
}

func (r *Reader) cannotTake(n int) {
	switch {
	case !r.fits(n):
	case r.pos+n > len(r.data):
		r.notRecorded(r.pos)
	default:
		r.budget = -1
		r.unknown("decoding it would take too many attempts")
	}
}

// i8 reads a byte, which takes a word.
func (r *Reader) i8() int64 { return int64(int8(r.intBetween("a byte", math.MinInt8, math.MaxUint8))) }

func (r *Reader) i32() int32 {
	if b := r.take(4); b != nil {
		return int32(le.Uint32(b))
	}
	return 0
}

func (r *Reader) i64() int64 {
	if b := r.take(8); b != nil {
		return int64(le.Uint64(b))
	}
	return 0
}

// peek returns the word at an offset from pos, or false if there is none.
func (r *Reader) peek(ahead int) (int32, bool) {
	if at := r.pos + ahead; at >= 0 && at+4 <= min(r.limit, len(r.data)) {
		return int32(le.Uint32(r.data[at:])), true
	}
	return 0, false
}

// intBetween reads a word that must lie between two bounds.
func (r *Reader) intBetween(what string, least, most int32) int32 {
	v := r.i32()
	if r.stop == nil && (v < least || v > most) {
		r.misfit(r.pos-4, "%d is not %s", v, what)
		return 0
	}
	return v
}

func (r *Reader) flag(what string) bool { return r.intBetween(what, 0, 1) == 1 }

// count reads the length of something whose elements take at least width
// bytes each. It is -1 for null.
func (r *Reader) count(width int) int {
	n := int(r.i32())
	if r.stop == nil && (n < -1 || n > (r.limit-r.pos)/width) {
		r.misfit(r.pos-4, "%d is not a length that fits the %d bytes left", n, r.limit-r.pos)
		return 0
	}
	return n
}

func (r *Reader) int(name string) int32 {
	start := r.pos
	v := r.i32()
	r.add(value.Int, name, start).Int = int64(v)
	return v
}

func (r *Reader) long(name string) {
	start := r.pos
	v := r.i64()
	r.add(value.Int, name, start).Int = v
}

func (r *Reader) bool(name string) {
	start := r.pos
	v := r.intBetween("a boolean", 0, 1)
	r.add(value.Bool, name, start).Int = int64(v)
}

func (r *Reader) float(name string) {
	start := r.pos
	v := r.i32()
	r.add(value.Float32, name, start).Float = float64(math.Float32frombits(uint32(v)))
}

func (r *Reader) double(name string) {
	start := r.pos
	v := r.i64()
	r.add(value.Float64, name, start).Float = math.Float64frombits(uint64(v))
}

// chars reads a counted string whose units are width bytes, and false for null.
func (r *Reader) chars(width int) (string, bool) {
	start := r.pos
	n := r.count(width)
	if n < 0 {
		return "", false
	}
	b := r.take((n + 1) * width)
	if b == nil {
		return "", false
	}
	if b[n*width]|b[len(b)-1] != 0 {
		r.misfit(start, "a string of length %d does not end in NUL", n)
		return "", false
	}
	if width == 1 {
		if !utf8.Valid(b[:n]) {
			return validUTF8(b[:n]), true
		}
		return r.intern(b[:n]), true
	}
	r.text = android.AppendUTF8(r.text[:0], b[:2*n])
	return r.intern(r.text), true
}

var internSeed = maphash.MakeSeed()

func (r *Reader) intern(text []byte) string {
	const longest = 128
	if len(text) > longest {
		return string(text)
	}
	slot := &r.recent[uint8(maphash.Bytes(internSeed, text))]
	if *slot != string(text) {
		*slot = string(text)
	}
	return *slot
}

func (r *Reader) string(name string, width int) {
	start := r.pos
	if s, ok := r.chars(width); ok {
		r.add(value.String, name, start).Text = s
	} else {
		r.add(value.Null, name, start)
	}
}

func (r *Reader) string16(name string) { r.string(name, 2) }

func validUTF8(b []byte) string {
	if utf8.Valid(b) {
		return string(b)
	}
	return string([]rune(string(b)))
}

// bytes adds n packed bytes. Their length is worth having even if they were cut.
func (r *Reader) bytes(name string, start, n int) {
	if !r.fits(n) {
		return
	}
	from := r.pos
	r.pos = min(r.pos+align4(n), r.limit)
	v := r.add(value.Bytes, name, start)
	v.Int, v.Bytes = int64(n), r.recorded(from, from+n)
	if len(v.Bytes) < n {
		r.notRecorded(len(r.data))
	}
}

func (r *Reader) byteArray(name string) {
	start := r.pos
	if n := r.count(1); n < 0 {
		r.add(value.Null, name, start)
	} else {
		r.bytes(name, start, n)
	}
}

func (r *Reader) recorded(from, to int) []byte {
	to = min(to, len(r.data))
	return r.data[min(from, to):to:to]
}

// list reads a count and then that many elements.
func (r *Reader) list(name string, element func()) {
	start := r.pos
	n := r.count(4)
	if n < 0 {
		r.add(value.Null, name, start)
		return
	}
	g := r.open(start)
	for ; n > 0 && r.stop == nil; n-- {
		element()
	}
	r.close(g, value.List, name, "")
}

// present reads a presence word, and adds a null if it says so.
func (r *Reader) present(name string) bool {
	start := r.pos
	if r.flag("a presence word") {
		return true
	}
	r.add(value.Null, name, start)
	return false
}

// sized runs read on the next n bytes. Since their end is known, a type with
// no known layout costs only the rest of them and not of the parcel.
func (r *Reader) sized(n int, read func()) {
	if r.stop != nil {
		return
	}
	if n < 0 || n > r.limit-r.pos || n%4 != 0 {
		r.misfit(r.pos-4, "a part of %d bytes does not fit the %d left", n, r.limit-r.pos)
		return
	}
	outer, mark, start := r.limit, len(r.stack), r.pos
	r.limit = r.pos + n
	read()
	if r.stop != nil && !r.stop.Misfit && r.limit <= len(r.data) && len(r.stack)+r.kept < maxValues {
		r.resume(mark, start)
	}
	if r.stop == nil && r.pos < r.limit {
		if r.code.last >= start {
			// Nothing confirms that the code was the sender's.
			markInferred(r.stack[mark:], max(r.code.first, start), r.pos)
		}
		g := r.open(r.pos)
		r.infer()
		r.close(g, value.List, "(rest)", "").Inferred = true
	}
	r.limit = outer
}

// resume clears a stop, and goes back to the end of the last value after mark.
func (r *Reader) resume(mark, start int) {
	if r.stop, r.pos = nil, start; len(r.stack) > mark {
		r.pos = int(r.stack[len(r.stack)-1].End)
	}
	r.seek(r.pos)
}

// seek moves to an offset, and finds the next object from there.
func (r *Reader) seek(to int) {
	for r.pos = to; r.nextObject < len(r.objects) && r.objects[r.nextObject] < to; {
		r.nextObject++
	}
	for r.nextObject > 0 && r.objects[r.nextObject-1] >= r.pos {
		r.nextObject--
	}
}
