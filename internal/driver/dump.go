package driver

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

// Dump describes the whole state in the words and order of Linux 6.12's
// binder/state file. It leaves out kernel addresses, priorities, ages and the
// threads' temporary counts.
func (d *Driver) Dump() string {
	var out dump
	out.line("binder state:")
	if !d.deadNodes.empty() {
		out.line("dead nodes:")
	}
	for n := range d.deadNodes.all() {
		out.node(n)
	}
	for _, p := range slices.Backward(d.processes.oldestFirst()) {
		out.process(p)
	}
	return out.String()
}

// Dump is the process's part of [Driver.Dump].
func (p *Process) Dump() string {
	var out dump
	out.process(p)
	return out.String()
}

type dump struct{ strings.Builder }

func (out *dump) line(format string, args ...any) { fmt.Fprintf(out, format+"\n", args...) }

// process is print_binder_proc.
func (out *dump) process(p *Process) {
	out.line("proc %d\ncontext %s", p.PID, p.Context.Name)
	for _, t := range p.threads.items {
		out.thread(t)
	}
	for n := range p.nodes.all() {
		out.node(n)
	}
	for r := range p.refs.all() {
		out.line("  ref %d: desc %d %snode %d s %d w %d d %d", r.ID, r.Handle, either(r.Node.owner == nil, "dead ", ""),
			r.Node.ID, r.strong, r.weak, bit(r.death != nil))
	}
	for _, b := range p.Buffers() {
		out.line("  buffer %d: %x size %d:%d:%d %s", b.ID, b.Offset, b.DataSize, b.OffsetsSize, b.ExtraSize, either(b.active, "active", "delivered"))
	}
	out.queue(p, &p.todo, "  ", "pending")
	if !p.deliveredDeaths.empty() {
		out.line("  has delivered dead binder")
	}
	if !p.deliveredFreezes.empty() {
		out.line("  has delivered freeze binder")
	}
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func (out *dump) thread(t *Thread) {
	out.line("  thread %d: l %02x need_return %d", t.TID, t.looper, bit(t.mustReturn))
	for x := t.stack; x != nil; x = x.below(t) {
		out.transaction(t.Process, either(x.caller == t, "    outgoing", "    incoming"), x)
	}
	out.queue(t.Process, &t.todo, "    ", "pending")
}

// below is the next call down on the stack of one of t's two threads.
func (t *Transaction) below(on *Thread) *Transaction {
	if t.caller == on {
		return t.callerBelow
	}
	return t.serverBelow
}

func (out *dump) node(n *Node) {
	var holders strings.Builder
	refs := n.refs.oldestFirst()
	for _, r := range slices.Backward(refs) {
		fmt.Fprintf(&holders, "%s %d", either(holders.Len() == 0, " proc", ""), r.holder.PID)
	}
	out.line("  node %d: u%016x c%016x hs %d hw %d ls %d lw %d is %d iw %d tr %d%s", n.ID, n.Pointer, n.Cookie,
		bit(n.toldStrong), bit(n.toldWeak), n.localStrong, n.localWeak, n.strongRefs, len(refs), n.tmpRefs, holders.String())
	out.queue(n.owner, &n.oneways, "    ", "pending async")
}

func (out *dump) queue(p *Process, q *queue, indent, pending string) {
	for _, w := range q.items {
		switch {
		case w.Transaction != nil:
			out.transaction(p, indent+pending, w.Transaction)
		case w.Node != nil:
			out.line("%snode work %d: u%016x c%016x", indent, w.Node.ID, w.Node.Pointer, w.Node.Cookie)
		case w.Notice != nil && w.Notice.report == 0:
			out.line("%shas %s", indent, either(w.Notice.reminds != nil, "frozen binder", "cleared dead binder"))
		case w.Notice != nil:
			out.line("%shas %s%s", indent, either(w.Notice.report == binder.BRDeadBinder && w.Notice.again, "cleared ", ""), noticeNames[w.Notice.report])
		case w.slot != noSlot:
			out.line("%stransaction error: %d", indent, uint32(w.Return))
		default:
			out.line("%stransaction complete", indent)
		}
	}
}

var noticeNames = map[binder.Op]string{
	binder.BRDeadBinder:                  "dead binder",
	binder.BRClearDeathNotificationDone:  "cleared death notification",
	binder.BRFrozenBinder:                "frozen binder",
	binder.BRClearFreezeNotificationDone: "cleared freeze notification",
}

// transaction shows the buffer only under the process that has it.
func (out *dump) transaction(p *Process, label string, t *Transaction) {
	var toPID binder.PID
	var toTID binder.TID
	if t.counted || t.server != nil {
		toPID = t.To.PID
		if t.server != nil {
			toTID = t.server.TID
		} else if t.ToThread != nil {
			toTID = t.ToThread.TID
		}
	}
	fmt.Fprintf(out, "%s transaction %d: from %d:%d to %d:%d code %x flags %x r%d", label, t.ID,
		t.From.Process.PID, t.From.TID, toPID, toTID, t.Code, t.Flags, bit(t.needsReply()))
	switch b := &t.buffer; {
	case toPID == 0 || t.To != p:
		out.line("")
	case !b.active:
		out.line(" buffer free")
	case t.Reply:
		out.line(" size %d:%d offset %x", b.DataSize, b.OffsetsSize, b.Offset)
	default:
		out.line(" node %d size %d:%d offset %x", t.Node.ID, b.DataSize, b.OffsetsSize, b.Offset)
	}
}
