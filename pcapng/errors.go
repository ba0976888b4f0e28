package pcapng

import (
	"errors"
	"fmt"
)

var (
	// ErrNotCapture reports a file of another kind.
	ErrNotCapture = errors.New("not a pcapng capture")
	// ErrNoBinderTraffic reports a sound pcapng file that holds something else.
	ErrNoBinderTraffic = errors.New("holds no Binder traffic")
	// ErrVersion reports a format version that this release cannot read.
	ErrVersion = errors.New("unsupported format version")
)

// DamageError reports a file that is cut short or corrupt. [Reader] returns it
// in place of io.EOF, after every event that could be read.
type DamageError struct {
	// Offset is where the first bad block starts, after any decompression.
	Offset int64
	Reason string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("damaged at offset %d: %s", e.Offset, e.Reason)
}
