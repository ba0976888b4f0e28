package input

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/trace"
)

// importer reads something that is no capture.
type importer interface {
	// Import returns either the next few events, which last until the next call, or an error.
	Import() ([]trace.Packed, error)
}

// importFunc is an importer's method, or what wraps it.
type importFunc func() ([]trace.Packed, error)

// unpacker is a [binder.Source] over an importer.
type unpacker struct {
	read   importFunc
	events []trace.Packed
	next   int
	data   []byte
}

func (u *unpacker) ReadEvent(e *binder.Event) (err error) {
	for u.next == len(u.events) {
		u.next = 0
		if u.events, err = u.read(); err != nil {
			return err
		}
	}
	u.events[u.next].Unpack(e, &u.data)
	u.next++
	return nil
}
