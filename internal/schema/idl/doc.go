// Package idl reads AIDL and HIDL source.
//
// [Parse] turns one file into a syntax tree, and [Link] resolves the names and
// constants of many files into declarations.
package idl

import "fmt"

// Limits far above any real file, which keep a hostile one from exhausting the stack.
const (
	maxNesting     = 30
	maxExprNesting = 200
)

// Error is a fault at one place in a source file.
type Error struct {
	Path  string
	Line  int
	Cause string
}

func (e *Error) Error() string { return fmt.Sprintf("%s:%d: %s", e.Path, e.Line, e.Cause) }
