package capture

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// replyHunt tells equal calls from threads of one process apart, by following
// the server's reply to the thread that receives it.
type replyHunt struct {
	call   *binder.Command
	server binder.PID
	rivals []*pendingSend
	// onePID says that every rival would be delivered with the call's pid.
	onePID bool
	// nested counts the calls that a rival's thread has made since, from callbacks.
	nested map[binder.TID]int
	// owed holds, for each thread of the server, the replies that it has yet to send.
	owed map[binder.TID][]debt
	// ours is the reply to the call, once sent. others may be for its rivals.
	ours   *content
	others []content
	parts  map[binder.TID]memory
}

// debt says whom a reply will be for.
type debt uint8

const (
	toAnyone debt = iota
	toStranger
	toOurCaller
)

// whoGetsTheReply returns those of some equal calls that a delivery can still
// be of once its outcome is in, or once the stream can wait no longer.
func (s *stream) whoGetsTheReply(rivals []*pendingSend, e *binder.Event, c *binder.Command, o *open, next uint64) ([]*pendingSend, error) {
	h := s.pairer.newHunt(rivals, e, c, o)
	err := s.lookAhead(next, 0, uint64(e.Time-s.epoch), briefPatience, func(rec record) bool {
		switch head := rec.head(); head.kind {
		case recordPart:
			h.parts[head.tid] = append(h.parts[head.tid], partOf(rec))
		case recordSend, recordExit:
			defer delete(h.parts, head.tid)
			return view[eventRecord](rec).lost != s.lost || head.detail&detailRepeat == 0 && h.follow(rec)
		}
		return false
	})
	return h.rivals, err
}

func (p *pairer) newHunt(rivals []*pendingSend, e *binder.Event, c *binder.Command, o *open) *replyHunt {
	h := &replyHunt{
		call: c, server: e.PID, rivals: rivals,
		nested: map[binder.TID]int{}, owed: map[binder.TID][]debt{}, parts: map[binder.TID]memory{},
	}
	h.onePID = c.SenderPID != 0
	for _, send := range rivals {
		h.onePID = h.onePID && send.from == rivals[0].from
		if t := p.threads[send.tid]; t != nil {
			h.nested[send.tid] = len(t.outgoing) - 1 - slices.Index(t.outgoing, send)
		}
	}
	for tid, t := range p.threads {
		for _, call := range t.incoming {
			if t.open == o && call.serial != 0 {
				h.owed[tid] = append(h.owed[tid], toStranger)
			} else if t.open == o {
				h.owed[tid] = append(h.owed[tid], toAnyone)
			}
		}
	}
	h.owed[e.TID] = append(h.owed[e.TID], toOurCaller)
	for key, sends := range p.pending {
		if key.reply {
			for _, reply := range sends {
				if reply.answers.serial == 0 {
					h.others = append(h.others, key)
				}
			}
		}
	}
	return h
}

// follow takes a send or an exit, and reports whether the hunt is over.
func (h *replyHunt) follow(rec record) (over bool) {
	r := view[eventRecord](rec)
	_, isRival := h.nested[r.tid]
	if !isRival && r.pid != h.server {
		return false
	}
	var c binder.Command
	switch {
	case r.kind == recordSend:
		parseSend(view[sendRecord](rec), &c)
	case readsFailure(tail[ioctlRecord](rec)) && (isRival || slices.Contains(h.owed[r.tid], toOurCaller)):
		return true // A failure does not say what failed.
	case !parseDelivery(tail[ioctlRecord](rec), &c):
		return false
	}
	isCall := !c.Op.IsReply() && c.Flags&binder.FlagOneway == 0
	switch {
	case !isRival && isCall && c.Op.Delivers():
		owed := toAnyone
		if c.Code != h.call.Code || c.DataSize != h.call.DataSize || h.onePID && c.SenderPID != 0 && c.SenderPID != h.call.SenderPID {
			owed = toStranger
		}
		h.owed[r.tid] = append(h.owed[r.tid], owed)
	case !isRival && c.Op.IsReply() && c.Op.Sends():
		h.replied(r.tid, replyContent(&c, tail[sendRecord](rec), r.detail&detailCold != 0))
	case !isRival:
	case isCall && c.Op.Sends():
		h.nested[r.tid]++
	case c.Op == binder.BRReply && h.nested[r.tid] > 0:
		h.nested[r.tid]--
	case c.Op == binder.BRReply:
		parts := h.parts[r.tid]
		return h.answered(r.tid, replyContent(&c, parts.next(c.Data), false))
	}
	return false
}

func (h *replyHunt) replied(tid binder.TID, reply content) {
	stack := h.owed[tid]
	owed := pop(&stack)
	switch h.owed[tid] = stack; owed {
	case toOurCaller:
		h.ours = &reply
	case toAnyone:
		h.others = append(h.others, reply)
	}
}

// answered takes the reply that a rival's thread got, and reports whether the hunt is over.
func (h *replyHunt) answered(tid binder.TID, got content) (over bool) {
	other := slices.IndexFunc(h.others, func(sent content) bool { return mayBeSame(sent, got) })
	if h.ours != nil && mayBeSame(*h.ours, got) {
		if other < 0 {
			h.rivals = slices.DeleteFunc(h.rivals, func(send *pendingSend) bool { return send.tid != tid })
		}
		return true
	}
	if other >= 0 && !h.others[other].unread {
		h.others = slices.Delete(h.others, other, other+1)
	}
	delete(h.nested, tid)
	h.rivals = slices.DeleteFunc(h.rivals, func(send *pendingSend) bool { return send.tid == tid })
	return len(h.rivals) <= 1
}

func replyContent(c *binder.Command, parcel []byte, cold bool) content {
	return content{unread: cold, flags: c.Flags, dataSize: c.DataSize, offsetsSize: c.OffsetsSize, hash: addToHash(0, parcel)}
}

// mayBeSame goes by sizes alone if there are objects, which change on the way.
func mayBeSame(sent, got content) bool {
	return sent.flags == got.flags && sent.dataSize == got.dataSize && sent.offsetsSize == got.offsetsSize &&
		(sent.offsetsSize > 0 || sent.unread || sent.hash == got.hash)
}

func readsFailure(stream []byte) bool {
	for _, c := range protocol.Commands(stream) {
		if c.Op == binder.BRFailedReply || c.Op == binder.BRDeadReply || c.Op == binder.BRFrozenReply {
			return true
		}
	}
	return false
}
