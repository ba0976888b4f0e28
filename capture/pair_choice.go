package capture

import (
	"bytes"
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

// pairDelivery returns the id of a delivery's send, or 0.
func (s *stream) pairDelivery(e *binder.Event, c *binder.Command, o *open, next uint64) (id binder.TransactionID, err error) {
	p := s.pairer
	key := p.contentOf(o.device, c, &e.Transaction.Payload)
	likeliest := s.likeliest(p.pending[key], e, c, o)
	if len(likeliest) == 0 {
		key.unread, key.hash = true, 0
		likeliest = s.likeliest(p.pending[key], e, c, o)
	}
	var send *pendingSend
	if len(likeliest) > 0 {
		send = likeliest[0]
		if len(likeliest) > 1 && !key.reply && c.Flags&binder.FlagOneway == 0 {
			send, err = s.whoGetsTheReply(likeliest, e, next)
		}
		id = send.id
	}
	p.delivered(e, c, o, send)
	return id, err
}

// maxRivals bounds the work for a delivery from a long queue of equal oneway calls.
const maxRivals = 256

// likeliest returns the sends, oldest first, that fit a delivery best.
func (s *stream) likeliest(sends []*pendingSend, e *binder.Event, c *binder.Command, o *open) (best []*pendingSend) {
	bestScore := 0
	for _, send := range sends {
		switch score := s.fit(send, e, c, o); {
		case score > bestScore:
			best, bestScore = append(best[:0], send), score
		case score == bestScore && score > 0:
			if best = append(best, send); len(best) == maxRivals {
				return best
			}
		}
	}
	return best
}

// fit is 0 for a send that cannot be the delivery's. A receiver sees the
// sender's ids through its own namespaces, so those only add to the score.
func (s *stream) fit(send *pendingSend, e *binder.Event, c *binder.Command, o *open) int {
	score := 1
	switch {
	case send.from == o:
		return 0
	case send.caller != nil && send.caller.tid == e.TID, !send.reply && send.to == target{o, c.Pointer}:
		score++
	case send.to.open != nil:
		return 0
	}
	if c.SenderUID == send.uid {
		score += 2
	}
	sender := s.processes[send.from.owner]
	if c.SenderPID != 0 && (c.SenderPID == send.from.owner || sender != nil && c.SenderPID == sender.info.LocalPID) {
		score += 4
	}
	return score
}

// rival is one of several threads that have made the same call.
type rival struct {
	send *pendingSend
	// nested counts the calls that it has made since, from callbacks.
	nested int
}

// whoGetsTheReply tells equal calls from threads of one process apart, by
// looking ahead to the server's reply and to the thread that then receives it.
func (s *stream) whoGetsTheReply(sends []*pendingSend, e *binder.Event, next uint64) (*pendingSend, error) {
	rivals := make([]rival, len(sends))
	for i, send := range sends {
		rivals[i].send = send
	}
	var reply record
	var served int
	parcels := map[binder.TID][]byte{}
	err := s.lookAhead(next, 0, uint64(e.Time-s.epoch), certainPatience, func(rec record) bool {
		h, c := rec.head(), binder.Command{}
		i := slices.IndexFunc(rivals, func(r rival) bool { return r.send.tid == h.tid })
		switch {
		case i < 0 && h.tid != e.TID, h.detail&detailRepeat != 0:
			return false
		case h.kind == recordPart && parcels[h.tid] == nil:
			parcels[h.tid] = partOf(rec).data
			return false
		case h.kind == recordSend:
			parseSend(view[sendRecord](rec), &c)
		case h.kind != recordExit || !parseDelivery(tail[ioctlRecord](rec), &c):
			return false
		}
		parcel, isCall := parcels[h.tid], !c.Op.IsReply() && c.Flags&binder.FlagOneway == 0
		delete(parcels, h.tid)
		switch {
		case i < 0 && isCall && c.Op.Delivers():
			served++
		case i < 0 && c.Op.IsReply() && c.Op.Sends():
			if served--; served < 0 && reply == nil {
				reply = rec
			}
		case i < 0:
		case isCall && c.Op.Sends():
			rivals[i].nested++
		case c.Op == binder.BRReply && rivals[i].nested > 0:
			rivals[i].nested--
		case c.Op == binder.BRReply && reply != nil && isSameReply(reply, &c, parcel):
			rivals = rivals[i : i+1]
		case c.Op == binder.BRReply:
			rivals = slices.Delete(rivals, i, i+1)
		}
		return len(rivals) == 1
	})
	return rivals[0].send, err
}

func isSameReply(reply record, delivered *binder.Command, parcel []byte) bool {
	var sent binder.Command
	parseSend(view[sendRecord](reply), &sent)
	if sent.DataSize != delivered.DataSize || sent.OffsetsSize != delivered.OffsetsSize || sent.Flags != delivered.Flags {
		return false
	}
	// Objects change on the way.
	return sent.OffsetsSize > 0 || bytes.HasPrefix(parcel, tail[sendRecord](reply))
}
