package driver

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// freezing is a BINDER_FREEZE in progress. It stops transactions, not threads:
// those are the business of the cgroup freezer.
type freezing struct {
	// targets are the opens of the pid that remain, the present one first.
	targets []*Process // target_procs
	enable  bool       // info.enable
	timeout uint32     // info.timeout_ms
	expired bool
	// watched is the node whose watchers were told last.
	watched *Node
}

// opensOf lists the live opens of a pid on every device, newest first.
func (d *Driver) opensOf(pid binder.PID) []*Process {
	var opens []*Process
	for _, p := range slices.Backward(d.processes.oldestFirst()) {
		if p.PID == pid && !p.dead {
			opens = append(opens, p)
		}
	}
	if d.rust {
		// It goes through the devices in order, and takes the oldest first.
		slices.Reverse(opens)
		slices.SortStableFunc(opens, func(a, b *Process) int { return cmp.Compare(a.Context.ID, b.Context.ID) })
	}
	return opens
}

func (c *Call) beginFreeze(arg []byte) {
	c.freeze = freezing{targets: c.d.opensOf(binder.PID(le.Uint32(arg))), enable: le.Uint32(arg[4:]) != 0, timeout: le.Uint32(arg[8:])}
	if len(c.freeze.targets) == 0 {
		if !c.d.rust {
			c.errno = binder.EINVAL
		}
		return
	}
	c.next = StepFreeze
}

// setFrozen turns new calls away first, so that the old ones can drain.
func (c *Call) setFrozen() {
	f := &c.freeze
	p := f.targets[0]
	p.edit()
	p.frozen, p.draining, p.syncWhileFrozen, p.onewayWhileFrozen = f.enable, f.enable, false, false
	f.expired, f.watched = f.timeout == 0, nil
	c.next = StepFreezeNotify
	if f.enable {
		c.next = StepFreezeCheck
	}
}

// checkFrozen waits for the transactions to drain, and fails if they do not.
func (c *Call) checkFrozen() {
	p := c.freeze.targets[0]
	// The Rust driver looks for a signal before it looks at the count again.
	interrupted := c.d.rust && c.signalled && slices.Contains(p.freezers.items, c)
	p.freezers.remove(c.d, c)
	waiting := p.outstanding > 0 && !c.freeze.expired || interrupted
	switch {
	case waiting && !c.signalled:
		p.freezers.push(c.d, c)
		c.blocked = true
		return
	case waiting:
		c.errno = binder.ERESTARTSYS
	case p.busy():
		c.errno = binder.EAGAIN
	default:
		p.edit()
		p.frozen, p.draining, c.next = p.frozen || c.d.rust, false, StepFreezeNotify
		return
	}
	c.next = StepThaw
}

// thaw leaves the opens that came before the one that failed frozen.
func (c *Call) thaw() {
	p := c.freeze.targets[0]
	p.edit()
	p.frozen = false
	c.next = StepFinish
}

// Timeout is how many milliseconds a blocked call may wait, or 0 for ever.
func (c *Call) Timeout() uint32 {
	if c.next != StepFreezeCheck {
		return 0
	}
	return c.freeze.timeout
}

// Expire says that the call's [Call.Timeout] has passed.
func (c *Call) Expire() {
	if c.next == StepFreezeCheck {
		c.edit()
		c.freeze.expired = true
		c.wake()
	}
}

// busy says that freezing now would leave somebody waiting (binder_txns_pending_ilocked).
func (p *Process) busy() bool {
	return p.outstanding > 0 || slices.ContainsFunc(p.threads.items, func(t *Thread) bool { return t.stack != nil })
}

// settle takes one transaction off the outstanding count.
func (p *Process) settle() {
	p.edit()
	if p.outstanding--; p.outstanding == 0 && p.frozen {
		for _, c := range p.freezers.items {
			c.wake()
		}
	}
}

// notifyFrozen tells the watchers of one node, or moves to the next open.
// It is binder_add_freeze_work.
func (c *Call) notifyFrozen() {
	f := &c.freeze
	var n *Node
	switch p := f.targets[0]; {
	case !c.has(FreezeNotifications):
	case f.watched == nil && !p.nodes.empty():
		n = p.nodes.first()
	case f.watched != nil:
		n = p.nodeAfter(f.watched.Pointer)
	}
	if n == nil {
		c.next = StepFreeze
		if f.targets = f.targets[1:]; len(f.targets) == 0 {
			c.next = StepFinish
		}
		return
	}
	f.watched, c.pinned = n, n.pin()
	for _, r := range slices.Backward(n.refs.oldestFirst()) {
		if r.freeze != nil && c.d.rust {
			r.holder.remind(r.freeze.Cookie)
		} else if r.freeze != nil {
			r.reportFrozen(f.enable)
		}
	}
}

// reportFrozen keeps at most one report in flight, with the latest state.
func (r *Ref) reportFrozen(frozen bool) {
	n := r.freeze
	n.edit(r.holder.d)
	if n.unacknowledged && n.frozen != frozen {
		n.again = true
	}
	n.frozen = frozen
	if n.queue == nil {
		r.holder.post(n)
	}
}

// frozenInfo is BINDER_GET_FROZEN_INFO (binder_ioctl_get_freezer_info).
func (d *Driver) frozenInfo(arg []byte) binder.Errno {
	opens := d.opensOf(binder.PID(le.Uint32(arg)))
	if len(opens) == 0 {
		return binder.EINVAL
	}
	var sync, oneway uint32
	for _, p := range opens {
		sync |= bit(p.syncWhileFrozen) | bit(p.busy())<<1
		oneway |= bit(p.onewayWhileFrozen)
	}
	le.PutUint32(arg[4:], sync)
	le.PutUint32(arg[8:], oneway)
	return 0
}

// requestFreeze is BC_REQUEST_FREEZE_NOTIFICATION, which reports the present
// state at once. Unlike the death commands, these three fail on a mistake.
// It is binder_request_freeze_notification.
func (p *Process) requestFreeze(h binder.Handle, cookie binder.Cookie) binder.Errno {
	r := p.findRef(h, false)
	if r == nil || r.freeze != nil {
		return binder.EINVAL
	}
	if p.d.rust {
		return p.requestFreezeRust(r, cookie)
	}
	r.edit()
	r.freeze = &Notice{Cookie: cookie, epoch: p.d.epoch, report: binder.BRFrozenBinder}
	if owner := r.Node.owner; owner != nil {
		r.reportFrozen(owner.frozen)
	}
	return 0
}

// clearFreeze is BC_CLEAR_FREEZE_NOTIFICATION. A report that has not been read
// turns into the confirmation (binder_clear_freeze_notification).
func (p *Process) clearFreeze(h binder.Handle, cookie binder.Cookie) binder.Errno {
	r := p.findRef(h, false)
	if r == nil || r.freeze == nil || r.freeze.Cookie != cookie {
		return binder.EINVAL
	}
	n := r.freeze
	r.edit()
	r.freeze = nil
	if p.d.rust {
		return p.clearFreezeRust(cookie)
	}
	n.edit(p.d)
	n.report, n.again = binder.BRClearFreezeNotificationDone, n.unacknowledged
	if n.queue == nil {
		p.post(n)
	}
	return 0
}

// freezeDone is BC_FREEZE_NOTIFICATION_DONE (binder_freeze_notification_done).
func (p *Process) freezeDone(cookie binder.Cookie) binder.Errno {
	if p.d.rust {
		return p.freezeDoneRust(cookie)
	}
	n := acknowledge(p.d, &p.deliveredFreezes, cookie)
	if n == nil {
		return binder.EINVAL
	}
	if n.again {
		p.post(n)
	}
	n.unacknowledged, n.again = false, false
	return 0
}
