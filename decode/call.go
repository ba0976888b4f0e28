package decode

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/value"
)

// Call is a request with its outcome. Fields that are not known are zero.
type Call struct {
	// ID is the first event of the call that the stream has. A Prior call borrows
	// that of an event which belongs to no call.
	ID binder.EventID
	// Parent is the call that the sending thread was serving, and Depth the
	// length of that chain.
	Parent binder.EventID
	Depth  int
	// Device is the name of the binder device.
	Device   string
	From, To Endpoint
	// Target is the object that was called.
	Target value.Binder

	// Service is the name under which Target is registered.
	Service string
	// Interface is the descriptor in the request's token.
	Interface string
	Method    string
	// Candidates are the names that Method may have, when versions of the
	// interface disagree and the bytes do not decide.
	Candidates []string
	Code       uint32

	Status Status
	// Cause explains a Status of Failed, Dead, Frozen or Undelivered. A call
	// of another Status has one if the stream shows what went wrong with it.
	Cause *Cause

	// The four legs: the request enters the driver and reaches the server, the
	// reply enters the driver and reaches the caller. For a oneway call Replied
	// is when the server was done with it. For a call that the driver failed,
	// Returned is when it told the caller.
	Sent, Delivered, Replied, Returned Leg
	Request, Reply                     Parcel

	// Prior marks a call that was under way when the stream began.
	Prior bool
	// Uncertain marks a call that spans lost events, so that Reply could be the
	// answer to a later call of the same thread.
	Uncertain bool
	// Gap is why events were lost while the call was under way, if any were.
	Gap binder.LossCause
	// SpamSuspect marks a oneway call at which the driver warned its sender of flooding.
	SpamSuspect bool
	// Missing is what the input cannot tell of this call, as a trace cannot its content.
	Missing Facts
	// Elapsed is how long a Prior call had been under way, if the driver said.
	Elapsed time.Duration
	// Lock is the server's longest wait for a monitor, if a trace shows one.
	Lock *LockWait
	// Log holds the lines of a log that the call was read from.
	Log string

	decoding decoding
}

// Facts is a set of things to know about a call.
type Facts uint16

// The facts that an input may lack. The fields that hold them are then zero.
const (
	// FactContent is the bytes of the parcels, and so any exception in a reply.
	FactContent Facts = 1 << iota
	FactCode
	FactFlags
	FactSize
	FactReplySize
	FactTime
	// FactOutcome is whether the driver failed a call that has no reply.
	FactOutcome
)

var factNames = [...]string{"content", "code", "flags", "size", "reply_size", "time", "outcome"}

// Names returns a lower-case name for each fact in the set.
func (f Facts) Names() (names []string) {
	for i, name := range factNames {
		if f&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// Has reports whether the input can tell all of these facts.
func (c *Call) Has(facts Facts) bool { return c.Missing&facts == 0 }

// Troubled reports whether the call did not end well. One that a log only lists is not.
func (c *Call) Troubled() bool {
	return c.Cause != nil || c.Status != OK && (c.Status != Unanswered || c.Sent.Seen() || c.Has(FactOutcome))
}

// LockWait is a thread's wait for a Java monitor, as ART reports it.
type LockWait struct {
	Duration time.Duration
	// Owner is the name of the thread that held it.
	Owner string
	// HeldIn is the method that the owner was in, and WantedIn the waiter's.
	HeldIn, WantedIn string
}

// Endpoint is a thread at one end of a call.
type Endpoint struct {
	PID binder.PID
	TID binder.TID
	// UID is [binder.UnknownUID] if it is not known.
	UID     binder.UID
	Name    string
	Package string
	// Thread is the thread's name, which only traces give.
	Thread string
}

// Leg is an event that moved a call on. It is zero if the stream does not have it.
type Leg struct {
	Event binder.EventID
	Time  binder.Time
}

// Seen reports whether the stream has the leg.
func (l Leg) Seen() bool { return l.Event != 0 }

// Parcel is a request or a reply, as its sender wrote it, or as its receiver got
// it if the stream has only that side.
type Parcel struct {
	// Seen says that the stream has either side.
	Seen        bool
	Transaction binder.TransactionID
	Flags       binder.Flags
	// Size is the true length of Data, and BuffersSize of all scatter-gather Buffers.
	Size, BuffersSize uint64
	binder.Payload
	// Binders are the binder objects in it, in order.
	Binders []value.Passed
}

// Status is how a call ended.
type Status uint8

// The statuses.
const (
	// Unanswered is a call that has not ended, or whose end the stream lacks.
	Unanswered Status = iota
	// OK is a reply that reports no failure, or a oneway call that the driver took.
	OK
	// Exception is a reply that holds an exception.
	Exception
	// Error is a reply that holds a status code, such as UNKNOWN_TRANSACTION.
	Error
	// Failed is a request or reply that the driver refused.
	Failed
	// Dead is a call whose other end was gone.
	Dead
	// Frozen is a call to a frozen process.
	Frozen
	// Undelivered is a oneway call that the driver took, and that has long been
	// waiting for its receiver when the stream ends.
	Undelivered
)

var statusNames = [...]string{"unanswered", "ok", "exception", "error", "failed", "dead", "frozen", "undelivered"}

// String returns a lower-case name, such as "ok".
func (s Status) String() string {
	if int(s) < len(statusNames) {
		return statusNames[s]
	}
	return "status " + strconv.Itoa(int(s))
}

// Oneway reports whether the caller did not wait for a reply.
func (c *Call) Oneway() bool { return c.Request.Flags&binder.FlagOneway != 0 }

// Time is when the stream first shows the call.
func (c *Call) Time() binder.Time {
	return cmp.Or(c.Sent.Time, c.Delivered.Time, c.Replied.Time, c.Returned.Time, c.decoding.since)
}

// Latency is how long the caller waited for the reply or the failure.
func (c *Call) Latency() (time.Duration, bool) { return between(c.Sent, c.Returned) }

// QueueTime is how long the request waited for a thread of the server.
func (c *Call) QueueTime() (time.Duration, bool) { return between(c.Sent, c.Delivered) }

// ServiceTime is how long that thread then took.
func (c *Call) ServiceTime() (time.Duration, bool) { return between(c.Delivered, c.Replied) }

func between(from, to Leg) (time.Duration, bool) {
	if !from.Seen() || !to.Seen() {
		return 0, false
	}
	return time.Duration(max(to.Time-from.Time, 0)), true
}

// Clone returns a copy that stays valid, and may go to another goroutine.
func (c *Call) Clone() *Call {
	clone := new(Call)
	c.CopyTo(clone)
	return clone
}

// CopyTo is [Call.Clone] into a call whose memory can be used again.
func (c *Call) CopyTo(to *Call) {
	var request, reply memory
	request.takeFrom(&to.Request)
	reply.takeFrom(&to.Reply)
	readers := to.decoding.readers
	*to = *c
	request.giveTo(&to.Request)
	reply.giveTo(&to.Reply)
	to.Request.copyContent(&c.Request)
	to.Reply.copyContent(&c.Reply)
	to.decoding.readers, to.decoding.bodies = readers, [2]*value.Body{}
}

// Reset empties a copy, and keeps only enough of its memory for a typical next one.
func (c *Call) Reset() {
	c.decoding.forget()
	c.Request.releaseLarge()
	c.Reply.releaseLarge()
	var request, reply memory
	request.takeFrom(&c.Request)
	reply.takeFrom(&c.Reply)
	*c = Call{}
	request.giveTo(&c.Request)
	reply.giveTo(&c.Reply)
}

// releaseLarge lets go of a parcel's memory if that is more than a typical one needs.
func (p *Parcel) releaseLarge() {
	if cap(p.Data) > usualSize {
		releaseData(p.Data)
		*p = Parcel{}
	}
}

// memory is what a parcel keeps for its next use.
type memory struct {
	data, offsets, objects, securityContext []byte
	fds                                     []binder.FD
	binders                                 []value.Passed
}

func (m *memory) takeFrom(p *Parcel) {
	m.data, m.offsets, m.objects, m.securityContext, m.fds, m.binders = p.Data, p.Offsets, p.Objects, p.SecurityContext, p.FDs, p.Binders
}

func (m *memory) giveTo(p *Parcel) {
	p.Data, p.Offsets, p.Objects, p.SecurityContext, p.FDs, p.Binders = m.data[:0], m.offsets[:0], m.objects[:0], m.securityContext[:0], m.fds[:0], m.binders[:0]
}

// copyContent gives p its own copy of what from points to, in the memory that it has.
func (p *Parcel) copyContent(from *Parcel) {
	p.Binders = refill(p.Binders, from.Binders)
	copyPayload(&p.Payload, &from.Payload)
}

func copyPayload(to, from *binder.Payload) {
	to.Data = copyData(to.Data, from.Data)
	to.Offsets, to.Objects = refill(to.Offsets, from.Offsets), refill(to.Objects, from.Objects)
	to.FDs, to.SecurityContext = refill(to.FDs, from.FDs), refill(to.SecurityContext, from.SecurityContext)
	to.Buffers, to.Omitted = nil, from.Omitted
	for _, b := range from.Buffers {
		to.Buffers = append(to.Buffers, binder.Buffer{Index: b.Index, Data: slices.Clone(b.Data)})
	}
}

// refill copies into spare. Most parcels have nothing to copy, and then it saves a call.
func refill[T any](spare, from []T) []T {
	if len(from) == 0 {
		return spare[:0]
	}
	return append(spare[:0], from...)
}
