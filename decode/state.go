package decode

import (
	"cmp"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android/statefile"
)

// seed reads what the driver's state file said of an open: which objects it has
// handles to and owns, which calls its threads were in, and what filled its buffer.
func (d *Decoder) seed(e *binder.Event) {
	if e.Open == 0 {
		return
	}
	o := d.open(e)
	var (
		t *thread
		// stack is t's calls, innermost first as the file lists them.
		stack []*flight
		// running says that t is a pool thread that neither sleeps nor has a call.
		running bool
		listed  listedSpace
	)
	endThread := func() {
		for i := len(stack) - 1; i >= 0; i-- {
			d.push(t, stack[i])
		}
		listed.running = listed.running || running
		t, stack, running = nil, nil, false
	}
	for line := range statefile.Lines(e.Data) {
		if !line.Nested {
			endThread()
		}
		switch line.Kind {
		case statefile.KindThread:
			t, running = o.thread(line.Thread.ID), line.Thread.InPool() && !line.Thread.Sleeps()
			if o.listed = d.now.Event; line.Thread.InPool() {
				t.join()
			}
		case statefile.KindNode:
			d.seedNode(o, &line.Node)
		case statefile.KindRef:
			d.seedRef(o, &line.Ref)
		case statefile.KindOutgoing, statefile.KindIncoming:
			if f := d.seedCall(o, t, line.Kind == statefile.KindOutgoing, &line.Transaction); f != nil {
				stack = append(stack, f)
			}
			if line.Kind == statefile.KindIncoming && t != nil {
				t.join()
				listed.served, running = append(listed.served, line.Transaction), false
			}
		case statefile.KindPending:
			listed.pending = append(listed.pending, pendingCall{line.Transaction, line.Nested && t == nil})
			d.seedPending(o, &line.Transaction)
		case statefile.KindBuffer:
			listed.buffers = append(listed.buffers, line.Buffer)
		}
	}
	endThread()
	d.seedSpace(o, &listed)
}

func (d *Decoder) seedNode(o *open, listed *statefile.Node) {
	n := d.nodeByID(listed.ID, o.device)
	if n.adopt(o); listed.Pointer != 0 {
		d.bindLocal(o, listed.Pointer, listed.Cookie, n)
	}
}

func (d *Decoder) seedRef(o *open, listed *statefile.Ref) {
	n := d.nodeByID(listed.Node, o.device)
	if listed.Handle == 0 {
		if !listed.Dead {
			o.device.manager = d.merge(n, o.device.manager)
		}
	} else if o.refs[listed.Handle] == nil {
		o.refs[listed.Handle] = &ref{node: n, listed: true, losses: d.losses}
	}
}

// seedCall takes a call that a thread was waiting for or serving. That is how
// a hang shows in a capture that was started after it.
func (d *Decoder) seedCall(o *open, t *thread, outgoing bool, listed *statefile.Transaction) *flight {
	if t == nil || len(t.stack) > 0 {
		return nil
	}
	f := d.priorCall(o, listed)
	switch {
	case outgoing && f.caller == nil:
		f.caller = t
	case !outgoing && f.server == nil && f.caller != t:
		// The Rust driver names the thread only by listing the call under it.
		f.server, f.To = t, o.process.endpoint(t.tid)
	default:
		return nil
	}
	return f
}

// seedPending takes a call that waits for a thread, in case its caller is not listed.
func (d *Decoder) seedPending(o *open, listed *statefile.Transaction) {
	if listed.Flags&binder.FlagOneway == 0 && listed.HasNode && listed.FromTID != 0 {
		d.priorCall(o, listed)
	}
}

func (d *Decoder) priorCall(o *open, listed *statefile.Transaction) *flight {
	f := d.byID.get(listed.ID)
	if f == nil {
		f = d.begin(o.device)
		// One event may list many calls. The events that open a stream are no
		// calls' own, so they lend their ids.
		if d.spareID != 0 && d.spareID < d.now.Event {
			f.ID = d.spareID
			d.spareID++
		}
		f.Prior, f.Code, f.Request.Flags, f.Request.Transaction = true, listed.Code, listed.Flags, listed.ID
		if f.operation, f.Elapsed = o.device.tokenless.operation(listed.Code), listed.Elapsed; d.now.Time == 0 {
			f.Missing = FactTime
		}
		if listed.FromPID != 0 {
			f.From = d.process(listed.FromPID).endpoint(listed.FromTID)
		}
		if listed.ToPID != 0 {
			f.To = d.process(listed.ToPID).endpoint(listed.ToTID)
		}
		d.byID.put(listed.ID, f)
	}
	if f.target == nil && listed.Node != 0 {
		f.target = d.nodeByID(listed.Node, o.device)
	}
	return f
}

// listedSpace is the lines of a state file about one receive buffer.
type listedSpace struct {
	served  []statefile.Transaction
	pending []pendingCall
	buffers []statefile.Buffer
	// running says that some thread may be at work on a oneway call, which the file does not list.
	running bool
}

type pendingCall struct {
	statefile.Transaction
	// behind says that it waits at its node for an earlier oneway call.
	behind bool
}

func (d *Decoder) listedBuffer(o *open, t *statefile.Transaction) buffer {
	b := buffer{
		size: max(align8(t.DataSize)+align8(t.OffsetsSize), 8), oneway: t.Flags&binder.FlagOneway != 0, listed: true, call: d.now.Event,
		transaction: t.ID, operation: o.device.tokenless.operation(t.Code), since: d.now.Time - binder.Time(t.Elapsed),
	}
	if t.FromPID != 0 {
		b.from = d.process(t.FromPID)
	}
	if t.Node != 0 {
		b.node = d.nodeByID(t.Node, o.device)
	}
	return b
}

func (d *Decoder) seedSpace(o *open, listed *listedSpace) {
	s := &o.space
	if len(s.held)+len(s.queued) > 0 {
		return // Events have come first, and the two would count some buffers twice.
	}
	s.losses = d.losses
	served := map[binder.TransactionID]*statefile.Transaction{}
	for i := range listed.served {
		served[listed.served[i].ID] = &listed.served[i]
	}
	sizes := map[binder.TransactionID]uint64{}
	for _, b := range listed.buffers {
		held := buffer{listed: true, call: d.now.Event, transaction: b.ID, oneway: b.Oneway, since: d.now.Time}
		if t := served[b.ID]; t != nil {
			held = d.listedBuffer(o, t)
		}
		held.size, held.serving = max(align8(b.DataSize)+align8(b.OffsetsSize)+align8(b.ExtraSize), 8), served[b.ID] != nil
		if sizes[b.ID] = held.size; b.Sender != 0 {
			held.from, held.serving = d.process(b.Sender), !b.Oneway && len(served) > 0
		}
		// Older kernels print a hashed address, which tells nothing.
		if !b.Hidden && uint64(b.At) < s.size {
			held.address = s.address + b.At
		}
		if b.Delivered || served[b.ID] != nil {
			s.hold(held, d.losses)
		}
	}
	// The first oneway call to a node is in the process's queue until a thread takes it.
	accounted := map[binder.NodeID]bool{}
	for _, p := range listed.pending {
		accounted[p.Node] = accounted[p.Node] || !p.behind && p.Flags&binder.FlagOneway != 0
	}
	for i := range listed.pending[:min(len(listed.pending), maxHeld)] {
		p := &listed.pending[i]
		b := d.listedBuffer(o, &p.Transaction)
		if b.size = max(b.size, sizes[p.ID]); p.behind && !accounted[p.Node] {
			accounted[p.Node] = true
			s.markPredecessor(&b, listed.running)
		}
		s.queued = append(s.queued, b)
		s.add(b.size, b.oneway)
	}
	s.changes++
}

// markPredecessor finds the delivered buffer that a queued oneway call waits for:
// the latest one from before it, since the C driver does not say which are oneway.
func (s *space) markPredecessor(next *buffer, running bool) {
	var found *buffer
	for i := range s.held {
		if b := &s.held[i]; !b.serving && b.node == nil && b.transaction < next.transaction && (b.oneway || b.transaction != 0) &&
			(found == nil || b.transaction > found.transaction) {
			found = b
		}
	}
	if found == nil {
		return
	}
	if !found.oneway {
		s.usedOneway += found.size
	}
	found.oneway, found.serving, found.node, found.since = true, running, cmp.Or(next.node, &node{}), next.since
}
