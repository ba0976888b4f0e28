package driver

import "github.com/bindertrace/bindertrace/binder"

// Process is one open of a device. A program that opens twice is two of them.
// It is struct binder_proc.
type Process struct {
	ID      binder.OpenID
	PID     binder.PID // pid
	Context *Context   // context
	// Tag is the front end's. Set it before the first snapshot after the open.
	Tag any

	d     *Driver
	epoch epoch
	dead  bool // is_dead

	threads list[*Thread] // threads, by tid
	nodes   sorted[*Node] // nodes, by pointer
	refs    sorted[*Ref]  // refs_by_desc
	space   allocator     // alloc
	// takenUpTo says that the handles from 1 to it are in use.
	takenUpTo binder.Handle // dmap
	// handleTree has the shape of the Rust driver's by_handle, with handles for sizes.
	handleTree holeTree
	// dropping is the ref that a release has taken from that tree.
	dropping *Ref

	// todo is the work that any thread may take.
	todo queue // todo
	// waiters are asleep until there is some, the latest last.
	waiters list[*Thread] // waiting_threads
	// These notices have been read and not yet acknowledged.
	deliveredDeaths, deliveredFreezes queue // delivered_death, delivered_freeze
	// watches take the place of deliveredFreezes in the Rust driver.
	watches list[*freezeWatch] // ProcessNodeRefs.freeze_listeners

	// The driver asks for one more pool thread at a time, up to maxThreads.
	maxThreads, startedThreads uint32 // max_threads, requested_threads_started
	threadRequested            bool   // requested_threads

	spamDetection bool // oneway_spam_detection_enabled

	// outstanding counts the transactions sent here that are unread or unanswered.
	outstanding int  // outstanding_txns
	frozen      bool // is_frozen
	// draining says that the freeze has not succeeded yet (IsFrozen::InProgress).
	draining bool
	// The kinds of call that were tried since the freeze.
	syncWhileFrozen, onewayWhileFrozen bool // sync_recv, async_recv
	// freezers wait for outstanding to reach zero.
	freezers list[*Call] // freeze_wait
	rank     uint64      // proc_node
}

// Open is open(2). The id is only for the front end and its observer (binder_open).
func (x *Context) Open(id binder.OpenID, pid binder.PID, tag any) *Process {
	d := x.d
	p := &Process{ID: id, PID: pid, Context: x, Tag: tag, d: d, epoch: d.epoch}
	p.rank = d.processes.add(d, p)
	if d.Observer != nil {
		d.Observer.Opened(p)
	}
	return p
}

func (p *Process) edit() {
	if p.epoch != p.d.epoch {
		save(p.d, p, &p.epoch)
	}
}

// Mapping is a request to map the receive buffer.
type Mapping struct {
	binder.Mapping
	// PID is the caller, who may have inherited the descriptor.
	PID binder.PID
	// Store receives the buffer's bytes. It is either nil, which discards them,
	// or at least [Driver.MappedSize] long.
	Store []byte
}

// maxMapping is as much of a mapping as the driver will use.
const maxMapping = 4 << 20

// MappedSize is the capacity that a mapping of the given size has.
func (d *Driver) MappedSize(size uint64) uint64 {
	return align(min(size, maxMapping), d.profile.PageSize)
}

// Map is mmap(2). An open can be mapped once in its life, and only for reading.
// It is binder_mmap.
func (p *Process) Map(m Mapping) binder.Errno {
	errno := p.CanMap(m)
	if errno == 0 {
		p.edit()
		p.space.init(p.d, m.Address, p.d.MappedSize(m.Size), m.Store)
	}
	if p.d.Observer != nil {
		p.d.Observer.Mapped(p, m, errno)
	}
	return errno
}

// CanMap says what [Process.Map] would return.
func (p *Process) CanMap(m Mapping) binder.Errno {
	switch {
	case m.Size == 0 || m.PID != p.PID:
		return binder.EINVAL
	case m.Writable:
		return binder.EPERM
	case p.space.size != 0:
		return binder.EBUSY
	}
	return 0
}

// Unmap ends the mapping, if there is one, after which the process looks dead
// to senders. The driver does not touch the store again (binder_vma_close).
func (p *Process) Unmap() {
	if !p.space.mapped {
		return
	}
	p.edit()
	p.space.mapped, p.space.store = false, nil
	if p.d.Observer != nil {
		p.d.Observer.Unmapped(p)
	}
}

// takeWaiter picks an idle thread, if there is one. The latest to wait has the
// warmest cache (binder_select_thread_ilocked).
func (p *Process) takeWaiter() *Thread {
	if p.waiters.empty() {
		return nil
	}
	i := len(p.waiters.items) - 1
	if choose := p.d.Hooks.ChooseWaiter; choose != nil {
		i = choose(p.waiters.items)
	}
	return p.waiters.removeAt(p.d, i)
}

// wakeOne tells a thread about work in the process's queue. The work is not
// reserved for it (binder_wakeup_proc_ilocked).
func (p *Process) wakeOne() {
	if t := p.takeWaiter(); t != nil {
		t.wake()
		return
	}
	// The driver cannot tell which pollers are asleep, so it wakes them all.
	for _, t := range p.threads.items {
		if t.looper&looperPolls != 0 && t.idle() {
			t.wake()
		}
	}
}

// wantsThread decides whether a pool thread that is leaving with work should
// ask for another.
func (p *Process) wantsThread(t *Thread) bool {
	return !p.threadRequested && p.waiters.empty() && p.startedThreads < p.maxThreads && t.inPool()
}

// offer queues work for any thread of the process.
func (p *Process) offer(w Work) {
	if p.d.rust {
		p.handOver(w)
		return
	}
	enqueue(p.d, &p.todo, w)
	p.wakeOne()
}
