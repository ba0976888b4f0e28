package driver

import (
	"math"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// Node is an object that a process has shown to others.
//
// The driver counts who uses it, and has the owner hold one strong and one weak
// reference on behalf of them all. It tells the owner of a change only when the
// owner reads, so changes that cancel out are never reported (struct binder_node).
type Node struct {
	ID      binder.NodeID  // debug_id
	Pointer binder.Address // ptr
	Cookie  binder.Cookie  // cookie
	// Flags are those of the object that first named the node.
	Flags binder.ObjectFlags // accept_fds, txn_security_ctx

	d     *Driver
	epoch epoch
	// owner is nil once the node is dead.
	owner *Process // proc

	// refs are the handles that other processes have, oldest first, and
	// strongRefs and weakRefs count those with a count of that kind.
	refs                 roster[*Ref] // refs
	strongRefs, weakRefs int          // internal_strong_refs; only the Rust driver has the second
	// The local counts are for the owner's buffers and unfinished handshakes.
	localStrong, localWeak int // local_strong_refs, local_weak_refs
	// tmpRefs are held by calls between two steps. They count as weak.
	tmpRefs int // tmp_refs

	// What the owner has been told to hold, and has yet to confirm.
	toldStrong, toldWeak       bool // has_strong_ref, has_weak_ref
	pendingStrong, pendingWeak bool // pending_strong_ref, pending_weak_ref
	// queue holds the work that will bring the owner up to date.
	queue *queue // the list that work.entry is in

	// Oneway calls run one at a time: the rest wait here until the buffer of
	// the present one is freed.
	onewayBusy bool  // has_async_transaction
	oneways    queue // async_todo

	rust rustNode
	// deadRank orders the node among the dead ones.
	deadRank uint64 // the place of dead_node
	tagged
}

func (n *Node) edit() {
	if n.epoch != n.d.epoch {
		save(n.d, n, &n.epoch)
	}
}

// findNode is binder_get_node.
func (p *Process) findNode(pointer binder.Address) *Node { return p.nodes.find(uint64(pointer)) }

// nodeAfter returns the node with the next higher pointer.
func (p *Process) nodeAfter(pointer binder.Address) *Node {
	if pointer == math.MaxUint64 {
		return nil
	}
	return p.nodes.atLeast(uint64(pointer) + 1).item
}

// nodeFor returns the node of a local object, new if need be (binder_new_node).
func (p *Process) nodeFor(o binder.Object) *Node {
	n := p.findNode(o.Pointer)
	if n == nil {
		d := p.d
		n = &Node{ID: binder.NodeID(d.newID()), Pointer: o.Pointer, Cookie: o.Cookie, Flags: o.Flags, d: d, epoch: d.epoch, owner: p}
		p.nodes.insert(d, uint64(o.Pointer), n)
	}
	return n
}

func (n *Node) strong() bool { return n.strongRefs > 0 || n.localStrong > 0 }

func (n *Node) weak() bool { return !n.refs.empty() || n.localWeak > 0 || n.tmpRefs > 0 }

func (n *Node) moveTo(q *queue) {
	n.edit()
	requeue(n.d, Work{Node: n}, &n.queue, q)
}

// announce has the thread that is sending the node told to take a reference,
// so that the object is held before the sender lets go of the parcel.
// It is binder_inc_node_nilocked with a target_list.
func (n *Node) announce(strong bool, sender *Thread) {
	if strong && !n.toldStrong || !strong && !n.toldWeak && n.queue == nil {
		n.moveTo(&sender.todo)
	}
}

// holdLocal is binder_inc_node for a local count.
func (n *Node) holdLocal(strong bool) {
	if n.owner == nil {
		return
	}
	n.edit()
	if strong {
		n.localStrong++
	} else {
		n.localWeak++
	}
	n.raised(strong)
}

// raised follows the rise of a count.
func (n *Node) raised(strong bool) {
	if n.d.rust {
		n.recount(strong)
	}
}

// dropLocal is binder_dec_node for a local count.
func (n *Node) dropLocal(strong bool) {
	if n.owner == nil {
		return // death cleared the local counts
	}
	n.edit()
	if strong {
		n.localStrong--
	} else {
		n.localWeak--
	}
	n.dropped(strong)
}

// pin returns nil in the Rust driver, which has no such holds.
func (n *Node) pin() *Node {
	if n.d.rust {
		return nil
	}
	n.edit()
	n.tmpRefs++
	return n
}

// unpin is binder_dec_node_tmpref.
func (n *Node) unpin() {
	if n == nil || n.d.rust {
		return
	}
	n.edit()
	n.tmpRefs--
	n.dropped(false)
}

// dropped follows the fall of a count. If it was the last of its kind the
// owner has to hear, unless it never heard of the node at all.
// It is the end of binder_dec_node_nilocked.
func (n *Node) dropped(strong bool) {
	if n.d.rust && n.owner != nil {
		n.recount(strong)
		return
	}
	if strong && n.strong() || !strong && n.weak() {
		return
	}
	switch {
	case n.owner != nil && (n.toldStrong || n.toldWeak):
		if n.queue == nil {
			n.owner.offer(Work{Node: n})
		}
	case n.Unused():
		n.forget()
	}
}

// forget is binder_free_node, with the unlinking before it.
func (n *Node) forget() {
	n.moveTo(nil)
	if p := n.owner; p != nil {
		p.nodes.remove(n.d, uint64(n.Pointer))
	} else {
		n.d.deadNodes.remove(n.d, n.deadRank)
		n.deadRank = 0
	}
}

// listAsDead puts the node first among the dead ones, as the kernel's list has it.
func (n *Node) listAsDead() {
	n.deadRank = n.d.deadNodes.atLeast(0).key - 1
	n.d.deadNodes.insert(n.d, n.deadRank, n)
}

// reconcile appends the commands that bring the owner's references in line
// with the counts (BINDER_WORK_NODE in binder_thread_read).
func (n *Node) reconcile(ops []binder.Op) []binder.Op {
	ops = n.releases(n.acquisitions(ops))
	for _, op := range ops {
		n.tell(op)
	}
	if n.Unused() {
		n.forget()
	}
	return ops
}

// Unused says that nothing holds the node.
func (n *Node) Unused() bool { return !n.strong() && !n.weak() }

func (n *Node) acquisitions(ops []binder.Op) []binder.Op {
	if !n.Unused() && !n.toldWeak {
		ops = append(ops, binder.BRIncRefs)
	}
	if n.strong() && !n.toldStrong {
		ops = append(ops, binder.BRAcquire)
	}
	return ops
}

func (n *Node) releases(ops []binder.Op) []binder.Op {
	if !n.strong() && n.toldStrong {
		ops = append(ops, binder.BRRelease)
	}
	if n.Unused() && n.toldWeak {
		ops = append(ops, binder.BRDecRefs)
	}
	return ops
}

// tell notes that the owner is being sent a command. A reference that it is
// asked to take counts as a use until it is confirmed, so that a release cannot
// overtake it on another thread.
func (n *Node) tell(op binder.Op) {
	strong, held := op == binder.BRAcquire || op == binder.BRRelease, op == binder.BRAcquire || op == binder.BRIncRefs
	told, pending, local := &n.toldWeak, &n.pendingWeak, &n.localWeak
	if strong {
		told, pending, local = &n.toldStrong, &n.pendingStrong, &n.localStrong
	}
	switch *told = held; {
	case held && n.d.rust:
		n.rust.unconfirmed++
	case held && !*pending:
		*pending = true
		*local++
	}
}

// confirm is BC_ACQUIRE_DONE and BC_INCREFS_DONE. Mistakes are ignored.
func (c *Call) confirm(pointer binder.Address, cookie binder.Cookie, strong bool) {
	n := c.process.findNode(pointer)
	if n == nil {
		return
	}
	if c.d.rust {
		if cookie == n.Cookie {
			n.confirmRust()
		}
		return
	}
	c.pinned = n.pin()
	pending := &n.pendingWeak
	if strong {
		pending = &n.pendingStrong
	}
	if cookie == n.Cookie && *pending {
		*pending = false
		n.dropLocal(strong)
	}
}

// die ends the node with its process. It lingers while anything refers to it.
// It is binder_node_release.
func (n *Node) die() {
	d := n.d
	n.forget()
	drain(d, &n.oneways)
	n.owner, n.localStrong, n.localWeak = nil, 0, 0
	if n.weak() {
		n.listAsDead()
		n.reportDeath()
	}
}

// TouchNodes does what reading the kernel's state file does: it pins each node
// for a moment, which can queue work for one that only a buffer holds.
func (d *Driver) TouchNodes() {
	for _, p := range slices.Backward(d.processes.oldestFirst()) {
		for _, n := range p.Nodes() {
			n.pin().unpin()
		}
	}
}
