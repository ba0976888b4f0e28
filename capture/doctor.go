package capture

// Verdict is how a [Finding] bears on capturing.
type Verdict uint8

// The verdicts.
const (
	// Fine needs nothing done.
	Fine Verdict = iota
	// Limited lets a capture run, and miss something or find nothing.
	Limited
	// Blocking keeps any capture from starting.
	Blocking
)

// String returns "ok", "note" or "FAIL".
func (v Verdict) String() string { return [...]string{"ok", "note", "FAIL"}[min(v, Blocking)] }

// Finding is the result of one check.
type Finding struct {
	Verdict Verdict
	// Subject is what was checked, such as "driver", and Fact what was found.
	// Their wording is for people, and may change.
	Subject, Fact string
	// Advice says what to do about it, if anything.
	Advice string
}

// Diagnose checks all that a capture needs. Where the kernel and the caller's
// privilege allow, it attaches each back end for a moment.
func Diagnose() []Finding { return diagnose() }
