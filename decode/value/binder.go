package value

import "github.com/bindertrace/bindertrace/binder"

// Binder is the identity of a binder object, whichever process holds it and
// under whichever handle. Fields that are not known are zero.
type Binder struct {
	// ID numbers the objects of a stream from 1, in order of appearance.
	ID uint32
	// Node is the driver's id.
	Node binder.NodeID
	// Owner and OwnerName are the process that made the object and serves it.
	Owner     binder.PID
	OwnerName string
	// Origin is the call in whose request or reply the owner first passed it on.
	Origin binder.EventID
	// Service is the name under which it is registered.
	Service string
	// Interface is the descriptor that calls to it have carried so far.
	Interface string
}

// Passed is a binder object in a parcel.
type Passed struct {
	Binder
	// Offset is the object's place in the parcel.
	Offset int
}
