package trace

import (
	"bytes"
	"strconv"
	"time"

	"github.com/bindertrace/bindertrace/binder"
)

// line is the part that every event of ftrace's text has:
//
//	comm-tid (tgid) [cpu] flags seconds.fraction: event: fields
//
// The tgid and the flags depend on options and on the kernel's age, and a comm
// may hold any character.
type line struct {
	task          *task
	event, fields []byte
	time          binder.Time
}

// task is what comes before the CPU's number.
type task struct {
	text, comm []byte
	tid        binder.TID
	pid        binder.PID
	// noted says that the table of tasks has it, as of that many changes.
	noted   bool
	changes int
}

// Text reads ftrace's text into a [Stream].
type Text struct {
	*Stream
	// Seen says that some line was ftrace's, if not the driver's.
	Seen bool
	// Unreadable counts the driver's lines that lack a field.
	Unreadable int

	// overwritten counts the events that the header says the ring no longer has.
	overwritten uint64
	// running has each CPU's last task, which most lines repeat.
	running [16]task
	// second is the last time's whole seconds, and secondText the eight bytes that ended with them.
	second     binder.Time
	secondText word
}

// Line takes a line with no line end, and reports whether it is ftrace's.
func (t *Text) Line(text []byte) bool {
	var l line
	if !t.parse(&l, text) {
		return t.remark(text)
	}
	// systrace's clock markers have times of their own.
	if l.time == 0 || hasPrefix(l.fields, "trace_event_clock_sync") {
		return true
	}
	t.Seen, t.end = true, max(t.end, l.time)
	task := l.task
	if !task.noted || task.changes != t.Tasks.Changes {
		if len(task.comm) > 0 && task.comm[0] != '<' {
			t.Tasks.NameThread(task.tid, task.comm)
		}
		t.Tasks.Thread(task.tid).Place(task.pid)
		task.noted, task.changes = true, t.Tasks.Changes
	}
	if hasPrefix(l.event, "rust_") {
		l.event = l.event[len("rust_"):]
	}
	switch string(l.event) {
	case "tracing_mark_write", "0":
		t.addMarker(l.time, task.tid, l.fields)
	case "print":
		t.addMarker(l.time, task.tid, bytes.TrimPrefix(l.fields, []byte("tracing_mark_write: ")))
	case "sched_process_exit":
		t.add(l.time, task.tid, binder.StepExit)
	default:
		if !hasPrefix(l.event, "binder_") {
			return true
		}
		t.driverEvent(&l)
	}
	t.commit(0)
	return true
}

// hasPrefix compiles to a comparison of words where prefix is a constant.
func hasPrefix(text []byte, prefix string) bool {
	return len(text) >= len(prefix) && string(text[:len(prefix)]) == prefix
}

// Cut reports whether the last line of a file, which has no line end, may have
// lost some digits. Its event is then dropped.
func (t *Text) Cut(text []byte) bool {
	var l line
	if !t.parse(&l, text) {
		return false
	}
	// A delivery's id that has lost digits matches no call, and so does no harm.
	return !bytes.HasSuffix(l.event, []byte("_received")) || !bytes.ContainsAny(l.fields, "0123456789")
}

func (t *Text) driverEvent(l *line) {
	f, step := fieldList{text: l.fields}, binder.Step(0)
	switch string(l.event) {
	case "binder_transaction":
		id, node, toPID, toTID := f.next("transaction="), f.next("dest_node="), f.next("dest_proc="), f.next("dest_thread=")
		if reply, flags, code := f.next("reply="), f.next("flags="), f.next("code="); !f.bad {
			t.addSend(l.time, l.task.tid, id, node, toPID, toTID, reply, code, flags)
		}
	case "binder_transaction_alloc_buf":
		id, data, offsets, buffers := f.next("transaction="), f.next("data_size="), f.next("offsets_size="), uint32(0)
		if len(f.text) > 0 {
			buffers = f.next("extra_buffers_size=")
		}
		if !f.bad {
			w := &t.addStep(l.time, l.task.tid, binder.StepAllocate, id).words
			w[0], w[1], w[2] = data, offsets, buffers
		}
	case "binder_transaction_received":
		step = binder.StepReceive
	case "binder_transaction_buffer_release", "binder_transaction_update_buffer_release":
		step = binder.StepFree
	case "binder_transaction_failed_buffer_release":
		step = binder.StepFail
	case "binder_return":
		t.addReturn(l.time, l.task.tid, binder.Op(f.next("cmd=")))
		return
	}
	if step != 0 {
		if id := f.next("transaction="); !f.bad {
			t.addStep(l.time, l.task.tid, step, id)
		}
	}
	if f.bad {
		t.Unreadable++
		t.addLoss(0, l.time, l.time, 1)
	}
}

// remark takes the lines with which ftrace reports on itself.
func (t *Text) remark(text []byte) bool {
	text = bytes.TrimLeft(text, " \t")
	switch {
	case bytes.HasPrefix(text, []byte("CPU:")) && bytes.Contains(text, []byte("[LOST")):
		// They were lost at some time since that CPU's last event, which may be long ago.
		_, count, _ := bytes.Cut(text, []byte("[LOST "))
		n, _ := number(count)
		t.addLoss(0, 0, t.end, n)
	case bytes.HasPrefix(text, []byte("##### CPU ")):
		// The ring was overwritten, and only from here on does it have this CPU.
		t.addLoss(0, 0, t.end, t.overwritten)
		t.overwritten = 0
	case bytes.HasPrefix(text, []byte("# entries-in-buffer/entries-written: ")):
		_, counts, _ := bytes.Cut(text, []byte(": "))
		kept, rest := number(counts)
		written, _ := number(bytes.TrimPrefix(rest, []byte("/")))
		t.overwritten = written - min(kept, written)
	case bytes.HasPrefix(text, []byte("# tracer: ")):
		t.Seen = true
	default:
		return false
	}
	return true
}

func (t *Text) parse(l *line, text []byte) bool {
	for from := 0; ; {
		i := bytes.IndexByte(text[from:], '[')
		if i < 0 {
			return false
		}
		from += i + 1
		cpu, rest := number(text[from:])
		if len(rest) == 0 || len(rest) == len(text)-from || rest[0] != ']' {
			continue
		}
		if l.task = &t.running[cpu%uint64(len(t.running))]; l.task.parse(text[:from]) && t.parseEvent(l, rest[1:]) {
			return true
		}
	}
}

func trimRight(text []byte) []byte {
	for len(text) > 0 && text[len(text)-1] == ' ' {
		text = text[:len(text)-1]
	}
	return text
}

func trimLeft(text []byte) []byte {
	for len(text) > 0 && text[0] == ' ' {
		text = text[1:]
	}
	return text
}

// parse takes text up to and with the bracket.
func (t *task) parse(text []byte) bool {
	if bytes.Equal(text, t.text) {
		return true
	}
	// The kernel keeps 15 bytes of a name. More is a prefix, such as a log's.
	const maxComm = 15
	name, pid := trimRight(text[:len(text)-1]), uint64(0)
	if len(name) > 0 && name[len(name)-1] == ')' {
		open := bytes.LastIndexByte(name, '(')
		if open < 0 {
			return false
		}
		pid, _ = number(trimLeft(name[open+1:]))
		name = trimRight(name[:open])
	}
	dash := bytes.LastIndexByte(name, '-')
	tid, rest := number(name[dash+1:])
	if dash < 0 || len(rest) > 0 || dash == len(name)-1 {
		return false
	}
	t.text, t.tid, t.pid, t.noted = append(t.text[:0], text...), binder.TID(tid), binder.PID(pid), false
	if t.comm = trimLeft(t.text[:dash]); len(t.comm) > maxComm {
		t.comm = t.comm[max(bytes.LastIndexByte(t.comm, ' ')+1, len(t.comm)-maxComm):]
	}
	return true
}

func (t *Text) parseEvent(l *line, text []byte) (ok bool) {
	colon := bytes.IndexByte(text, ':')
	if colon < 0 {
		return false
	}
	if l.time, ok = t.parseTime(text[:colon]); !ok {
		return false
	}
	text = trimLeft(text[colon+1:])
	if colon = bytes.IndexByte(text, ':'); colon < 0 {
		return false
	}
	l.event, l.fields = text[:colon], trimRight(trimLeft(text[colon+1:]))
	return true
}

// parseTime reads the "seconds.fraction" at the end of text.
func (t *Text) parseTime(text []byte) (binder.Time, bool) {
	// Kernels print microseconds, and mostly of the same second as the line before.
	const zeros, high word = 0x3030303030303030, 0xf0f0f0f0f0f0f0f0
	usual := len(text) >= 15 && text[len(text)-7] == '.'
	if usual && wordAt(text[len(text)-15:]) == t.secondText && t.secondText != 0 {
		if w := (wordAt(text[len(text)-8:]) ^ zeros) &^ 0xffff; (w|(w+0x0606060606060606))&high == 0 {
			w = (w*10 + w>>8) & 0x00ff00ff00ff00ff
			w = (w*100 + w>>16) & 0x0000ffff0000ffff
			return t.second + binder.Time(uint32(w*10000+w>>32))*binder.Time(time.Microsecond), true
		}
	}
	stamp := text[bytes.LastIndexByte(text, ' ')+1:]
	seconds, rest := number(stamp)
	if len(rest) < 2 || rest[0] != '.' || len(rest) > 10 || seconds > 1<<33 {
		return 0, false
	}
	fraction, unread := number(rest[1:])
	for range 10 - len(rest) {
		fraction *= 10
	}
	if t.second, t.secondText = binder.Time(seconds*uint64(time.Second)), 0; usual && len(rest) == 7 && len(stamp) < 15 {
		t.secondText = wordAt(text[len(text)-15:])
	}
	return t.second + binder.Time(fraction), len(unread) == 0
}

// fieldList is "key=value" words, which every kernel prints in one order.
type fieldList struct {
	text []byte
	bad  bool
}

func (f *fieldList) next(key string) uint32 {
	if len(f.text) <= len(key) || string(f.text[:len(key)]) != key {
		// A vendor's kernel may print more.
		i := bytes.Index(f.text, []byte(key))
		if i < 0 {
			f.bad = true
			return 0
		}
		f.text = f.text[i:]
	}
	value := f.text[len(key):]
	n, rest := number(value)
	if len(rest) > 0 && rest[0] != ' ' || len(value) == len(rest) {
		word, _, _ := bytes.Cut(value, []byte(" "))
		signed, err := strconv.ParseInt(string(word), 0, 64)
		n, rest, f.bad = uint64(signed), value[len(word):], f.bad || err != nil
	}
	f.text = trimLeft(rest)
	return uint32(n)
}
