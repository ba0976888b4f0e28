package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// arrangeManager has a new context manager register before a call that reached it.
func (e *engine) arrangeManager(o *op) {
	command, _ := o.call.Command()
	s := o.sending()
	if s == nil || command.Handle != 0 || o.call.Sending().Reply || len(e.active.Items()) < 2 {
		return
	}
	registered := func() bool {
		node := o.process().Context.ManagerNode()
		return node != nil && openOf(node.Owner()) == e.peerOf(s.event)
	}
	if e.peerOf(s.event) != nil && !registered() {
		e.bringAbout(registered)
	}
}

// arrangeNoManager has the calls that found no context manager come before a new one.
func (e *engine) arrangeNoManager(o *op) {
	if !o.setsManager() || o.process().Context.ManagerNode() != nil {
		return
	}
	for _, other := range slices.Clone(e.active.Items()) {
		if other.deferred != nil || other == o {
			continue
		}
		// A send that fails early may be recorded only at the return, if the capture lasts so long.
		if e.knowsExit(other); len(other.sends) == 0 {
			continue
		}
		var c binder.Command
		s := other.sends[len(other.sends)-1]
		if _, err := e.protocol.ParseCommand(s.event.Stream, &c); err == nil && !s.isReply() && c.Handle == 0 && s.event.Transaction.ID == 0 {
			e.advance(other, func() bool { return s.state().placed })
		}
	}
}

// arrangeDelivery lets the calls that were queued first go first, and has the
// thread that got this one be the one that is waiting.
func (e *engine) arrangeDelivery(o *op) {
	t, s := o.call.Sending(), o.sending()
	if s == nil {
		return
	}
	if t.ToThread != nil {
		// A read that came back without this transaction was over before it.
		if reader := opOf(t.ToThread); reader != nil && reader.run.Value.written && e.knowsExit(reader) && reader != s.receiver && reader.delivery.op == 0 && !reader.interrupted() {
			e.advance(reader, func() bool { return reader.next() >= driver.StepSpawn })
		}
		return
	}
	if active := e.active.Items(); len(active) > 1 {
		for _, other := range slices.Clone(active) {
			if rival := e.rivalOf(t, other); rival != nil && e.comesFirst(rival, s) {
				e.advance(other, func() bool { return rival.run.Value.placed })
			}
		}
	}
	if t.Oneway() && t.Node.OnewayBusy() {
		return
	}
	if waiter := e.waiterFor(s); waiter != nil && e.drainCalls(t.To) && waiter.call.Idle() && mayBeAsleep(waiter) {
		e.sleep(waiter)
	}
}

// mayBeAsleep is false if there is queued work that can have woken no other thread.
func mayBeAsleep(reader *op) bool {
	p := reader.process()
	return len(p.Queue()) == 0 || slices.ContainsFunc(p.Threads(), func(t *driver.Thread) bool {
		other := opOf(t)
		return other != nil && other != reader && other.run.Value.written && !other.call.OwnWorkOnly()
	})
}

// rivalOf returns the call that another op is about to queue beside t.
func (e *engine) rivalOf(t *driver.Transaction, other *op) *send {
	if other.deferred != nil || other.stepping {
		return nil
	}
	rival := other.sending()
	if rival == nil || rival.run.Value.placed {
		return nil
	}
	if u := rival.run.Value.transaction; u.Reply || u.To != t.To || u.ToThread != nil {
		return nil
	}
	return rival
}

// comesFirst says that the recording has a queued before b. Calls that wait in
// one queue can always be in the order of their delivery; one that was handed
// to a sleeping thread found that queue empty.
func (e *engine) comesFirst(a, b *send) bool {
	if !e.knowsReceiver(a) || !e.knowsReceiver(b) && b.op.refusedLast(b) {
		return false
	}
	x, y := a.run.Value.transaction, b.run.Value.transaction
	if !x.Oneway() || !y.Oneway() || x.Node != y.Node {
		// A call that waits behind its node's others is in no queue with the rest.
		if x.Oneway() && x.Node.OnewayBusy() || y.Oneway() && y.Node.OnewayBusy() || e.waiterFor(b) != nil {
			return false
		}
		if e.waiterFor(a) != nil {
			return true
		}
	}
	return a.receivedAt() < b.receivedAt()
}

// waiterFor returns the read that a call can be handed to now.
func (e *engine) waiterFor(s *send) *op {
	p := s.run.Value.transaction.To
	if !e.knowsReceiver(s) {
		// It was never read, so it went to a thread that did not live to. The first to
		// leave has it, since the others can take a later one.
		var first *op
		for _, t := range p.Threads() {
			if o := opOf(t); o != nil && e.isIdle(o) && e.leavesEmptyHanded(o) && s.event.Transaction.ID != 0 && (first == nil || o.exitAt < first.exitAt) {
				first = o
			}
		}
		return first
	}
	t := p.Thread(s.receiver.tid)
	if t == nil || opOf(t) == nil || !e.isIdle(opOf(t)) {
		return nil
	}
	if o := opOf(t); o == s.receiver && e.wantsNext(o, s) || o != s.receiver && e.leavesEmptyHanded(o) {
		return o
	}
	return nil
}

// isIdle says that an op is a read that may be asleep for want of work.
func (e *engine) isIdle(o *op) bool {
	if !o.run.Value.written {
		// Without marks, nothing says that the write has ended but its steps.
		return false
	}
	if o.next() == driver.StepRead && e.mayStep(o) {
		e.step(o, false)
	}
	return o.call.Idle()
}

func (e *engine) leavesEmptyHanded(o *op) bool { return e.knowsExit(o) && o.interrupted() }

func (e *engine) wantsNext(o *op, s *send) bool {
	return o.received == s && o.delivery.op != 0 && o.filled() == o.delivery.at
}

func (e *engine) sleep(o *op) {
	if o.next() == driver.StepWait {
		o.call.Sleep()
		e.sleepers = append(e.sleepers, o)
	}
}

// drainCalls has the calls in a process's queue taken, since no thread can have
// gone to sleep on them. A oneway call that had waited its turn does not count:
// it wakes one thread and leaves the rest asleep.
func (e *engine) drainCalls(p *driver.Process) bool {
	for {
		queue := p.Queue()
		blocks := func(w driver.Work) bool {
			return w.Transaction != nil && !w.Transaction.Oneway() && sendOf(w.Transaction).receivedAt() != never
		}
		if !slices.ContainsFunc(queue, blocks) {
			return true
		}
		if !e.takeElsewhere(p, queue[0], nil) {
			return false
		}
	}
}

// arrangeNode has a node's owner hear of its release before it sends the node
// again, if the owner was then seen to be asked for a new reference.
func (e *engine) arrangeNode(o *op) {
	object, ok := o.call.NextObject()
	if !ok || object.Type != binder.TypeBinder {
		return
	}
	p := o.process()
	n := p.Node(object.Pointer)
	if n == nil || !e.knowsExit(o) {
		return
	}
	acquires, increfs := o.reports(binder.BRAcquire, n.Pointer), o.reports(binder.BRIncRefs, n.Pointer)
	for acquires && p.Node(object.Pointer) == n && (increfs && isToldWeak(n) || isToldStrong(n)) {
		work := driver.Work{Node: n}
		released := func() bool { return slices.Contains(p.Queue(), work) && !work.Silent() }
		if !released() && !e.bringAbout(released) || !e.takeElsewhere(p, p.Queue()[0], o) {
			return
		}
	}
}

func isToldStrong(n *driver.Node) bool {
	strong, _ := n.Told()
	return strong
}

func isToldWeak(n *driver.Node) bool {
	_, weak := n.Told()
	return weak
}
