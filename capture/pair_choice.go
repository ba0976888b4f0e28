package capture

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// isConsumed reports whether the driver took a send that was recorded on entry.
// An ioctl that leaves one behind returns at once, so silence means yes.
func (s *stream) isConsumed(r *sendRecord, next uint64) (consumed bool, err error) {
	thread := s.pairer.thread(r.tid)
	if r.at < thread.certain {
		return true, nil
	}
	consumed = true
	err = s.lookAhead(next, r.tid, r.time, briefPatience, func(other record) bool {
		if other.head().kind != recordExit {
			return false
		}
		if buffers, err := protocol.ParseWriteRead(view[ioctlRecord](other).arg[:]); err == nil {
			consumed = buffers.WriteConsumed > thread.began+uint64(r.at)
		}
		return true
	})
	return consumed, err
}

// pairDelivery gives a delivery the id of its send. If that can be any of
// several, it gets no id, and only what they all say of the sender.
func (s *stream) pairDelivery(e *binder.Event, c *binder.Command, o *open, next uint64) (err error) {
	p := s.pairer
	key := p.contentOf(o.device, c, &e.Transaction.Payload)
	rivals := s.findRivals(key, e, c, o)
	if len(rivals) > 1 && key.awaitsReply() {
		rivals, err = s.whoGetsTheReply(rivals, e, c, o, next)
	}
	send := p.takeOne(rivals)
	if t := &e.Transaction; send != nil {
		if t.ID, t.PeerPID, t.PeerTID = send.id(), send.pid, send.tid; send.from != nil {
			t.PeerOpen = send.from.id
		}
	}
	p.delivered(e, c, o, send)
	return err
}

// These bound the work for a delivery from a long queue of equal oneway calls.
// Both err on the side of leaving it unpaired.
const (
	maxQueueSeen   = 256
	maxPredecessor = 8
)

// findRivals returns the sends that a delivery can be of.
func (s *stream) findRivals(key content, e *binder.Event, c *binder.Command, o *open) []*pendingSend {
	p, unread := s.pairer, key
	unread.unread, unread.hash = true, 0
	queues := [2][]*pendingSend{p.pending[unread]}
	if key != unread {
		queues[1] = p.pending[key]
	}
	rivals, here := p.rivals[:0], target{o, c.Pointer}
	for _, queue := range queues {
		seen := 0
		for _, send := range queue {
			if !s.canBe(send, e, c, o) {
				continue
			}
			if send.answers.tid == e.TID {
				return append(rivals[:0], send)
			}
			if key.reply || key.awaitsReply() {
				rivals = append(rivals, send)
			} else if seen++; seen > maxQueueSeen {
				break
			} else if !slices.ContainsFunc(rivals[max(len(rivals)-maxPredecessor, 0):], func(r *pendingSend) bool { return r.precedes(send, here) }) {
				rivals = append(rivals, send)
			}
		}
	}
	if p.rivals = rivals; len(rivals) < 2 {
		return rivals
	}
	// Where every pid can be seen, a call without one has outlived its thread.
	if receiver := s.processes[o.owner]; key.awaitsReply() && c.SenderPID == 0 && receiver != nil && receiver.info.Namespace == 0 {
		rivals = prefer(rivals, func(send *pendingSend) bool {
			t := p.threads[send.tid]
			return t == nil || !slices.Contains(t.outgoing, send)
		})
	}
	// A receiver sees the sender's ids through its own namespaces, so a
	// difference counts only if another send has none.
	rivals = prefer(rivals, func(send *pendingSend) bool { return send.from == nil || s.hasPID(send.from, c.SenderPID) })
	return prefer(rivals, func(send *pendingSend) bool { return send.uid == binder.UnknownUID || send.uid == c.SenderUID })
}

func prefer(sends []*pendingSend, fits func(*pendingSend) bool) []*pendingSend {
	if !slices.ContainsFunc(sends, func(send *pendingSend) bool { return !send.confused && fits(send) }) {
		return sends
	}
	return slices.DeleteFunc(sends, func(send *pendingSend) bool { return !fits(send) })
}

// canBe applies the rules that hold whatever else is pending.
func (s *stream) canBe(send *pendingSend, e *binder.Event, c *binder.Command, o *open) bool {
	switch {
	case send.from == o, send.to.open != nil && send.to.open != o:
		return false
	case send.reply:
		return send.answers.tid == 0 || send.answers.tid == e.TID
	case send.to.open != nil && send.to.pointer != c.Pointer:
		return false
	case send.from == nil || c.SenderPID == 0 || s.hasPID(send.from, c.SenderPID):
		return true
	}
	// The delivery names another user of the driver, if pids mean the same to both.
	receiver := s.processes[o.owner]
	return s.processes[c.SenderPID] == nil || receiver == nil || receiver.info.Namespace != 0
}

func (s *stream) hasPID(o *open, pid binder.PID) bool {
	p := s.processes[o.owner]
	return pid == o.owner || pid != 0 && p != nil && pid == p.info.LocalPID
}

// precedes reports whether a oneway call must arrive at a node before a later
// one. The driver keeps a node's in order, except those that replace another.
func (send *pendingSend) precedes(later *pendingSend, node target) bool {
	sameNode := send.to == node || send.via.open != nil && send.via == later.via
	earlier := send.queuedBy < later.serial || !send.confused && send.tid == later.tid && send.serial < later.serial
	return sameNode && earlier && !later.confused && send.flags&binder.FlagUpdate == 0
}

// takeOne accounts for the delivery of one of some sends, and returns what is
// known of that one.
func (p *pairer) takeOne(rivals []*pendingSend) *pendingSend {
	switch len(rivals) {
	case 0:
		return nil
	case 1:
		p.remove(rivals[0])
		return rivals[0]
	}
	shared := &pendingSend{ends: rivals[0].ends, confused: true, carried: slices.Clone(rivals[0].carried)}
	for _, send := range rivals {
		shared.keepShared(send)
	}
	// A call that awaits a reply goes when its thread gets that. Of the others
	// only the number left is known, so keep those that can stand for any.
	gone := rivals[max(slices.IndexFunc(rivals, func(send *pendingSend) bool { return send.serial == 0 || !send.unread }), 0)]
	if gone.serial == 0 || !gone.awaitsReply() {
		p.remove(gone)
	}
	for _, send := range rivals {
		if !send.awaitsReply() {
			send.ends, send.carried, send.queuedBy, send.confused = shared.ends, shared.carried, shared.queuedBy, true
		}
	}
	return shared
}

func (send *pendingSend) keepShared(other *pendingSend) {
	keepIfSame(&send.from, other.from)
	keepIfSame(&send.pid, other.pid)
	keepIfSame(&send.tid, other.tid)
	keepIfSame(&send.via, other.via)
	keepIfSame(&send.to, other.to)
	if send.uid != other.uid {
		send.uid = binder.UnknownUID
	}
	send.queuedBy = max(send.queuedBy, other.queuedBy)
	send.carried = send.carried[:min(len(send.carried), len(other.carried))]
	for i := range send.carried {
		keepIfSame(&send.carried[i], other.carried[i])
	}
}

func keepIfSame[T comparable](kept *T, other T) {
	if *kept != other {
		*kept = *new(T)
	}
}
