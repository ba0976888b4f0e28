// Package idl reads AIDL and HIDL source.
//
// [Parse] turns one file into a syntax tree, and [Link] resolves the names and
// constants of many files into declarations.
package idl

import "fmt"

// Limits far above any real file, which keep a hostile one from exhausting the stack or the memory.
const (
	maxNesting     = 30
	maxExprNesting = 200
	maxName        = 1024
	// maxWeight is the most that one file may weigh. The heaviest of Android's weighs a fiftieth of it.
	maxWeight = 128 << 20
)

// What each part of a file adds to its weight: about the bytes that it takes once it is linked.
const (
	declWeight   = 600
	methodWeight = 350
	typeWeight   = 220
	// leafWeight is that of a constant, an operand or an import.
	leafWeight = 100
)

// Error is a fault at one place in a source file.
type Error struct {
	Path  string
	Line  int
	Cause string
}

func (e *Error) Error() string { return fmt.Sprintf("%s:%d: %s", e.Path, e.Line, e.Cause) }
