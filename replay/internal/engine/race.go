package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// These say whether the order of steps could be the cause of a difference.

// isConcurrent says that an ioctl returned soon after steps whose order is open.
func (e *engine) isConcurrent(o *op) bool { return e.followsOverlap(o) || e.followsRelease(o) }

func (e *engine) followsRelease(o *op) bool {
	return e.hasRelease(o.exitAt-farReach, o.exitAt, o.exit.Time-longWait)
}

// hasRelease says that an open is released between two places, and after a time.
func (e *engine) hasRelease(first, last position, since binder.Time) bool {
	for p := max(e.first, first); p <= last && (p < e.end() || e.lookFurther()); p++ {
		if k := e.at(p); k.kind == tickEvent && k.op != nil && k.event.Kind == binder.KindRelease && k.event.Time >= since {
			return true
		}
	}
	return false
}

// followsOverlap looks for an ioctl that began while another was unaccounted for.
// One that only reads does not count.
func (e *engine) followsOverlap(o *op) bool {
	var doneAt position
	for p := max(e.first, o.exitAt-farReach); p < o.exitAt; p++ {
		if k := e.at(p); k.kind == tickEnter && k.event != nil && (len(k.event.Stream) > 0 || k.event.Request != binder.IoctlWriteRead) {
			if p < doneAt {
				return true
			}
			if doneAt = k.op.exitAt; len(k.op.sends) == 1 {
				doneAt = min(doneAt, k.op.sends[0].receivedAt())
			}
		}
	}
	return false
}

// mayHaveReturnedLongAgo covers a long read that came back empty, as it does after a
// flush and in a new thread. It may have looked for work at any time in its ioctl.
func (o *op) mayHaveReturnedLongAgo() bool {
	return o.run.Value.mustReturn && o.exit.Errno == 0 && len(o.exit.Stream) == 4 && o.exitAt-o.enterAt > farReach
}

// opsBeside lists the ops under way that may have had a say in an ioctl's outputs.
func (e *engine) opsBeside(o *op) []*op {
	ops := slices.Clone(e.active.Items())
	for _, t := range o.process().Threads() {
		if other := opOf(t); other != nil && other.run.Value.written && !other.call.OwnWorkOnly() && o.call.TakesProcessWork() {
			ops = append(ops, other)
		}
	}
	return ops
}

// isHeldUp says that a write has long been between two of its barriers.
func (e *engine) isHeldUp(o *op) bool {
	return o.deferred == nil && min(e.nextBarrier(o).at, e.end())-o.lastBarrier() > horizon
}

func (e *engine) mayBeRace(d *difference) bool {
	return d.depends == onOrder && !d.overtook && !e.breaksOwnQueue(d) || d.depends == onHandles || d.depends == onBuffers && (!e.marks.allocator || e.world.Value.strayAt >= e.first)
}

// breaksOwnQueue says that a read differs in what only its own thread's commands decide.
func (e *engine) breaksOwnQueue(d *difference) bool {
	o := d.op
	if d.stray || o.status() != driver.Done || o.call.Request != binder.IoctlWriteRead {
		return false
	}
	type tally struct{ completions, failures, processWork int }
	count := func(stream []byte) (n tally) {
		for _, c := range e.protocol.Commands(stream) {
			switch c.Op {
			case binder.BRTransactionComplete, binder.BRTransactionPendingFrozen, binder.BROnewaySpamSuspect:
				n.completions++
			case binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply:
				n.failures++
			case binder.BRRelease, binder.BRDeadBinder, binder.BRFrozenBinder:
				n.processWork++
			}
		}
		return n
	}
	recorded, emulated := count(o.recordedStream()), count(o.emulatedStream())
	// In the C driver a read that has work of its own takes none of its process's.
	if !e.rust && recorded.completions > 0 && recorded.processWork > 0 {
		return true
	}
	// Each send of a thread that reads its results at once has one, unless it fails.
	return len(o.sends) == 1 && emulated.completions == 1 && recorded.failures+emulated.failures == 0 &&
		(recorded.completions > 1 || recorded.completions == 0 && o.exit.Errno == 0 && o.delivery.op == 0 && !o.filledBuffer() && !e.rust)
}
