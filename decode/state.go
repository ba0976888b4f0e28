package decode

import (
	"fmt"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

// seed reads what the driver's state file said of an open: which objects it has
// handles to and owns, and which calls its threads were in.
func (d *Decoder) seed(e *binder.Event) {
	if e.Open == 0 {
		return
	}
	o := d.open(e)
	var (
		t *thread
		// stack is t's calls, innermost first as the file lists them.
		stack []*flight
	)
	endThread := func() {
		for i := len(stack) - 1; i >= 0; i-- {
			d.push(t, stack[i])
		}
		t, stack = nil, nil
	}
	for line := range strings.Lines(string(e.Data)) {
		word, _, _ := strings.Cut(strings.TrimSpace(line), " ")
		if !strings.HasPrefix(line, "    ") {
			endThread()
		}
		switch word {
		case "thread":
			var tid binder.TID
			if scan(line, " thread %d:", &tid) {
				t = o.thread(tid)
			}
		case "node":
			d.seedNode(o, line)
		case "ref":
			d.seedRef(o, line)
		case "outgoing", "incoming":
			if f := d.seedCall(o, t, word == "outgoing", line); f != nil {
				stack = append(stack, f)
			}
		}
	}
	endThread()
}

func scan(line, format string, into ...any) bool {
	_, err := fmt.Sscanf(line, format, into...)
	return err == nil
}

func (d *Decoder) seedNode(o *open, line string) {
	var (
		id      binder.NodeID
		pointer binder.Address
		cookie  binder.Cookie
	)
	if scan(line, " node %d: u%x c%x", &id, &pointer, &cookie) {
		n := d.nodeByID(id, o.device)
		// Some kernels hide the addresses.
		if n.adopt(o); pointer != 0 {
			d.bindLocal(o, pointer, cookie, n)
		}
	}
}

func (d *Decoder) seedRef(o *open, line string) {
	var (
		id     binder.NodeID
		handle binder.Handle
		refID  uint32
	)
	if !scan(strings.Replace(line, "dead node", "node", 1), " ref %d: desc %d node %d", &refID, &handle, &id) {
		return
	}
	n := d.nodeByID(id, o.device)
	if handle == 0 {
		if !strings.Contains(line, "dead node") {
			o.device.manager = d.merge(n, o.device.manager)
		}
	} else if o.refs[handle] == nil {
		o.refs[handle] = &ref{node: n}
	}
}

// seedCall takes a call that a thread was waiting for or serving. That is how
// a hang shows in a capture that was started after it.
func (d *Decoder) seedCall(o *open, t *thread, outgoing bool, line string) *flight {
	var (
		id             binder.TransactionID
		fromPID, toPID binder.PID
		fromTID, toTID binder.TID
		code           uint32
		flags          binder.Flags
		kind, address  string
	)
	if t == nil || len(t.stack) > 0 ||
		!scan(line, " %s transaction %d: %s from %d:%d to %d:%d code %x flags %x", &kind, &id, &address, &fromPID, &fromTID, &toPID, &toTID, &code, &flags) {
		return nil
	}
	f := d.byID[id]
	if f == nil {
		f = d.begin(o.device)
		// One event may list many calls. The events that open a stream are no
		// calls' own, so they lend their ids.
		if d.spareID != 0 && d.spareID < d.now.Event {
			f.ID = d.spareID
			d.spareID++
		}
		f.Prior, f.Code, f.Request.Flags, f.Request.Transaction = true, code, flags, id
		f.operation = o.device.tokenless.operation(code)
		if fromPID != 0 {
			f.From = d.process(fromPID).endpoint(fromTID)
		}
		if toPID != 0 {
			f.To = d.process(toPID).endpoint(toTID)
		}
		d.byID[id], f.indexed = f, true
	}
	var target binder.NodeID
	if _, rest, ok := strings.Cut(line, " node "); ok && f.target == nil && scan(rest, "%d", &target) {
		f.target = d.nodeByID(target, o.device)
	}
	switch {
	case outgoing && f.caller == nil:
		f.caller = t
	case !outgoing && f.server == nil && f.caller != t:
		f.server = t
	default:
		return nil
	}
	return f
}
