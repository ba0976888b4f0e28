package android

// Header is the word of an interface token that names the sender's partition.
// A receiver rejects any header but its own.
type Header uint32

// The headers, from Android 11.
const (
	HeaderSystem   Header = 0x53595354
	HeaderVendor   Header = 0x564e4452
	HeaderRecovery Header = 0x5245434f
	// HeaderUnknown is written by a libbinder built outside Android.
	HeaderUnknown Header = 0x554e4b4e
)

// Known reports whether h is one of the headers.
func (h Header) Known() bool {
	return h == HeaderSystem || h == HeaderVendor || h == HeaderRecovery || h == HeaderUnknown
}

// String spells the header, such as "SYST".
func (h Header) String() string {
	return string([]byte{byte(h >> 24), byte(h >> 16), byte(h >> 8), byte(h)})
}

// TokenWords is how many words precede the descriptor in an interface token:
// the StrictMode policy, then the work source, then the [Header].
func (r Release) TokenWords() int {
	switch {
	case r >= Android11:
		return 3
	case r == Android10:
		return 2
	}
	return 1
}

// StrictBit is the bit that is always set in a token's first word.
func (r Release) StrictBit() uint32 {
	switch {
	case r >= Android10:
		return 0x80000000
	case r >= Android6:
		return 0x00400000
	}
	return 0x00000100
}

// Stability says which partitions may use a binder.
type Stability uint8

// The stability levels.
const (
	StabilityUndeclared Stability = 0
	StabilityVendor     Stability = 0x03
	StabilitySystem     Stability = 0x0c
	StabilityVINTF      Stability = 0x3f
)

// HasStability reports whether a word follows each binder object.
func (r Release) HasStability() bool { return r >= Android11 }

// StabilityWord encodes a level. Android 12 alone puts a version before it.
func (r Release) StabilityWord(level Stability) uint32 {
	if r == Android12 {
		return uint32(level)<<24 | 1
	}
	return uint32(level)
}

// ParseStability decodes the word after a binder object, and reports whether
// the release could have written it.
func (r Release) ParseStability(word uint32) (Stability, bool) {
	level := Stability(word)
	if r == Android12 {
		level = Stability(word >> 24)
	}
	switch level {
	case StabilityUndeclared, StabilityVendor, StabilitySystem, StabilityVINTF:
		return level, r.StabilityWord(level) == word
	}
	return level, false
}

// The transaction codes that every binder answers, from IBinder.h.
const (
	CodePing            uint32 = 0x5f504e47
	CodeInterface       uint32 = 0x5f4e5446
	CodeDump            uint32 = 0x5f444d50
	CodeShellCommand    uint32 = 0x5f434d44
	CodeSysPropsChanged uint32 = 0x5f535052
	CodeExtension       uint32 = 0x5f455854
	CodeDebugPID        uint32 = 0x5f504944
	// CodeLastUser is the last code that an interface may give a method.
	CodeLastUser uint32 = 0x00ffffff
)
