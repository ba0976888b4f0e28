// Package rules checks what every Binder driver does in every order of its steps.
//
// It knows nothing of the emulator or of the search for an order, so no doubt of
// theirs switches it off, and it looks at every command of a read. A rule is set
// aside only where a missing event could be the very one that it turns on: the
// checker then forgets that fact, and keeps the rest.
package rules

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// Violation is an output that no driver can have given.
type Violation struct {
	Field, Recorded, Expected string
	// Rule is the sentence that was broken.
	Rule string
	// Transaction is the one concerned, if there is one.
	Transaction binder.TransactionID
}

// Checker follows one stream. The zero value is ready for its first event.
type Checker struct {
	protocol binder.Protocol
	// filtered says that any event may be missing, with no loss to show it.
	filtered bool
	// hasIDs says that the producer has the driver's id for every transaction.
	hasIDs bool
	// stretch numbers the runs of events between losses. What depends on having
	// seen every event holds only within the stretch in which it was learnt.
	stretch   int
	processes map[binder.PID]*binder.Process
	opens     map[binder.OpenID]*open
	sends     map[binder.TransactionID]*send
	spare     []*send
	// delivered holds the latest delivered id with each remainder.
	delivered [1 << 14]binder.TransactionID
	// first is the first violation in the event at hand.
	first *Violation
}

type open struct {
	pid     binder.PID
	mapping binder.Mapping
	// closing says that the process may be exiting.
	closing bool
	threads map[binder.TID]*thread
	// counts is valid within countsStretch. If countsWhole is set, a node that it
	// lacks has been told nothing.
	counts        map[binder.Address]told
	countsStretch int
	countsWhole   bool
	// watches is valid within openedIn, the stretch in which the open began.
	watches  watches
	openedIn int
	// oneways has the latest oneway call that each node was given.
	oneways map[binder.Address]sender
}

type thread struct {
	open    *open
	tid     binder.TID
	stretch int
	exited  bool
	// entered says that the ioctl in progress was seen to begin, with the argument io.
	entered bool
	io      binder.WriteRead
	// wholeCommands says that its write ends where a command does.
	wholeCommands bool
	// sent counts its transactions, of which last is the latest.
	sent       int
	last       binder.TransactionID
	lastIsCall bool
	// owed says that the thread has yet to read the result of last.
	owed bool
	// serving holds the calls that it has to answer, the innermost last.
	serving []sender
}

// sender says where a transaction came from.
type sender struct {
	thread *thread
	id     binder.TransactionID
	event  binder.EventID
}

// Check takes the stream's next event, and returns the first rule that it breaks.
func (c *Checker) Check(e *binder.Event) *Violation {
	c.first = nil
	if c.opens == nil || e.Kind == binder.KindInfo {
		*c = Checker{
			protocol: binder.Protocol8, processes: map[binder.PID]*binder.Process{},
			opens: map[binder.OpenID]*open{}, sends: map[binder.TransactionID]*send{},
		}
	}
	switch e.Kind {
	case binder.KindInfo:
		c.filtered = e.Info.Filter != ""
		c.hasIDs = slices.Contains(e.Info.Points, binder.PointAllocated)
	case binder.KindDevice:
		if e.DeviceInfo.Protocol == binder.Protocol7 {
			c.protocol = binder.Protocol7
		}
	case binder.KindProcess:
		c.processes[e.PID] = e.Process
	case binder.KindLoss:
		c.Forget()
	case binder.KindOpen:
		delete(c.opens, e.Open)
		if o := c.openFor(e); !e.Prior {
			o.countsWhole, o.watches, o.openedIn = true, watches{}, c.stretch
		}
	case binder.KindMmap:
		if e.Errno == 0 {
			c.openFor(e).mapping = e.Mapping
		}
	case binder.KindUnmap, binder.KindFlush:
		c.openFor(e).closing = true
	case binder.KindRelease:
		c.openFor(e).closing = true
		delete(c.opens, e.Open)
	case binder.KindEnter:
		c.enter(e, c.threadFor(e))
	case binder.KindSend:
		c.send(e, c.threadFor(e))
	case binder.KindExit:
		c.exit(e, c.threadFor(e))
	}
	return c.first
}

// Forget says that events may be missing before the next.
func (c *Checker) Forget() { c.stretch++ }

func (c *Checker) openFor(e *binder.Event) *open {
	o := c.opens[e.Open]
	if o == nil {
		o = &open{pid: e.PID, threads: map[binder.TID]*thread{}, countsStretch: c.stretch}
		c.opens[e.Open] = o
	}
	return o
}

func (c *Checker) threadFor(e *binder.Event) *thread {
	o := c.openFor(e)
	t := o.threads[e.TID]
	if t == nil {
		t = &thread{open: o, tid: e.TID, stretch: c.stretch}
		o.threads[e.TID] = t
	}
	if t.stretch != c.stretch {
		*t = thread{open: o, tid: e.TID, stretch: c.stretch}
	}
	return t
}

func (c *Checker) enter(e *binder.Event, t *thread) {
	if t.entered || e.Prior || c.filtered {
		t.owed, t.serving = false, nil
	}
	var err error
	t.io, err = c.protocol.ParseWriteRead(e.Arg)
	t.entered, t.sent = err == nil && !e.Prior && e.Request == binder.IoctlWriteRead, 0
	at := 0
	for at+4 <= len(e.Stream) {
		word := binary.LittleEndian.Uint32(e.Stream[at:])
		if binder.Op(word) == binder.BCRequestDeathNotification {
			c.noteWatch(t.open, e.Stream[at:])
		}
		at += 4 + binder.Request(word).ArgSize()
	}
	if t.wholeCommands = at == len(e.Stream) && !e.Incomplete; !t.wholeCommands || e.Prior || c.protocol != binder.Protocol8 {
		t.open.watches = nil
	}
	if e.Request == binder.IoctlThreadExit {
		t.exited = true
		delete(t.open.threads, t.tid)
	}
}

func (c *Checker) broken(rule, field string, recorded, expected any) {
	if c.first == nil {
		c.first = &Violation{Rule: rule, Field: field, Recorded: fmt.Sprint(recorded), Expected: fmt.Sprint(expected)}
	}
}

// hex prints an address, a code or flags.
type hex uint64

func (h hex) String() string { return fmt.Sprintf("%#x", uint64(h)) }
