package engine

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// These give the driver something that the capture shows to exist. Each replaces
// whatever contradicts it, and leaves in doubt what it has made up.

// namelessBase is above any pointer that a process can have.
const namelessBase binder.Address = 0xffff << 48

// isNameless says that a node's pointer and cookie are made up.
func isNameless(n *driver.Node) bool { return n.Pointer >= namelessBase }

// assumeNode returns the node with a pointer. A new one is taken to have unseen holders.
func (e *engine) assumeNode(p *driver.Process, pointer binder.Address, cookie binder.Cookie, kernelID binder.NodeID) *driver.Node {
	n := p.Node(pointer)
	if n == nil {
		n = e.addUnseenNode(p, pointer)
		n.SetTold(true, true)
		holdUnseen(n, true, true)
		if kernelID != 0 {
			n.SetIdentity(kernelID, cookie, n.Flags)
		}
	}
	if n.Cookie != cookie {
		n.SetIdentity(n.ID, cookie, n.Flags)
	}
	return n
}

// assumeNamelessNode returns a new node of which only the owner is known. As that
// is told nothing, it goes quietly with its last ref.
func (e *engine) assumeNamelessNode(p *driver.Process) *driver.Node {
	w := e.world.Edit(e.driver)
	w.namelessNodes++
	return e.addUnseenNode(p, namelessBase+w.namelessNodes)
}

func (e *engine) addUnseenNode(p *driver.Process, pointer binder.Address) *driver.Node {
	n := p.AddNode(binder.Object{Pointer: pointer, Flags: binder.ObjectAcceptsFDs})
	n.SetTag(nodeDoubt{flagsUnknown: true, onewaysUnknown: true})
	e.doubtNode(n, e.gapOf(openOf(p)))
	return n
}

// holdUnseen says which kinds of unseen holder a node has.
func holdUnseen(n *driver.Node, strong, weak bool) {
	change := func(was, is bool) int { return bit(is) - bit(was) }
	editNode(n, func(d *nodeDoubt) {
		n.AddLocal(change(d.unseenStrong, strong), change(d.unseenWeak, weak))
		d.unseenStrong, d.unseenWeak = strong, weak
	})
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}

func assumeManager(n *driver.Node) {
	n.Owner().Context.SetManager(n)
	holdUnseen(n, true, true)
}

// assumeRef makes a handle name a node. The ref has no counts if it is new.
func (e *engine) assumeRef(p *driver.Process, h binder.Handle, n *driver.Node, guessed bool) *driver.Ref {
	o := openOf(p)
	if r := p.Ref(h); r != nil && r.Node == n && doubtOfRef(r).reason != Verified {
		d := doubtOfRef(r)
		d.guessed = guessed
		r.SetTag(d)
		return r
	}
	if moved := n.RefOf(p); moved != nil && moved.Handle != h {
		e.doubtHandlesFrom(o, moved.Handle)
	}
	var strong, weak int
	if old := p.Ref(h); old != nil && old.Node != n {
		// Buffers and the process itself go on counting by handle.
		strong, weak = old.Counts()
		e.removeRef(old)
	}
	r := p.SetRef(h, n)
	r.RaiseCounts(strong, weak)
	e.doubtRef(r, e.gapOf(o), guessed)
	return r
}

// removeRef drops a ref that has turned out not to be there. If its node then seems
// to have no holder, that is news only to the driver.
func (e *engine) removeRef(r *driver.Ref) {
	n := r.Node
	e.doubtNode(n, e.gapOf(openOf(r.Holder())))
	e.doubtQueue(openOf(n.Owner()), e.now)
	r.Remove()
}

// assumeTakenBelow fills the free handles below one that was seen to be the lowest free.
func (e *engine) assumeTakenBelow(p *driver.Process, h binder.Handle) (filled bool) {
	const mostUnseen = 4096
	if h-min(h, p.FreeHandle(1)) > mostUnseen {
		return false
	}
	for free := p.FreeHandle(1); free < h; free = p.FreeHandle(free) {
		e.assumeRef(p, free, e.assumeNamelessNode(e.strangerOf(p.Context)), true).RaiseCounts(1, 0)
	}
	return true
}

// assumeCanCall removes whatever would make the driver refuse a thread a call.
func assumeCanCall(t *driver.Thread) {
	for t.Stack() != nil && !t.Serving() {
		t.PopStack()
	}
	for len(t.Queue()) > 0 && t.Queue()[0].Transaction != nil {
		t.Queue()[0].Transaction.Withdraw()
	}
}

// assumeServing has a thread owe caller a reply, and reports whether it did not.
func assumeServing(t, caller *driver.Thread) (changed bool) {
	assumeCanCall(t)
	call := t.Stack()
	if call != nil && call.Caller() == caller && caller.Stack() == call {
		return false
	}
	if call != nil && (call.Caller() == nil || call.Caller() == caller) {
		t.PopStack()
	}
	for caller.Stack() != nil && !caller.Serving() {
		caller.PopStack()
	}
	call = t.Process.NewTransaction(caller, 0, &binder.Command{Op: binder.BRTransaction, Flags: binder.FlagAcceptFDs}, nil)
	call.SetCaller()
	call.SetReceiver(t)
	return true
}

// assumeMapping maps a process whose mmap was not seen, around an address that is in it.
func (e *engine) assumeMapping(p *driver.Process, inside binder.Address) {
	const largestMapping = 4 << 20
	if p.Mapping().Size == 0 {
		page := inside &^ binder.Address(e.driver.Profile().PageSize-1)
		p.SetMapping(binder.Mapping{Address: max(page, largestMapping) - largestMapping, Size: 2 * largestMapping})
	}
}

// spanAt returns the part of a mapping that holds an offset.
func spanAt(p *driver.Process, offset uint64) (found driver.Span) {
	for s := range p.Spans(offset) {
		return s
	}
	return found
}

// assumeAddress puts a buffer at an address, and reports whether it fits the mapping.
// Whatever is in its way has gone. A buffer is always cut from the start of a hole,
// so unseen ones fill any space before it.
func (e *engine) assumeAddress(b *driver.Buffer, address binder.Address) bool {
	p := b.Owner()
	m, size := p.Mapping(), b.Room(e.driver)
	offset := uint64(address - m.Address)
	if size == 0 || offset >= m.Size || size > m.Size-offset || offset%4 != 0 {
		return false
	}
	from := b.Address()
	b.Unplace()
	for {
		s := spanAt(p, offset)
		if s.Buffer == nil && s.Offset+s.Size >= offset+size {
			b.Place(address)
			if s.Offset < offset {
				e.assumeBuffer(p, m.Address+binder.Address(s.Offset), offset-s.Offset)
			}
			break
		}
		if s.Buffer == nil {
			s = spanAt(p, s.Offset+s.Size)
		}
		e.evict(s.Buffer)
	}
	objects := slices.Clone(b.Objects)
	for i := range objects {
		if objects[i].Type == binder.TypeBuffer {
			objects[i].Pointer += address - from
		}
	}
	b.SetObjects(objects)
	return true
}

// assumeBuffer fills part of a hole with what stands for one or more unseen buffers.
func (e *engine) assumeBuffer(p *driver.Process, address binder.Address, size uint64) {
	b := p.AddBuffer(size)
	offset := uint64(address - p.Mapping().Address)
	if s := spanAt(p, offset); size > 0 && s.Buffer == nil && offset < s.Offset+s.Size && b.Room(e.driver) <= s.Offset+s.Size-offset {
		b.Place(address)
		e.doubtBuffer(b)
	}
}

// evict takes a buffer's space away. One that was freed in a gap is freed now, but
// for its objects, whose handles may since have been given to other nodes.
func (e *engine) evict(b *driver.Buffer) {
	e.doubtBytesFrom(openOf(b.Owner()), b.Offset)
	e.doubtObjects(b)
	if !b.Delivered() || !isDoubted(b) {
		b.Unplace()
		return
	}
	if b.Target() != nil {
		e.doubtQueue(openOf(b.Owner()), e.now)
	}
	b.SetObjects(nil)
	b.Free()
}

// doubtBytesFrom allows for unseen buffers from an offset on.
func (e *engine) doubtBytesFrom(o *open, offset uint64) {
	if o != nil && offset < o.state.Value.bytesKnown {
		state := o.state.Edit(e.driver)
		if state.bytesKnown = offset; state.bufferGap == Verified {
			state.bufferGap = e.gapOf(o)
		}
	}
}

// assumeRoom forgets every buffer of a process that it will not be seen to get.
func (e *engine) assumeRoom(p *driver.Process) {
	for _, b := range p.Buffers() {
		if x := b.Transaction(); x != nil && !b.Delivered() && sendOf(x).receivedAt() == never {
			x.Withdraw()
		}
	}
	for _, b := range p.Buffers() {
		if p.Buffer(b.Address()) == b {
			e.evict(b)
		}
	}
}
