package binder

import (
	"errors"
	"io"
	"slices"
	"strconv"
)

// Kind says what an [Event] records, and so which of its fields are set.
// The values are stored in files.
type Kind uint8

// The kinds of event. Consumers skip kinds that they do not know.
const (
	// KindInfo opens a stream, and each further file joined to it. It sets Info.
	KindInfo Kind = 1
	// KindDevice introduces a Device id before its first use. It sets DeviceInfo.
	KindDevice Kind = 2
	// KindProcess describes a PID before its first use, and again when it
	// changes. It sets Process.
	KindProcess Kind = 3
	// KindOpen introduces an Open id before its first use.
	KindOpen Kind = 4
	// KindMmap is an attempt to map the receive buffer. It sets Mapping and Errno.
	KindMmap Kind = 5
	// KindUnmap is the end of the mapping, by munmap or exit.
	KindUnmap Kind = 6
	// KindFlush is the close of any descriptor for the open. The driver acts
	// on it a little later, from a work queue.
	KindFlush Kind = 7
	// KindRelease is the close of the last one. It is deferred likewise.
	KindRelease Kind = 8
	// KindEnter is the start of an ioctl. It sets UID, Request, NonBlocking,
	// Arg, and Stream: the write buffer from write_consumed to write_size.
	KindEnter Kind = 9
	// KindSend is a call or reply that the driver took from the write buffer of
	// the thread's present ioctl, whether or not it then failed. It precedes the
	// delivery. It sets UID, Stream (that one command) and Transaction.
	KindSend Kind = 10
	// KindExit is the return of an ioctl. It sets UID, Request, Errno, Arg as the
	// driver left it, and Stream: the read buffer from its start to
	// read_consumed. If Stream delivers a call or reply it sets Transaction.
	KindExit Kind = 11
	// KindState holds in Data what the driver's state file said about one open
	// when the capture began. With Open 0 it holds the list of dead nodes.
	KindState Kind = 12
	// KindService names a node that was registered before the stream began.
	// It sets Name, Node, and as PID the node's owner if known.
	KindService Kind = 13
	// KindLoss stands where events are missing. It sets Loss.
	KindLoss Kind = 14
	// KindAttachment carries a file, such as a schema pack. It sets Name and Data.
	KindAttachment Kind = 15
	// KindEnd gives the Time at which the recording stopped. A hang makes no
	// events, so nothing else would show how long it had lasted.
	KindEnd Kind = 16
	// KindTrace is a step of a thread, from a producer that has the kernel's
	// tracepoints and no ioctls. Data holds a [Trace]. PID is 0 if it is not known.
	KindTrace Kind = 17
	// KindLog holds in Data the lines that logs have about one transaction. It
	// is Prior if they give no time on the stream's clock.
	KindLog Kind = 18
	// KindParcel holds in Data a parcel that came with no call. Name is its
	// interface and its method, with a space between, if the user gave them.
	KindParcel Kind = 19
)

var kindNames = [...]string{
	KindInfo: "info", KindDevice: "device", KindProcess: "process", KindOpen: "open", KindMmap: "mmap",
	KindUnmap: "unmap", KindFlush: "flush", KindRelease: "release", KindEnter: "enter", KindSend: "send",
	KindExit: "exit", KindState: "state", KindService: "service", KindLoss: "loss", KindAttachment: "attachment",
	KindEnd: "end", KindTrace: "trace", KindLog: "log", KindParcel: "parcel",
}

// String returns a lower-case name, such as "enter".
func (k Kind) String() string {
	if int(k) < len(kindNames) && kindNames[k] != "" {
		return kindNames[k]
	}
	return "kind " + strconv.Itoa(int(k))
}

// Time is nanoseconds since the Unix epoch.
type Time int64

// EventID is an event's place in its stream, counting from 1. In a file it is
// the number of the event's first packet, which Wireshark calls the frame.
type EventID uint64

// Event is one thing that happened at the driver's boundary, or one fact about
// the system that is needed to make sense of the others.
//
// Events are in the order in which they were observed. That is real-time
// order, but the driver may have served overlapping ioctls in another.
type Event struct {
	ID     EventID
	Kind   Kind
	Time   Time
	Device DeviceID
	Open   OpenID
	PID    PID
	TID    TID
	UID    UID
	// Prior says that this happened before the stream began and was
	// reconstructed: an older open or mapping, or a thread already blocked.
	Prior bool
	// Marks are the points that threads passed since the previous event, in order.
	Marks []Mark

	Request     Request
	NonBlocking bool
	Errno       Errno
	// Arg is the struct that the ioctl's argument points to.
	Arg []byte
	// Stream holds raw BC_ or BR_ commands.
	Stream []byte
	// Incomplete says that Arg or Stream could not be read in full.
	Incomplete  bool
	Transaction Transaction

	Mapping Mapping
	Loss    Loss
	Name    string
	Node    NodeID
	Data    []byte

	Info       *Info
	DeviceInfo *DeviceInfo
	Process    *Process
}

// Unreadable reports whether the producer failed to read some of the event's memory.
func (e *Event) Unreadable() bool {
	return e.Incomplete && !e.Prior || e.Transaction.Omitted&OmittedUnreadable != 0
}

// Clone returns a copy that stays valid after the event's source has moved on.
func (e *Event) Clone() *Event {
	c := *e
	c.Marks, c.Arg, c.Stream, c.Data = slices.Clone(e.Marks), slices.Clone(e.Arg), slices.Clone(e.Stream), slices.Clone(e.Data)
	c.Transaction.Payload = e.Transaction.Clone()
	return &c
}

// Source is a stream of events: a file, the live kernel or the emulator.
type Source interface {
	// ReadEvent overwrites e with the next event, or returns io.EOF. The slices
	// in e are valid until the next call. What Info, DeviceInfo and Process
	// point to never changes, and may be kept.
	ReadEvent(e *Event) error
}

// Sink takes a stream of events.
type Sink interface {
	// WriteEvent must not keep e or its slices.
	WriteEvent(e *Event) error
}

// Copy hands every event of source to sink, until either fails. It returns nil
// at io.EOF.
func Copy(sink Sink, source Source) error {
	var e Event
	for {
		if err := source.ReadEvent(&e); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := sink.WriteEvent(&e); err != nil {
			return err
		}
	}
}

// Mapping is a process's receive buffer, as it asked for it.
type Mapping struct {
	Address  Address
	Size     uint64
	Writable bool
}

// Mark says that a thread has passed a point inside the driver. Marks narrow
// the orders in which overlapping operations can have run.
type Mark struct {
	TID   TID
	Point Point
}

// Point is a place inside the driver. The values are stored in files.
type Point uint8

// The points that a producer may report; [Info.Points] says which it does.
const (
	// PointAllocated and PointFreed are passed under the lock of a receive
	// buffer's allocator, so their order is the allocator's own.
	PointAllocated Point = 1
	PointFreed     Point = 2
	// PointWritten is the end of an ioctl's write buffer, if it had one.
	PointWritten Point = 3
	// PointDeferredBegin and PointDeferredEnd enclose a run of the work queue
	// that carries out flushes and releases.
	PointDeferredBegin Point = 4
	PointDeferredEnd   Point = 5
	// PointSignalled is where a thread that is in an ioctl gets a signal.
	PointSignalled Point = 6
)
