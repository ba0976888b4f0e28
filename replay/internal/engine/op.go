package engine

import (
	"math"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// position is a place on the timeline, counting from 1.
type position int64

// never is the position of what the timeline does not have, or not yet.
const never position = math.MaxInt64

// op is something that runs in steps: an ioctl, or a deferred flush or release.
// All but run and call is what the recording says, and is never taken back.
type op struct {
	engine *engine
	open   *open
	tid    binder.TID
	// deferred is the event that asked for a flush or release.
	deferred *record

	// enter is nil if the recording lacks it. exit is nil until it has been read.
	enter, exit     *record
	enterAt, exitAt position
	// signalledAt is the first event after its thread got a signal, or 0.
	signalledAt position
	// abandoned says that exit will never come.
	abandoned bool
	// spansLoss says that enter and exit may belong to different ioctls.
	spansLoss bool
	// lacksInput says that the recording misses something that the driver read.
	lacksInput bool
	// withheld says that a filter has left out what it read.
	withheld bool
	// indistinct says that it got a transaction that could have been any of several.
	indistinct bool
	// unaskedConfirmation says that it returned a BR_CLEAR_DEATH_NOTIFICATION_DONE
	// for which the capture has no command.
	unaskedConfirmation bool
	// nearFlush says that a flush may have run while the ioctl did.
	nearFlush bool
	barriers  []barrier
	inline    [5]barrier
	sends     []*send
	// received is the transaction that exit delivers, if its sending was recorded.
	received *send
	// delivery is the command that delivers it. Its Op is 0 if there is none.
	delivery delivery

	// after holds the orders that a search has settled on.
	after      []constraint
	timing     timing
	resolution resolution
	// mayStray is set once no order has been found in which it follows its marks.
	mayStray bool
	outcome  Outcome
	// stepping keeps guides and constraints from running in circles.
	stepping bool

	run driver.Cell[progress]
	// call is set when the op begins, and is [engine.spent] once it is settled.
	call *driver.Call
}

// delivery is the part of a recorded BR_TRANSACTION or BR_REPLY that is looked at often.
type delivery struct {
	op      binder.Op
	at      int
	address binder.Address
}

type barrier struct {
	at   position
	kind tickKind
}

// progress is how far an op has got.
type progress struct {
	steps, barriersPassed int32
	// readFrom is how much of the read buffer was in use before the call.
	readFrom int32
	written  bool
	// mustReturn says that its thread was new or flushed when it began.
	mustReturn bool
	// due says that the work queue has got to a flush or release.
	due bool
	// assumed is set once an output of this op has been taken from the recording.
	assumed Reason
	work    *driver.Deferred
	// pinned is a node that it has looked up ahead of its translation.
	pinned *driver.Node
	// adopted is the transaction that it was made to deliver.
	adopted *driver.Transaction
	waiting waiting
}

// send is a recorded transaction.
type send struct {
	event *record
	op    *op
	at    position
	// receiver is the ioctl that got it, if the timeline has that yet.
	receiver *op
	reply    bool
	// metExit is set once a search has found that its receiver's memory had gone.
	metExit bool
	// endsSettled counts its sender and its receiver.
	endsSettled uint8
	run         driver.Cell[sendProgress]
}

type sendProgress struct {
	transaction *driver.Transaction
	// placed is set once the transaction is in a queue or has failed.
	placed bool
	// forAnyThread says that it is a call that is certainly nested in no call of its receiver's.
	forAnyThread bool
	// These say why the driver cannot tell a part of its delivery: the thread and the
	// time, the target's pointer and cookie, the buffer's address, and the objects.
	routeDoubt, nodeDoubt, bufferDoubt, handleDoubt Reason
	// passedFile says that it was seen to fail, and has a descriptor that may be why.
	passedFile bool
	// resized is its buffer in [openState.resized], and whatIf how that differed.
	resized *driver.Buffer
	whatIf  *Mismatch
}

func (s *send) isReply() bool { return s.reply }

func (o *op) next() driver.Step {
	if o.deferred != nil {
		return o.run.Value.work.Next()
	}
	return o.call.Next()
}

func (o *op) status() driver.Status {
	if o.deferred != nil {
		return o.run.Value.work.Status()
	}
	return o.call.Status()
}

// lastBarrier is where the op began, or passed its latest barrier.
func (o *op) lastBarrier() position {
	if passed := o.run.Value.barriersPassed; passed > 0 {
		return o.barriers[passed-1].at
	}
	return o.enterAt
}

func (o *op) process() *driver.Process { return o.open.state.Value.process }

// sending returns the record of the transaction that the call has in hand.
func (o *op) sending() *send {
	return sendOf(o.call.Sending())
}

func sendOf(t *driver.Transaction) *send {
	if t == nil {
		return nil
	}
	s, _ := t.Tag().(*send)
	return s
}

func opOf(t *driver.Thread) *op {
	if c := t.Call(); c != nil {
		return c.Tag.(*op)
	}
	return nil
}

func (s *send) state() *sendProgress { return &s.run.Value }

// receivedAt orders transactions by their delivery.
func (s *send) receivedAt() position {
	if s == nil || s.receiver == nil {
		return never
	}
	return s.receiver.exitAt
}

// returns reports whether the ioctl's recorded read has a command.
func (o *op) returns(wanted binder.Op) bool {
	if o.exit == nil {
		return false
	}
	for _, c := range o.engine.protocol.Commands(o.exit.Stream) {
		if c.Op == wanted {
			return true
		}
	}
	return false
}

// reports says that the ioctl's recorded read has a command about a node.
func (o *op) reports(wanted binder.Op, node binder.Address) bool {
	for _, c := range o.engine.protocol.Commands(o.exit.Stream) {
		if c.Op == wanted && c.Pointer == node {
			return true
		}
	}
	return false
}

// deliveryCommand is the recorded BR_TRANSACTION or BR_REPLY, or has no Op.
func (o *op) deliveryCommand() (c binder.Command) {
	if o.delivery.op != 0 {
		_, _ = o.engine.protocol.ParseCommand(o.exit.Stream[o.delivery.at:], &c) // it was parsed before
	}
	return c
}

func (o *op) setsManager() bool {
	return o.call.Request == binder.IoctlSetContextMgr || o.call.Request == binder.IoctlSetContextMgrExt
}

// startUnseen says that the recording may not show how the ioctl began.
func (o *op) startUnseen() bool { return o.enter == nil || o.enter.Prior || o.spansLoss }

// hidesExit says that the recording may not show how the ioctl ended.
func (o *op) hidesExit() bool { return o.exit == nil || o.spansLoss || o.withheld }

// interrupted says that a signal ended the ioctl.
func (o *op) interrupted() bool {
	return o.exit != nil && (o.exit.Errno == binder.EINTR || o.exit.Errno == binder.ERESTARTSYS)
}

// cannotOvertake says that an earlier call had been queued before s was begun,
// in a queue that s had to join as well.
func (s *send) cannotOvertake(earlier *send) bool {
	if earlier == nil || s.state().transaction == nil {
		return false
	}
	queuedBy := earlier.op.exitAt
	if i := slices.IndexFunc(earlier.op.barriers, func(b barrier) bool { return b.kind == tickWritten }); i >= 0 {
		queuedBy = earlier.op.barriers[i].at
	}
	a, b := earlier.state().transaction, s.state().transaction
	if queuedBy > s.op.enterAt || a.ToThread != nil || b.ToThread != nil {
		return false
	}
	if a.Oneway() {
		return b.Oneway() && a.Node == b.Node
	}
	return earlier.receiver != nil && earlier.receiver.tid == s.receiver.tid
}
