package rules

import (
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
)

// summary is what a read returned, as far as the rules about sends need it.
type summary struct {
	completed bool
	failure   binder.Op
	// stopped says that the last command is one after which a read goes no further.
	stopped bool
}

func (c *Checker) exit(e *binder.Event, t *thread) {
	defer func() { t.entered = false }()
	if e.Request != binder.IoctlWriteRead {
		return
	}
	after, err := c.protocol.ParseWriteRead(e.Arg)
	// With these errors a read loses work that it has taken. A filter may leave out what was read.
	if err != nil || e.Incomplete || e.Errno == binder.EFAULT || e.Errno == binder.ENOMEM || c.filtered && len(e.Stream) == 0 {
		t.owed, t.serving = false, nil
		t.open.forgetCounts(c.stretch)
		return
	}
	from := 0
	if t.entered {
		from = int(min(t.io.ReadConsumed, uint64(len(e.Stream))))
	}
	c.checkResult(e, t, after, from)

	// A read that began before a loss may have been overtaken by one within it.
	whole := t.entered && !c.filtered
	if !whole || t.open.countsStretch != c.stretch {
		t.open.forgetCounts(c.stretch)
	}
	read := c.checkCommands(e, t, from)
	if !whole {
		t.open.forgetCounts(c.stretch)
	}
	const largestCommand = 80
	if t.entered && e.Errno == 0 && len(e.Stream) > from && !read.stopped && t.io.ReadSize >= uint64(len(e.Stream))+largestCommand {
		c.checkOutcome(t, read)
	}
}

func (c *Checker) checkResult(e *binder.Event, t *thread, after binder.WriteRead, from int) {
	if after.ReadConsumed != uint64(len(e.Stream)) {
		c.broken("read_consumed is the length of what was read", "read_consumed", after.ReadConsumed, len(e.Stream))
	}
	const firstWord = 4
	if e.Errno != 0 && len(e.Stream) > max(from, firstWord) && t.entered {
		c.broken("an ioctl that fails reports no work", "result", e.Errno.Error(), "ok")
	}
	if !t.entered {
		return
	}
	if after.WriteConsumed > max(t.io.WriteSize, t.io.WriteConsumed) && t.wholeCommands {
		c.broken("the driver consumes no more than it was given", "write_consumed", after.WriteConsumed, t.io.WriteSize)
	}
	unchanged := t.io
	unchanged.WriteConsumed, unchanged.ReadConsumed = after.WriteConsumed, after.ReadConsumed
	if after != unchanged {
		c.broken("the driver changes only the two counts", "binder_write_read", fmt.Sprintf("%+v", after), fmt.Sprintf("%+v", unchanged))
	}
}

func (c *Checker) checkCommands(e *binder.Event, t *thread, from int) (read summary) {
	var cmd binder.Command
	for at, index := from, 1; at < len(e.Stream); index++ {
		size, err := c.protocol.ParseCommand(e.Stream[at:], &cmd)
		wrong := func(rule, expected string) { c.broken(rule, fmt.Sprint("command ", index), cmd.String(), expected) }
		placeholder := cmd.Op == binder.BRNoop || cmd.Op == binder.BRSpawnLooper
		switch {
		case err != nil:
			wrong("a read holds whole commands", "a whole command")
			return read
		case read.stopped:
			wrong("a transaction, a death or a freeze ends its read", "nothing")
		case placeholder != (at == 0):
			wrong("BR_NOOP or BR_SPAWN_LOOPER comes first in a read, and only there", "another command")
		}
		switch cmd.Op {
		case binder.BRNoop, binder.BRSpawnLooper, binder.BRClearFreezeNotificationDone:
		case binder.BRTransactionComplete, binder.BROnewaySpamSuspect, binder.BRTransactionPendingFrozen:
			read.completed, t.owed = true, false
		case binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply:
			// A failure can unwind calls that the thread was serving.
			read.failure, t.owed, t.serving = cmd.Op, false, t.serving[:0]
		case binder.BRIncRefs, binder.BRAcquire, binder.BRRelease, binder.BRDecRefs:
			if !t.open.count(&cmd) {
				wrong("a process is told to drop only a reference that it was told to take", "nothing, as it holds no such reference")
			}
			// While this read lasted, one that was lost may have taken the node again.
			if cmd.Op == binder.BRDecRefs && (!t.entered || c.filtered) {
				delete(t.open.counts, cmd.Pointer)
			}
		case binder.BRDeadBinder, binder.BRClearDeathNotificationDone:
			if read.stopped = cmd.Op == binder.BRDeadBinder; !c.askedFor(t.open, &cmd) {
				wrong("a death notice has a cookie that its process asked for", "nothing, as it has no such request")
			}
		case binder.BRFrozenBinder:
			read.stopped = true
		case binder.BRTransaction, binder.BRTransactionSecCtx, binder.BRReply:
			read.stopped = true
			c.deliver(e, t, &cmd)
		case binder.BRError:
			// Only a kernel that is out of memory gives it.
		default:
			wrong("a read holds only commands that some driver returns", "a command of the driver's")
		}
		at += size
	}
	return read
}

// checkOutcome follows a read that left nothing in its thread's queue.
func (c *Checker) checkOutcome(t *thread, read summary) {
	switch {
	case t.sent != 1 || t.last == 0:
	case t.owed && !t.lastIsCall:
		c.broken("a reply or a oneway call is followed by its result", "result of the transaction", "nothing", binder.BRTransactionComplete)
	case read.failure == 0 || read.completed:
	case c.wasDelivered(t.last):
		c.broken(ruleRefused, "result of the transaction", read.failure, binder.BRTransactionComplete)
	case c.sends[t.last] != nil:
		c.sends[t.last].refused = read.failure
	}
}

// told has upper bounds on the references that a node's owner has been told to
// hold. They can pass 1, since two threads may return out of order; but a
// reference has to be confirmed before its release is sent, so neither falls
// below 0.
type told struct{ strong, weak int }

func (o *open) forgetCounts(stretch int) {
	o.counts, o.countsStretch, o.countsWhole = nil, stretch, false
}

// count reports whether the owner can be given a command.
func (o *open) count(c *binder.Command) bool {
	const mostNodes = 1 << 20
	if len(o.counts) == mostNodes {
		o.forgetCounts(o.countsStretch)
	}
	n, known := o.counts[c.Pointer]
	if !known && !o.countsWhole {
		n = told{1, 1}
	}
	switch c.Op {
	case binder.BRIncRefs:
		n.weak++
	case binder.BRAcquire:
		n.strong++
	case binder.BRRelease:
		n.strong--
	case binder.BRDecRefs:
		n.weak--
		delete(o.oneways, c.Pointer)
	}
	switch {
	case n.strong < 0 || n.weak < 0:
		return false
	case n == told{} && o.countsWhole:
		delete(o.counts, c.Pointer)
	case o.counts == nil:
		o.counts = map[binder.Address]told{c.Pointer: n}
	default:
		o.counts[c.Pointer] = n
	}
	return true
}
