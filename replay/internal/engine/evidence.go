package engine

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// Processes act on what the driver really told them. So if a replay that keeps the
// emulator's output goes on agreeing with the capture, the record is wrong, provided
// that something later depends on that output.

// horizon is how far the two ways to go on from a difference are tried, at the least.
const horizon = 512

// witnessedBy is the tick up to which they are tried. What a read lacks may be in
// another that is under way, and that one may stand still for long.
func (e *engine) witnessedBy(d *difference) position {
	until := d.op.exitAt + horizon
	if d.subject != 0 {
		for _, o := range e.readersBeside(d.op) {
			if o.exitAt < d.op.exitAt+historyTicks/4 {
				until = max(until, o.exitAt)
			}
		}
	}
	return until
}

// laterEvidence is what the rest of the capture says of a difference.
type laterEvidence struct {
	// keptUntil is how far the replay gets from the emulator's output, and throughDoubt
	// says that it had to pass over other differences on the way.
	keptUntil    position
	throughDoubt bool
	// refutesRecord says that it fits the emulator's output, and not the recorded one.
	refutesRecord bool
	// endsSoon says that the process dies before it can show much.
	endsSoon bool
}

func (e *engine) evidenceOn(f *failure) (later laterEvidence) {
	o := f.op
	if !f.completed {
		return later
	}
	later.keptUntil, later.throughDoubt = e.holdsUntil(f, resolution{keep: true})
	o.resolution, later.endsSoon = resolution{}, o.open.unmapAt < o.exitAt+horizon
	later.refutesRecord = later.keptUntil > f.witnessedBy && e.hasConsequences(f, later.throughDoubt || !e.marks.allocator)
	return later
}

// hasConsequences says that the recorded output would have shown later, had it been
// true. If the agreement is loose, it may have been passed over with other differences.
func (e *engine) hasConsequences(f *failure, loose bool) bool {
	o, recorded, emulated := f.op, &f.commands[0], &f.commands[1]
	switch request := o.call.Request; {
	case request != binder.IoctlWriteRead:
		return request == binder.IoctlVersion
	case o.mayHaveReturnedLongAgo(), needsNoAnswer(recorded.Op), needsNoAnswer(emulated.Op), recorded.Op == emulated.Op && recorded.SenderPID != emulated.SenderPID:
		return false
	case f.depends == onBuffers && !e.marks.allocator:
		return e.freesItself(o, emulated.Data) && !e.freesLater(o, recorded.Data)
	case e.differsInUntimed(f.difference):
		return e.staysHeld(o, recorded)
	}
	conduct := e.conductAfter(f)
	return conduct == followsEmulator || conduct == fitsBoth && !loose
}

// needsNoAnswer says that a process may ignore a command.
func needsNoAnswer(op binder.Op) bool {
	return op == binder.BRSpawnLooper || op == binder.BRTransactionPendingFrozen || op == binder.BRFrozenBinder
}

// isUntimed says that a command in a read comes of another thread's step, whose time
// no mark gives. It can fall on either side of a call, and is only read sooner or later.
func (e *engine) isUntimed(o *op, command binder.Op) bool {
	if e.marks.allocator {
		return false
	}
	switch command {
	case binder.BRRelease, binder.BRDecRefs:
		return e.isConcurrent(o)
	case binder.BRClearDeathNotificationDone:
		return o.call.TakesProcessWork() && e.isConcurrent(o)
	case binder.BRDeadBinder, binder.BRDeadReply:
		return e.hasRelease(o.enterAt-farReach, o.exitAt+farReach, 0) && e.isConcurrent(o)
	}
	return false
}

func (e *engine) differsInUntimed(d *difference) bool {
	return e.isUntimed(d.op, d.commands[0].Op) || e.isUntimed(d.op, d.commands[1].Op)
}

// doubtOfOrder says why a wrong command of that kind in an ioctl could have gone unreported.
func (e *engine) doubtOfOrder(o *op) Reason {
	if e.marks.allocator {
		return Verified
	}
	for _, c := range e.protocol.Commands(o.exit.Stream) {
		if e.isUntimed(o, c.Op) {
			return UnorderedRelease
		}
	}
	return Verified
}

// staysHeld says that a recorded command releases a node which has been held ever since.
func (e *engine) staysHeld(o *op, c *binder.Command) bool {
	n := o.process().Node(c.Pointer)
	if c.Op != binder.BRRelease || n == nil || doubtOfNode(n).reason != Verified || !n.HasRef((*driver.Ref).Strong) {
		return false
	}
	return !e.writesLater(o, func(_ *op, later *binder.Command) (found, over bool) {
		return later.Op == binder.BRAcquire && later.Pointer == c.Pointer, false
	})
}

// conduct is which of two outputs the processes go on from.
type conduct uint8

const (
	followsEmulator conduct = iota
	followsRecord
	fitsBoth
)

func (e *engine) conductAfter(f *failure) conduct {
	o, recorded := f.op, &f.commands[0]
	var refused *send
	if _, failed := o.call.Failure(); failed && len(o.sends) > 0 {
		refused = o.sends[len(o.sends)-1]
	}
	switch {
	case isRequest(recorded) && !o.emulates(recorded) && e.confirmsNext(o, recorded),
		e.knowsReceiver(refused),
		f.depends == onHandles && e.takesHandle(o, f.handles[0]):
		return followsRecord
	case f.depends == onHandles && !e.takesHandle(o, f.handles[1]):
		return fitsBoth
	case refused != nil && e.peerOf(refused.event) != nil && e.peerOf(refused.event).unmapAt < f.witnessedBy:
		// A call that its receiver did not live to read leaves no more trace than one that failed.
		return fitsBoth
	case o.received != nil && f.swapped:
		// The rules see to it that each of two transactions arrives once, and is answered to its caller.
		return fitsBoth
	}
	return followsEmulator
}

// takesHandle says that a thread counts or calls a handle before its next delivery. What
// another thread does is no evidence, since that may have been given the same number.
func (e *engine) takesHandle(o *op, h binder.Handle) bool {
	return e.writesLater(o, func(later *op, c *binder.Command) (found, over bool) {
		own := later.tid == o.tid
		return own && (c.Op == binder.BCIncRefs || c.Op == binder.BCAcquire || c.Op.Sends() && !c.Op.IsReply()) && c.Handle == h, own && c.Op.Delivers()
	})
}

// holdsUntil is how far the replay gets with a resolution, past easy races and what
// is in doubt anyway. It says whether there was any of the latter.
func (e *engine) holdsUntil(f *failure, r resolution) (until position, throughDoubt bool) {
	var excused []*op
	defer func() {
		for _, o := range excused {
			o.resolution = resolution{}
		}
	}()
	f.op.resolution = r
	e.rewind(f.op.exitAt)
	for {
		d, reached := e.runUpTo(f.witnessedBy)
		if d == nil {
			return reached, len(excused) > 0
		}
		if d.stray {
			e.resolveStray(d)
			continue
		}
		reason := e.excuse(d)
		if reason == Verified && e.mayBeRace(d) {
			if found, _ := e.searchNear(d, e.allowance(d, reason)); found {
				continue
			}
			if d.depends == onBuffers && !e.marks.allocator {
				reason = UnorderedAllocator
			}
		}
		if reason == Verified || d.op.resolution.adopt || d.op.resolution.keep {
			return reached, len(excused) > 0
		}
		excused = append(excused, d.op)
		e.leaveUnverified(d, reason)
	}
}
