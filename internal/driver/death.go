package driver

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// requestDeath is BC_REQUEST_DEATH_NOTIFICATION. A ref has room for one
// request; like every mistake in this file, a second is ignored.
func (p *Process) requestDeath(h binder.Handle, cookie binder.Cookie) {
	r := p.findRef(h, false)
	if r == nil || r.death != nil {
		return
	}
	r.edit()
	r.death = &Notice{Cookie: cookie, epoch: p.d.epoch, report: binder.BRDeadBinder}
	if r.Node.owner == nil {
		p.post(r.death)
	}
}

// reportDeath tells those who asked, the newest ref first.
func (n *Node) reportDeath() {
	for _, r := range slices.Backward(n.refs.oldestFirst()) {
		if r.death != nil {
			r.holder.post(r.death)
		}
	}
}

// clearDeath is BC_CLEAR_DEATH_NOTIFICATION. A death that is on its way is
// still reported, and the confirmation waits until it has been acknowledged:
// after the confirmation the process may free what the cookie points to.
func (t *Thread) clearDeath(h binder.Handle, cookie binder.Cookie) {
	r := t.Process.findRef(h, false)
	if r == nil || r.death == nil || r.death.Cookie != cookie {
		return
	}
	n := r.death
	r.edit()
	r.death = nil
	n.edit(t.Process.d)
	if n.queue == nil {
		t.confirmClear(n)
	} else {
		n.again = true
	}
}

// deathDone is BC_DEAD_BINDER_DONE.
func (t *Thread) deathDone(cookie binder.Cookie) {
	p := t.Process
	if n := acknowledge(p.d, &p.deliveredDeaths, cookie); n != nil && n.again {
		t.confirmClear(n)
	}
}

// confirmClear goes to the thread itself only if it can be relied on to read.
func (t *Thread) confirmClear(n *Notice) {
	n.report = binder.BRClearDeathNotificationDone
	if t.inPool() {
		n.moveTo(t.Process.d, &t.todo)
		t.markPending()
	} else {
		t.Process.post(n)
	}
}
