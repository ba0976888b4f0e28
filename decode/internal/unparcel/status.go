package unparcel

import (
	"math"

	"github.com/bindertrace/bindertrace/decode/value"
)

// The codes of binder::Status.
const (
	exServiceSpecific = -8
	exParcelable      = -9
	exAppOpsHeader    = -127
	exStrictHeader    = -128
)

var exceptionNames = [...]string{
	1: "SecurityException", 2: "BadParcelableException", 3: "IllegalArgumentException", 4: "NullPointerException",
	5: "IllegalStateException", 6: "NetworkOnMainThreadException", 7: "UnsupportedOperationException",
	8: "ServiceSpecificException", 9: "ParcelableException",
}

// statusNames holds the status_t values of utils/Errors.h.
var statusNames = map[int32]string{
	0: "OK", -1: "PERMISSION_DENIED", -2: "NAME_NOT_FOUND", -11: "WOULD_BLOCK", -12: "NO_MEMORY", -17: "ALREADY_EXISTS",
	-19: "NO_INIT", -22: "BAD_VALUE", -32: "DEAD_OBJECT", -38: "INVALID_OPERATION", -61: "NOT_ENOUGH_DATA",
	-74: "UNKNOWN_TRANSACTION", -75: "BAD_INDEX", -110: "TIMED_OUT",
	math.MinInt32: "UNKNOWN_ERROR", math.MinInt32 + 1: "BAD_TYPE", math.MinInt32 + 2: "FAILED_TRANSACTION",
	math.MinInt32 + 7: "FDS_NOT_ALLOWED", math.MinInt32 + 8: "UNEXPECTED_NULL", math.MinInt32 + 9: "FROZEN_OBJECT",
}

func isException(code int32) bool { return code < 0 && code >= exParcelable }

// MayThrow reports whether a reply starts with anything but success, and so
// needs decoding before its status is known.
func MayThrow(data []byte) bool {
	if len(data) < 4 {
		return false
	}
	code := int32(le.Uint32(data))
	return isException(code) || code == exAppOpsHeader
}

// failure adds the two fields that errors and exceptions share.
func (r *Reader) failure(start int, name string, code int32) {
	if name != "" {
		r.add(value.String, "name", start).Text = name
	}
	r.add(value.Int, "code", start).Int = int64(code)
}

func (r *Reader) statusCode() {
	g, code := r.open(r.pos), r.i32()
	r.failure(g.start, statusNames[code], code)
	r.close(g, value.Struct, "error", "")
}

// startsWithStatus guesses for a reply with no schema. A hand-written interface
// may start with any number, so only a well-formed exception counts as one.
func (r *Reader) startsWithStatus() bool {
	code, ok := r.peek(0)
	if !ok || code == 0 {
		return ok && r.in.HasToken
	}
	if !isException(code) && code != exAppOpsHeader && code != exStrictHeader {
		return false
	}
	threw := r.status()
	plausible := r.stop == nil && (!threw || r.pos == r.limit)
	r.stack = r.stack[:0]
	r.resume(0, 0)
	return plausible
}

// status reads the start of a reply, and reports whether that is an exception.
func (r *Reader) status() bool {
	if code, _ := r.peek(0); code == exAppOpsHeader {
		r.appOps()
	}
	start := r.pos
	code := r.i32()
	switch {
	case code == 0:
		r.add(value.Int, "status", start)
	case code == exStrictHeader:
		r.skipped("strictModeViolations", start)
	case isException(code):
		r.body.Header = r.collect(0)
		r.exception(start, code)
		return true
	default:
		r.misfit(start, "%d is not a status", code)
	}
	return false
}

// skipped adds, as bytes, a part whose size counts itself.
func (r *Reader) skipped(name string, start int) {
	if size := int(r.i32()); size != 0 {
		r.bytes(name, start, size-4)
	} else {
		r.bytes(name, start, 0)
	}
}

func (r *Reader) exception(start int, code int32) {
	g := r.open(start)
	r.failure(start, exceptionNames[-code], code)
	r.string16("message")
	// Android 9 added a stack trace, so before it there is one word less.
	trailing := 0
	if code == exServiceSpecific {
		trailing = 4
	}
	if r.in.Form != FormHIDL && r.limit-r.pos > trailing && (code != exParcelable || r.in.Form != FormStrict) {
		if size := int(r.i32()); size != 0 {
			r.sized(size-4, func() { r.string16("stackTrace") })
		}
	}
	switch code {
	case exServiceSpecific:
		r.int("error")
	case exParcelable:
		r.sized(int(r.i32())-4, func() { r.namedParcelable("cause") })
	}
	r.close(g, value.Struct, "exception", "")
}

// appOps reads the header of noted app ops. It has three layouts and no
// version; the right one is followed by a status.
func (r *Reader) appOps() {
	start, mark := r.pos, len(r.stack)
	for _, masks := range [...]int{0, 3, 2} {
		r.stack = r.stack[:mark]
		r.resume(mark, start)
		r.i32()
		end := -1
		if masks == 0 {
			end = start + 4 + int(r.ranged("the size of a header", 8, math.MaxInt32))
		}
		r.list("notedAppOps", func() { r.notedOps(masks, end) })
		r.framed(mark, start)
		if next, ok := r.peek(0); r.stop == nil && ok && (masks > 0 || r.pos == end) && (next == 0 || next == exStrictHeader || isException(next)) {
			return
		}
	}
	r.misfit(start, "the app-ops header has no known layout")
}

func (r *Reader) notedOps(masks, end int) {
	g := r.open(r.pos)
	r.string16("tag")
	ops := r.open(r.pos)
	for i := 0; r.stop == nil && (i < masks || masks == 0 && i < 3 && r.pos < end); i++ {
		r.long("")
	}
	r.close(ops, value.List, "ops", "")
	r.close(g, value.Struct, "", "")
}
