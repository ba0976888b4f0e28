package driver

import "github.com/bindertrace/bindertrace/binder"

// Ref is a process's handle for another's node. However often the node is
// sent to the process there is one ref, which lasts while either count does.
// It is struct binder_ref.
type Ref struct {
	ID     uint32        // data.debug_id
	Handle binder.Handle // data.desc
	Node   *Node         // node

	epoch         epoch
	holder        *Process // proc
	rank          uint64   // node_entry
	strong, weak  int      // data.strong, data.weak
	death, freeze *Notice  // death, freeze
	tagged
}

func (r *Ref) edit() {
	if d := r.holder.d; r.epoch != d.epoch {
		save(d, r, &r.epoch)
	}
}

// findRef looks a handle up. A weak one does not do where a strong one is
// needed, so it cannot be promoted either (binder_get_ref_olocked).
func (p *Process) findRef(h binder.Handle, strong bool) *Ref {
	if r := p.refs.find(uint64(h)); r != nil && (!strong || r.strong > 0) {
		return r
	}
	return nil
}

// refFor returns the process's ref to a node. A new one has the lowest free
// handle, and only the context manager may have 0 (binder_get_ref_for_node_olocked).
func (p *Process) refFor(n *Node) *Ref {
	// The Rust driver gives 0 only to a process that asks for it by number.
	return p.refFrom(n, binder.Handle(bit(n != p.Context.manager || p.d.rust)))
}

// refOf stands for the lookup in refs_by_node. It goes through the shorter of the two lists.
func (n *Node) refOf(p *Process) *Ref {
	if len(n.refs.chunks.items) > max(len(p.refs.chunks.items), 1) {
		for r := range p.refs.all() {
			if r.Node == n {
				return r
			}
		}
		return nil
	}
	for r := range n.refs.all() {
		if r.holder == p {
			return r
		}
	}
	return nil
}

func (p *Process) refFrom(n *Node, lowest binder.Handle) *Ref {
	if r := n.refOf(p); r != nil {
		return r
	}
	d := p.d
	r := &Ref{ID: d.newID(), Handle: p.FreeHandle(lowest), Node: n, epoch: d.epoch, holder: p}
	p.listRef(r)
	r.rank = n.refs.add(d, r)
	return r
}

func (p *Process) listRef(r *Ref) {
	p.edit()
	p.refs.insert(p.d, uint64(r.Handle), r)
	if r.Handle == p.takenUpTo+1 {
		p.takenUpTo = p.FreeHandle(r.Handle) - 1
	}
	if p.d.rust && !p.dead {
		p.handleTree.add(p.d, 0, uint64(r.Handle))
	}
}

func (p *Process) unlistRef(r *Ref) {
	if p.edit(); p.dropping == r {
		p.dropping = nil
	}
	p.refs.remove(p.d, uint64(r.Handle))
	if r.Handle != 0 {
		p.takenUpTo = min(p.takenUpTo, r.Handle-1)
	}
	if p.d.rust && !p.dead {
		p.handleTree.remove(p.d, p.handleTree.bestFit(uint64(r.Handle)))
	}
}

// hold adds to a count, and reports whether it was zero (binder_inc_ref_olocked).
func (r *Ref) hold(strong bool) (first bool) {
	r.edit()
	own, node := &r.weak, &r.Node.weakRefs
	if strong {
		own, node = &r.strong, &r.Node.strongRefs
	}
	if *own++; *own == 1 {
		r.Node.edit()
		*node++
		r.Node.raised(strong)
	}
	return *own == 1
}

// holdHandle is BC_ACQUIRE and BC_INCREFS. Handle 0 needs no introduction: it
// means whoever is the manager now, even if that gives the ref another number.
func (c *Call) holdHandle(h binder.Handle, strong bool) binder.Errno {
	p := c.process
	if manager := p.Context.manager; h == 0 && manager != nil {
		if manager.owner == p {
			return binder.EINVAL
		}
		p.refFrom(manager, 0).hold(strong)
	} else if r := p.findRef(h, strong); r != nil {
		r.hold(strong)
	}
	return 0
}

// dropHandle takes from a count of a ref that p holds. Mistakes are ignored.
// It is binder_dec_ref_olocked.
func (c *Call) dropHandle(p *Process, h binder.Handle, strong bool) {
	r := p.findRef(h, strong)
	if r == nil || !strong && r.weak == 0 {
		return
	}
	r.edit()
	if !strong {
		if r.weak--; r.weak == 0 {
			r.dropWeak()
		}
	} else if r.strong--; r.strong == 0 {
		r.dropStrong()
		if r.weak == 0 {
			// The owner may read of the strong count before the ref has gone.
			c.pinned = r.Node.pin()
		}
	}
	if r.strong == 0 && r.weak == 0 {
		r.remove()
	}
}

func (r *Ref) dropStrong() {
	r.Node.edit()
	r.Node.strongRefs--
	r.Node.dropped(true)
}

// dropWeak matters only to the Rust driver. To the C driver any ref is a weak one.
func (r *Ref) dropWeak() {
	r.Node.edit()
	if r.Node.weakRefs--; r.holder.d.rust {
		r.Node.dropped(false)
	}
}

// remove deletes the ref, and with it any notice that is still attached.
// It is binder_cleanup_ref_olocked.
func (r *Ref) remove() {
	p, d := r.holder, r.holder.d
	p.unlistRef(r)
	if r.strong > 0 {
		r.dropStrong()
	}
	if r.weak > 0 {
		r.dropWeak()
	}
	if r.Node.refs.drop(d, r.rank, r); !d.rust || r.Node.owner == nil {
		r.Node.dropped(false)
	}
	if r.freeze != nil && d.rust {
		p.watches.remove(d, p.findWatch(r.freeze.Cookie))
	}
	for _, n := range [...]*Notice{r.death, r.freeze} {
		switch {
		case n == nil:
		case d.rust && n.queue != &p.deliveredDeaths:
			// It keeps its place in any queue, and will report nothing.
			n.edit(d)
			n.report = 0
		default:
			n.moveTo(d, nil)
		}
	}
}
