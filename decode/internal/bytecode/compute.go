package bytecode

import (
	"cmp"
	"math"
	"math/bits"

	"github.com/bindertrace/bindertrace/internal/schema/code"
)

// The first of each run of Dalvik's arithmetic opcodes.
const (
	opCompareFloat  = 0x2d
	opCompareDouble = 0x2f
	opCompareLong   = 0x31
	opUnary         = 0x7b
	opInt           = 0x90
	opLong          = 0x9b
	opFloat         = 0xa6
	opDouble        = 0xab
	opEnd           = 0xb0
)

// The binary operations, as offsets into each run.
const (
	add = iota
	subtract
	multiply
	divide
	remainder
	and
	or
	xor
	shiftLeft
	shiftRight
	shiftRightUnsigned
)

func float32Of(n int64) float64 { return float64(math.Float32frombits(uint32(n))) }
func float64Of(n int64) float64 { return math.Float64frombits(uint64(n)) }
func bits32(f float64) int64    { return int64(int32(math.Float32bits(float32(f)))) }
func bits64(f float64) int64    { return int64(math.Float64bits(f)) }

// compute applies an operation. The result stems from the later of its operands' origins.
func (m *Machine) compute(op uint8, x, y slot) slot {
	n, ok := calculate(op, x.n, y.n)
	origin := max(x.origin, y.origin)
	result := slot{n: n, origin: origin, marks: marks{derived: origin != 0, unknown: !ok || x.unknown || y.unknown}}
	if m.recording != nil {
		result.term = m.recording.result(op, x, y, ok)
	}
	return result
}

// calculate reports false where Java would throw. An int is kept extended by its sign.
func calculate(op uint8, x, y int64) (int64, bool) {
	switch {
	case op == code.ReverseSubtract:
		return int64(int32(y - x)), true
	case op >= opEnd || op < opCompareFloat || op > opCompareLong && op < opUnary:
		return 0, false
	case op == opCompareLong:
		return int64(cmp.Compare(x, y)), true
	case op < opCompareDouble:
		return compareFloats(float32Of(x), float32Of(y), op != opCompareFloat), true
	case op < opCompareLong:
		return compareFloats(float64Of(x), float64Of(y), op != opCompareDouble), true
	case op < opInt:
		return unary(op-opUnary, x), true
	case op == opInt+shiftRightUnsigned:
		return int64(int32(uint32(x) >> (y & 31))), true
	case op < opLong:
		n, ok := integers(op-opInt, x, y, 31)
		return int64(int32(n)), ok
	case op < opFloat:
		return integers(op-opLong, x, y, 63)
	case op < opDouble:
		return bits32(floats(op-opFloat, float32Of(x), float32Of(y))), true
	}
	return bits64(floats(op-opDouble, float64Of(x), float64Of(y))), true
}

func compareFloats(x, y float64, nanIsGreater bool) int64 {
	switch {
	case !math.IsNaN(x) && !math.IsNaN(y):
		return int64(cmp.Compare(x, y))
	case nanIsGreater:
		return 1
	}
	return -1
}

func integers(op uint8, x, y, shiftMask int64) (int64, bool) {
	switch op {
	case add:
		return x + y, true
	case subtract:
		return x - y, true
	case multiply:
		return x * y, true
	case and:
		return x & y, true
	case or:
		return x | y, true
	case xor:
		return x ^ y, true
	case shiftLeft:
		return x << (y & shiftMask), true
	case shiftRight:
		return x >> (y & shiftMask), true
	case shiftRightUnsigned:
		return int64(uint64(x) >> (y & shiftMask)), true
	}
	if y == 0 {
		return 0, false
	} else if op == divide {
		return x / y, true
	}
	return x % y, true
}

func floats(op uint8, x, y float64) float64 {
	switch op {
	case add:
		return x + y
	case subtract:
		return x - y
	case multiply:
		return x * y
	case divide:
		return x / y
	}
	return modulo(x, y)
}

// modulo is [math.Mod] at 63 bits of the quotient in each round. At one bit a
// round, a single instruction could take as long as a thousand others.
func modulo(x, y float64) float64 {
	if isUsual := math.Abs(x) >= math.Abs(y) && y != 0 && !math.IsInf(x, 0); !isUsual {
		return math.Mod(x, y)
	}
	const precision = 53
	xFraction, xExponent := math.Frexp(math.Abs(x))
	yFraction, yExponent := math.Frexp(math.Abs(y))
	divisor := uint64(yFraction * (1 << precision))
	rest := uint64(xFraction*(1<<precision)) % divisor
	for left := xExponent - yExponent; left > 0; left -= 63 {
		shift := min(left, 63)
		rest = bits.Rem64(rest>>(64-shift), rest<<shift, divisor)
	}
	return math.Copysign(math.Ldexp(float64(rest), yExponent-precision), x)
}

// unaries are in the order of their opcodes.
var unaries = [opInt - opUnary]func(int64) int64{
	func(x int64) int64 { return int64(int32(-x)) },                      // neg-int
	func(x int64) int64 { return ^x },                                    // not-int
	func(x int64) int64 { return -x },                                    // neg-long
	func(x int64) int64 { return ^x },                                    // not-long
	func(x int64) int64 { return bits32(-float32Of(x)) },                 // neg-float
	func(x int64) int64 { return bits64(-float64Of(x)) },                 // neg-double
	func(x int64) int64 { return x },                                     // int-to-long
	func(x int64) int64 { return bits32(float64(x)) },                    // int-to-float
	func(x int64) int64 { return bits64(float64(x)) },                    // int-to-double
	func(x int64) int64 { return int64(int32(x)) },                       // long-to-int
	func(x int64) int64 { return bits32(float64(float32(x))) },           // long-to-float
	func(x int64) int64 { return bits64(float64(x)) },                    // long-to-double
	func(x int64) int64 { return saturate(float32Of(x), math.MaxInt32) }, // float-to-int
	func(x int64) int64 { return saturate(float32Of(x), math.MaxInt64) }, // float-to-long
	func(x int64) int64 { return bits64(float32Of(x)) },                  // float-to-double
	func(x int64) int64 { return saturate(float64Of(x), math.MaxInt32) }, // double-to-int
	func(x int64) int64 { return saturate(float64Of(x), math.MaxInt64) }, // double-to-long
	func(x int64) int64 { return bits32(float64Of(x)) },                  // double-to-float
	func(x int64) int64 { return int64(int8(x)) },                        // int-to-byte
	func(x int64) int64 { return int64(uint16(x)) },                      // int-to-char
	func(x int64) int64 { return int64(int16(x)) },                       // int-to-short
}

func unary(n uint8, x int64) int64 { return unaries[n](x) }

// saturate converts as Java does, where Go leaves the result of an overflow open.
func saturate(f float64, largest int64) int64 {
	switch {
	case math.IsNaN(f):
		return 0
	case f >= float64(largest):
		return largest
	case f <= float64(-largest-1):
		return -largest - 1
	}
	return int64(f)
}
