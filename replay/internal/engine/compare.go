package engine

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// difference is the first output of an ioctl that is not as recorded.
type difference struct {
	op                        *op
	field, recorded, emulated string
	depends                   dependence
	// at is where it showed: at the return, unless it is a stray from the marks.
	at    position
	stray bool
	// matched is how much was the same before it, which is a search's progress.
	matched int
	// commands are the recorded and the emulated command, where those differ.
	commands [2]binder.Command
	// overtook says that a call was delivered before one that no order puts behind it.
	overtook bool
	// subject is the cookie of a count or a notice among them.
	subject binder.Cookie
	// wanted and got are the work behind them.
	wanted, got workName
	// disputed is the lower of two handles that differ.
	disputed binder.Handle
	// handles are the recorded and the emulated one.
	handles [2]binder.Handle
	// swapped says that the two reads deliver different transactions.
	swapped bool
	// transaction is what the emulator delivered, if anything.
	transaction *driver.Transaction
}

// dependence is what a wrong output could be blamed on.
type dependence uint8

const (
	// onNothing is for what a transaction carries unchanged from its sender.
	onNothing dependence = iota
	onNode
	onBuffers
	onHandles
	// onOrder is for the rest, which queues and counts decide.
	onOrder
)

// emulatedStream is the part of the read buffer that the call is known to have filled.
func (o *op) emulatedStream() []byte {
	stream := o.call.Stream()
	if o.call.Status() == driver.Done {
		consumed := o.call.WriteRead().ReadConsumed
		return stream[:min(uint64(len(stream)), consumed-min(consumed, uint64(o.run.Value.readFrom)))]
	}
	return stream
}

func (o *op) recordedStream() []byte {
	return o.exit.Stream[min(int(o.run.Value.readFrom), len(o.exit.Stream)):]
}

func (e *engine) compare(o *op) *difference {
	exit, call := o.exit, o.call
	var d *difference
	if call.Status() != driver.Done || !bytes.Equal(o.recordedStream(), o.emulatedStream()) {
		d = e.compareStreams(o)
	}
	if call.Status() == driver.Done && call.Errno() != exit.Errno && (call.Errno() != binder.ERESTARTSYS || exit.Errno != binder.EINTR) {
		d = &difference{field: "result", recorded: exit.Errno.Error(), emulated: call.Errno().Error(), depends: onOrder}
	}
	if d == nil {
		d = e.compareArg(o)
	}
	if t, received := call.Receiving(); received {
		if d == nil {
			d = e.comparePayload(o, t)
		}
		if d != nil {
			d.transaction = t
		}
	}
	if d != nil {
		d.op = o
	}
	return d
}

func (e *engine) compareStreams(o *op) *difference {
	recorded, emulated := o.recordedStream(), o.emulatedStream()
	for at, index := 0, 0; ; index++ {
		var a, b binder.Command
		size, errA := e.protocol.ParseCommand(recorded[at:], &a)
		_, errB := e.protocol.ParseCommand(emulated[at:], &b)
		if errA == nil && errB == nil && a == b {
			if !bytes.Equal(recorded[at:at+size], emulated[at:at+size]) {
				return &difference{field: a.Op.String() + ".padding", matched: at,
					recorded: fmt.Sprintf("%x", recorded[at:at+size]), emulated: fmt.Sprintf("%x", emulated[at:at+size])}
			}
			at += size
			continue
		}
		if errA != nil && o.exit.Incomplete && o.call.Status() == driver.Done {
			return nil
		}
		d := &difference{field: fmt.Sprintf("command %d", index+1), depends: onOrder, matched: at, commands: [2]binder.Command{a, b}}
		d.recorded, d.emulated = describe(&a, recorded[at:], errA), describe(&b, emulated[at:], errB)
		if errB != nil && o.call.Status() != driver.Done {
			d.emulated = "nothing: the read would go on waiting"
		}
		for _, c := range [...]*binder.Command{&b, &a} {
			if !c.Op.Delivers() && c.Cookie != 0 {
				d.subject = c.Cookie
			}
		}
		t, _ := o.call.Receiving()
		if errA == nil && errB == nil {
			d.wanted, d.got = nameOfReport(&a, o.received), nameOfReport(&b, sendOf(t))
		}
		switch {
		case errA != nil || errB != nil:
		case a.Op.Delivers() && b.Op.Delivers() && o.received != nil && sendOf(t) != o.received:
			d.field, d.recorded, d.emulated = "delivered transaction", describeSend(o.received), describeSend(sendOf(t))
			d.swapped, d.overtook = true, o.received.cannotOvertake(sendOf(t))
		case a.Op.Delivers() && b.Op.Delivers() && o.received != nil && a.Op.IsReply() != b.Op.IsReply():
			d.depends = onNothing
		case a.Op == b.Op:
			compareFields(d, &a, &b, a.Op.Delivers() && o.received != nil)
		}
		return d
	}
}

func describe(c *binder.Command, rest []byte, err error) string {
	switch {
	case len(rest) == 0:
		return "nothing"
	case err != nil:
		return fmt.Sprintf("a cut command, %x", rest)
	}
	return c.String()
}

func describeSend(s *send) string {
	if s == nil {
		return "one whose sending was not recorded"
	}
	return fmt.Sprintf("%d, sent at event %d", s.event.Transaction.ID, s.event.ID)
}

// compareFields narrows a difference to the first field of two like commands.
// Unless they are known to be of one transaction, any order may explain it.
func compareFields(d *difference, a, b *binder.Command, same bool) {
	const hex, decimal = "%#x", "%d"
	for i, f := range []struct {
		name, format string
		a, b         uint64
		depends      dependence
	}{
		{"code", hex, uint64(a.Code), uint64(b.Code), onNothing},
		{"flags", hex, uint64(a.Flags), uint64(b.Flags), onNothing},
		{"data_size", decimal, a.DataSize, b.DataSize, onNothing},
		{"offsets_size", decimal, a.OffsetsSize, b.OffsetsSize, onNothing},
		{"sender_euid", decimal, uint64(a.SenderUID), uint64(b.SenderUID), onNothing},
		{"ptr", hex, uint64(a.Pointer), uint64(b.Pointer), onNode},
		{"cookie", hex, uint64(a.Cookie), uint64(b.Cookie), onNode},
		{"buffer", hex, uint64(a.Data), uint64(b.Data), onBuffers},
		{"offsets", hex, uint64(a.Offsets), uint64(b.Offsets), onNothing},
		{"secctx", hex, uint64(a.SecurityContext), uint64(b.SecurityContext), onOrder},
		{"sender_pid", decimal, uint64(a.SenderPID), uint64(b.SenderPID), onOrder},
		{"value", decimal, uint64(a.Value), uint64(b.Value), onOrder},
	} {
		if f.a != f.b {
			d.field, d.matched = a.Op.String()+"."+f.name, d.matched+1+i/4
			d.recorded, d.emulated = fmt.Sprintf(f.format, f.a), fmt.Sprintf(f.format, f.b)
			// A pid is 0 if the caller has died, which is a matter of order. Any other is not.
			if hasCaller := a.Op != binder.BRReply && a.Flags&binder.FlagOneway == 0; same && (f.name != "sender_pid" || hasCaller && (f.a == 0 || f.b == 0)) {
				d.depends = f.depends
			} else if same {
				d.depends = onNothing
			}
			return
		}
	}
}

func (e *engine) compareArg(o *op) *difference {
	recorded, emulated := o.exit.Arg, o.call.Arg()
	if bytes.Equal(recorded, emulated) || len(recorded) < len(emulated) || len(emulated) == 0 {
		return nil
	}
	d := &difference{depends: onOrder, matched: len(o.exit.Stream)}
	if o.call.Request == binder.IoctlWriteRead {
		a, _ := e.protocol.ParseWriteRead(recorded)
		b, _ := e.protocol.ParseWriteRead(emulated)
		switch whole := o.enter != nil && !o.enter.Prior; {
		case a.ReadConsumed != b.ReadConsumed && (whole || a.ReadConsumed != uint64(len(o.exit.Stream))):
			d.field, d.recorded, d.emulated = "read_consumed", fmt.Sprint(a.ReadConsumed), fmt.Sprint(b.ReadConsumed)
			d.depends = onNothing
		case !whole:
			return nil
		case a.WriteConsumed != b.WriteConsumed:
			d.field, d.recorded, d.emulated = "write_consumed", fmt.Sprint(a.WriteConsumed), fmt.Sprint(b.WriteConsumed)
		default:
			d.field, d.recorded, d.emulated, d.depends = "binder_write_read", fmt.Sprintf("%+v", a), fmt.Sprintf("%+v", b), onNothing
		}
		return d
	}
	for word := 0; word+4 <= len(emulated); word += 4 {
		// A transaction that fails early gets an id that no tracepoint shows.
		if o.call.Request == binder.IoctlGetExtendedError && word == 0 {
			continue
		}
		if a, b := le.Uint32(recorded[word:]), le.Uint32(emulated[word:]); a != b {
			d.field = fmt.Sprintf("%v word %d", o.call.Request, word/4)
			d.recorded, d.emulated, d.matched = fmt.Sprintf("%#x", a), fmt.Sprintf("%#x", b), word
			return d
		}
	}
	return nil
}

// hasAllObjects says that the recording has each object of a delivery.
func (o *op) hasAllObjects() bool {
	var c binder.Command
	_, _ = o.engine.protocol.ParseCommand(o.exit.Stream[min(o.delivery.at, len(o.exit.Stream)):], &c) // no delivery, no objects
	return uint64(len(o.objects())*o.engine.protocol.WordSize()) == c.OffsetsSize
}

// objects are those of the recorded delivery.
func (o *op) objects() []driver.Object {
	var objects []driver.Object
	for at, object := range o.exit.Transaction.AllObjects(o.engine.protocol) {
		objects = append(objects, driver.Object{At: at, Object: object})
	}
	return objects
}

// emulatedObjects have the descriptors that the receiver got.
func emulatedObjects(b *driver.Buffer) []driver.Object {
	objects, fd := slices.Clone(b.Objects), 0
	for i := range objects {
		switch o := &objects[i]; {
		case o.Type == binder.TypeFD && fd < len(b.FDs):
			o.FD = b.FDs[fd]
			fd++
		case o.Type == binder.TypeFDArray:
			fd += int(o.Length)
		}
	}
	return objects
}

func (e *engine) comparePayload(o *op, t *driver.Transaction) *difference {
	got, sent := &o.exit.Transaction, sendOf(t)
	if sent == o.received && len(got.Offsets)+len(got.Data)+len(t.Buffer().Objects) == 0 {
		return nil
	}
	d := &difference{matched: len(o.exit.Stream) + 1}
	if sent != nil && got.ID != 0 && sent.event.Transaction.ID != 0 && sent != o.received {
		d.field, d.depends, d.emulated, d.swapped = "delivered transaction", onOrder, describeSend(sent), true
		if d.recorded, d.matched = fmt.Sprint(got.ID), o.delivery.at; o.received != nil {
			d.recorded = describeSend(o.received)
		}
		return d
	}
	if b := t.Buffer(); len(b.Objects) > 0 || len(got.Offsets) > 0 {
		recorded := o.objects()
		for i, emulated := range emulatedObjects(b) {
			switch d.matched++; {
			case i >= len(recorded) && got.Omitted&^binder.OmittedAsSent != 0:
			case i >= len(recorded):
				d.field, d.recorded, d.emulated = fmt.Sprintf("object %d", i), "none, or malformed", emulated.Type.String()
				return d
			case recorded[i] != emulated:
				compareObjects(d, i, &recorded[i], &emulated, sent != nil && sent == o.received)
				return d
			}
		}
		if len(got.FDs) > 0 && len(got.FDs) != len(b.FDs) {
			d.field, d.recorded, d.emulated = "number of descriptors", fmt.Sprint(len(got.FDs)), fmt.Sprint(len(b.FDs))
			return d
		}
	}
	if sent != nil && len(got.Data) > 0 && compareBulk(d, got.Data, sent.event.Transaction.Data, t.Buffer().Objects, e.protocol) {
		if sent != o.received {
			d.depends = onOrder
		}
		return d
	}
	return nil
}

// compareObjects narrows a difference to a field. Same says that both are of one transaction.
func compareObjects(d *difference, index int, a, b *driver.Object, same bool) {
	describe := func(o *driver.Object) []string {
		return []string{
			fmt.Sprintf("offset %d", o.At), "type " + o.Type.String(), fmt.Sprintf("handle %d", o.Handle),
			fmt.Sprintf("ptr %#x", o.Pointer), fmt.Sprintf("cookie %#x", o.Cookie), fmt.Sprintf("flags %#x", uint32(o.Flags)),
			fmt.Sprintf("fd %d", o.FD), fmt.Sprintf("length %d", o.Length), fmt.Sprintf("parent %d", o.Parent), fmt.Sprintf("parent_offset %d", o.ParentOffset),
		}
	}
	recorded, emulated := describe(a), describe(b)
	for i := range recorded {
		if recorded[i] == emulated[i] {
			continue
		}
		var name string
		name, d.recorded, _ = strings.Cut(recorded[i], " ")
		_, d.emulated, _ = strings.Cut(emulated[i], " ")
		d.field = fmt.Sprintf("object %d.%s", index, name)
		isReference := b.Type != binder.TypeBuffer && b.Type != binder.TypeFD && b.Type != binder.TypeFDArray
		// Of two handles, no order changes more than the number.
		fixed := name == "offset" || name == "flags" || same && isHandle(a.Type) && isHandle(b.Type) && name != "handle"
		if isReference && !fixed {
			d.depends, d.disputed, d.handles = onHandles, min(a.Handle, b.Handle), [2]binder.Handle{a.Handle, b.Handle}
		}
		return
	}
}

// compareBulk checks the bytes between the objects, where both ends have them.
func compareBulk(d *difference, got, sent []byte, objects []driver.Object, protocol binder.Protocol) bool {
	for at, end := 0, min(len(got), len(sent)); at < end; at++ {
		if len(objects) > 0 && uint64(at) == objects[0].At {
			at += protocol.ObjectSize(objects[0].Type) - 1
			objects = objects[1:]
		} else if got[at] != sent[at] {
			d.field, d.recorded, d.emulated = fmt.Sprintf("parcel byte %d", at), fmt.Sprintf("%#02x", got[at]), fmt.Sprintf("%#02x", sent[at])
			return true
		}
	}
	return false
}
