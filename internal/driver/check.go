package driver

import (
	"errors"
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
)

// Check verifies the rules that hold between any two steps. It recounts what
// the driver keeps counts of, so it takes time in proportion to the state.
func (d *Driver) Check() error {
	k := checker{strong: map[*Node]int{}, weak: map[*Node]int{}, tmpRefs: map[*Node]int{}}
	for _, p := range d.processes.oldestFirst() {
		k.process(p)
	}
	for _, p := range d.processes.oldestFirst() {
		for n := range p.nodes.all() {
			k.node(n, p)
		}
	}
	for n := range d.deadNodes.all() {
		k.node(n, nil)
	}
	return errors.Join(k.broken...)
}

// Empty says that no process or node is left.
func (d *Driver) Empty() bool { return d.processes.empty() && d.deadNodes.empty() }

type checker struct {
	broken []error
	// What buffers and calls hold of each node.
	strong, weak, tmpRefs map[*Node]int
	// sending says that some buffer's holds are only partly taken or dropped.
	sending bool
}

func (k *checker) expect(holds bool, subject string, id uint32, rule string) {
	if !holds {
		k.broken = append(k.broken, fmt.Errorf("%s %d: %s", subject, id, rule))
	}
}

func (k *checker) process(p *Process) {
	expect := func(holds bool, rule string) { k.expect(holds, "process", uint32(p.PID), rule) }
	expect(ascending(p.threads.items, func(t *Thread) uint64 { return uint64(t.TID) }), "threads are out of order")
	expect(ascending(p.Nodes(), func(n *Node) uint64 { return uint64(n.Pointer) }), "nodes are out of order")
	expect(ascending(p.Refs(), func(r *Ref) uint64 { return uint64(r.Handle) }), "handles are out of order")
	outstanding := k.queue(p, &p.todo) + k.queue(p, &p.deliveredDeaths) + k.queue(p, &p.deliveredFreezes)
	for _, t := range p.threads.items {
		outstanding += k.thread(t)
	}
	for _, t := range p.waiters.items {
		expect(t.call != nil && t.call.next == StepWake && t.idle(), "a waiter is not asleep and idle")
	}
	for n := range p.nodes.all() {
		outstanding += k.queue(p, &n.oneways)
	}
	// The kernel, too, can lose sight of a call and count it for ever.
	expect(p.outstanding >= outstanding, "it has more transactions than it counts")
	for r := range p.refs.all() {
		expect(r.holder == p && r.Node.owner != p && r.Node.refs.find(r.rank) == r, "a ref is not linked to another's node")
		expect(r.strong >= 0 && r.weak >= 0 && r.strong+r.weak > 0, "a ref has no count")
	}
	k.space(p)
}

func ascending[T any](items []T, key func(T) uint64) bool {
	ordered := true
	for i := 1; i < len(items); i++ {
		ordered = ordered && key(items[i-1]) < key(items[i])
	}
	return ordered
}

// queue and thread return the number of outstanding transactions that they hold.
func (k *checker) queue(p *Process, q *queue) (transactions int) {
	for _, w := range q.items {
		holds := true
		switch {
		case w.Transaction != nil:
			transactions++
			holds = w.Transaction.To == p && w.Transaction.counted && p.space.find(w.Transaction.buffer.Address()) == &w.Transaction.buffer
		case w.Node != nil:
			holds = (w.Node.queue == q || w.isCopy) && w.Node.owner == p
		case w.Notice != nil:
			holds = w.Notice.queue == q
		}
		k.expect(holds, "process", uint32(p.PID), "work is in the wrong queue")
	}
	return transactions
}

func (k *checker) thread(t *Thread) (transactions int) {
	for x := t.stack; x != nil; x = x.below(t) {
		k.expect(x.caller == t || x.server == t, "thread", uint32(t.TID), "another's call is on its stack")
		transactions += int(bit(x.server == t && x.counted))
	}
	if c := t.call; c != nil {
		k.tmpRefs[c.pinned]++
		k.tmpRefs[c.send.node]++
		k.sending = k.sending || c.send.transaction != nil || c.disposal.buffer != nil
		k.expect(!c.blocked || c.next != StepWake || !t.hasWork(false), "thread", uint32(t.TID), "it sleeps on work of its own")
	}
	return transactions + k.queue(t.Process, &t.todo)
}

func (k *checker) node(n *Node, owner *Process) {
	expect := func(holds bool, rule string) { k.expect(holds, "node", uint32(n.ID), rule) }
	strongRefs := 0
	for _, r := range n.refs.oldestFirst() {
		strongRefs += int(bit(r.strong > 0))
		expect(r.Node == n && r.holder.findRef(r.Handle, false) == r, "it lists a ref that is gone")
	}
	expect(n.owner == owner, "it is listed under the wrong owner")
	expect(n.strongRefs == strongRefs, "its count of strong refs is wrong")
	expect(n.d.rust || n.tmpRefs == k.tmpRefs[n], "its count of temporary holds is wrong")
	expect(n.onewayBusy || n.oneways.empty(), "oneway calls wait behind nothing")
	expect(!n.Unused() || n.queue != nil || n.rust.copyQueued || n.rust.unconfirmed > 0 || owner != nil && owner.dead, "nothing holds it and nothing will remove it")
	if owner != nil && !owner.dead && !k.sending {
		manager := int(bit(owner.Context.manager == n))
		expect(n.localStrong == k.strong[n]+manager+int(bit(n.pendingStrong)), "its local strong count is wrong")
		expect(n.localWeak == k.weak[n]+manager*int(bit(!n.d.rust))+int(bit(n.pendingWeak)), "its local weak count is wrong")
	}
}

func (k *checker) space(p *Process) {
	expect := func(holds bool, rule string) { k.expect(holds, "process", uint32(p.PID), rule) }
	a := &p.space
	var end, oneway uint64
	holes, afterHole := 0, false
	for _, s := range a.spans.items {
		expect(s.offset == end, "its spans do not tile the mapping")
		if b := s.buffer; b != nil {
			end += b.Size
			oneway += b.Size * uint64(bit(b.oneway))
			k.holds(b)
		} else {
			expect(!afterHole && a.tree.holes.items[s.hole].offset == s.offset, "a hole is misplaced")
			end += a.tree.holes.items[s.hole].size
			holes++
		}
		afterHole = s.buffer == nil
	}
	expect(end == a.size && a.onewayRoom+oneway == a.size/2, "its space does not add up")
	count, height := a.tree.measure(a.tree.root)
	expect(count == holes && height >= 0, "its tree of holes is not a red-black tree of them all")
}

func (k *checker) holds(b *Buffer) {
	k.strong[b.node]++
	for _, o := range b.Objects {
		switch o.Type {
		case binder.TypeBinder:
			k.strong[b.owner.findNode(o.Pointer)]++
		case binder.TypeWeakBinder:
			k.weak[b.owner.findNode(o.Pointer)]++
		}
	}
}

// measure returns the size of a subtree and its black height, which is
// negative if it breaks a rule.
func (t *holeTree) measure(x holeID) (count, height int) {
	if x == 0 {
		return 0, 0
	}
	h := t.holes.items
	leftCount, leftHeight := t.measure(h[x].child[left])
	rightCount, rightHeight := t.measure(h[x].child[right])
	sound := leftHeight == rightHeight && (!h[x].red || !h[h[x].parent].red)
	return leftCount + rightCount + 1, leftHeight + int(bit(!h[x].red)) - 1000*int(bit(!sound))
}
