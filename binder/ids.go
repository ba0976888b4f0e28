package binder

type (
	// PID is a process id. In an [Event] it is the id in the root pid namespace.
	PID int32
	// TID is a thread id, in the same namespace as its process's [PID].
	TID int32
	// UID is an effective user id.
	UID uint32
	// FD is a file descriptor number.
	FD int32
	// Address is a location in a process's memory.
	Address uint64
	// Cookie is a value that a process gives the driver in order to get it back.
	Cookie uint64
	// Handle is one process's name for a node. Handle 0 is the context manager.
	Handle uint32
	// NodeID is the driver's debug id of a node. Zero means unknown.
	NodeID uint32
	// TransactionID is the driver's debug id of a call or a reply. Zero means unknown.
	TransactionID uint32
	// DeviceID names a binder device within one event stream, counting from 1.
	DeviceID uint16
	// OpenID names one open of a device within one event stream, counting from 1.
	// The driver keeps all its state for each open, and a process may have several.
	OpenID uint32
)

// UnknownUID stands in a [Process] whose user the producer could not learn.
const UnknownUID UID = 1<<32 - 1
