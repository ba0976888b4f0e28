package engine

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// Options change what is emulated, and how far.
type Options struct {
	// Profile replaces that of the kernel that made the capture.
	Profile *driver.Profile
	// BufferSize, if set, has each transaction also tried in a receive buffer
	// of that size. One that would end differently is a mismatch.
	BufferSize uint64
	// Until, if set, is the last event to run.
	Until binder.EventID
	// Emulate asks for [Outcome.Emulated].
	Emulate bool
}

// Result is what is left of a replay.
type Result struct {
	// Driver is as the last event left it.
	Driver *driver.Driver
	// Why gives the reason for its profile, and any departure from that.
	Why string
}

// Listener is given every event in order, once its outcome is final.
type Listener interface {
	// Settled has an outcome for the return of an ioctl, and for any other event
	// that has a mismatch. It runs on a goroutine of its own, and must not keep the event.
	Settled(e *binder.Event, outcome *Outcome) error
}

// Outcome is the verdict on one event. The zero value is "compared, and the same".
type Outcome struct {
	// Unverified says why the event's outputs could not be checked.
	Unverified Reason
	Mismatch   *Mismatch
	// BeforeLoss says that events had begun to go missing, which a later loss reports.
	BeforeLoss bool
	// Emulated is a send or a return as the emulator made it.
	Emulated *binder.Event
}

// Mismatch is the first output of an event that differs.
type Mismatch struct {
	Field, Recorded, Emulated string
	// Cause is the emulator's reason for failing a transaction, if it did.
	Cause string
	// PID and TID are set for a thread that the event does not name.
	PID binder.PID
	TID binder.TID
	// Related are the earlier events that bear on this one.
	Related []*binder.Event
	// Transaction is the one concerned, if there is one.
	Transaction binder.TransactionID
	// Event is the event as the emulator would have made it, if it got that far.
	Event *binder.Event
	// Kept says that the rest of the recording agrees with Event.
	Kept bool
}

// Reason is why something was not verified.
type Reason uint8

// Verified is the absence of a reason.
const (
	Verified Reason = iota
	UnknownStart
	LostEvents
	Filtered
	Unreadable
	SearchBound
	UnorderedAllocator
	UnorderedRelease
	Indistinct
	Refused
	AfterDivergence
	FirstUse
	GuessedInput
)

var reasonNames = [...]string{
	Verified:           "verified",
	UnknownStart:       "unknown starting state",
	LostEvents:         "lost events",
	Filtered:           "the other side was filtered out",
	Unreadable:         "memory that the capture could not read",
	SearchBound:        "the search for an order hit its bound",
	UnorderedAllocator: "the order of allocations was not recorded",
	UnorderedRelease:   "the order of releases and deaths was not recorded",
	Indistinct:         "equal calls that the capture could not tell apart",
	Refused:            "refused for a reason outside the driver, such as security policy",
	FirstUse:           "it showed which driver the kernel has",
	GuessedInput:       "an input was guessed from its result: a bad descriptor, a fault or a full descriptor table",
	AfterDivergence:    "state is unknown after a divergence",
}

func (r Reason) String() string { return reasonNames[r] }
