package pcapng

import (
	"bytes"
	"errors"

	"github.com/bindertrace/bindertrace/binder"
)

// dumpFrame is one packet of binderdump's format 1.x, less what events have no use for.
type dumpFrame struct {
	pid          binder.PID
	tid          binder.TID
	kind, device byte
	sdk          int
	name         string

	hasIoctl bool
	request  binder.Request
	result   int32
	uid      binder.UID
	ioctlID  uint64

	hasStream, isRead bool
	writeRead         binder.WriteRead
	stream            []byte

	hasTransaction bool
	transaction    binder.Transaction
	peerName       string
	compat, cut    bool
}

// Values of dumpFrame.kind.
const (
	dumpReturned    = 0
	dumpWriting     = 1
	dumpProcessExit = 2
)

// dumpCursor yields zeros past the end, so that a parse checks only once.
type dumpCursor struct {
	rest  []byte
	short bool
}

func (c *dumpCursor) take(n uint32) []byte {
	if uint64(n) > uint64(len(c.rest)) {
		c.rest, c.short = nil, true
		return make([]byte, min(n, 64))
	}
	b := c.rest[:n:n]
	c.rest = c.rest[n:]
	return b
}

func (c *dumpCursor) u8() byte      { return c.take(1)[0] }
func (c *dumpCursor) u32() uint32   { return le.Uint32(c.take(4)) }
func (c *dumpCursor) u64() uint64   { return le.Uint64(c.take(8)) }
func (c *dumpCursor) bytes() []byte { return c.take(c.u32()) }

func cString(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}

func parseDumpFrame(body []byte) (*dumpFrame, error) {
	c, f := &dumpCursor{rest: body}, &dumpFrame{}
	c.u64() // boot time
	f.pid, f.tid = binder.PID(c.u32()), binder.TID(c.u32())
	comm := cString(c.take(16))
	f.kind, f.device, f.sdk = c.u8(), c.u8(), int(c.u32())
	// comm names the thread, so it stands for the process only on its main thread.
	if f.name = cString(c.bytes()); f.name == "" && binder.TID(f.pid) == f.tid {
		f.name = comm
	}
	if f.hasIoctl = c.u8() != 0; f.hasIoctl {
		f.parseIoctl(c)
	}
	if c.short {
		return nil, errors.New("a binderdump packet ends inside a field")
	}
	return f, nil
}

func (f *dumpFrame) parseIoctl(c *dumpCursor) {
	c.u32() // descriptor
	f.request = binder.Request(c.u32())
	c.u64() // argument address
	f.result, f.uid = int32(c.u32()), binder.UID(c.u32())
	c.u32() // gid
	f.ioctlID = c.u64()
	c.u8() // whether the entry was seen
	if f.hasStream = c.u8() != 0; !f.hasStream {
		return
	}
	f.isRead = c.u8() != 0
	f.writeRead, _ = binder.Protocol8.ParseWriteRead(c.take(48))
	f.stream = c.bytes()
	if f.hasTransaction = c.u8() != 0; f.hasTransaction {
		f.parseTransaction(c)
	}
}

func (f *dumpFrame) parseTransaction(c *dumpCursor) {
	t := &f.transaction
	t.ID = binder.TransactionID(c.u32())
	c.u32() // the call that a reply answers
	t.Node, t.PeerPID, t.PeerTID = binder.NodeID(c.u32()), binder.PID(c.u32()), binder.TID(c.u32())
	c.take(12 + 16) // reply, code and flags, which the command has too; the peer's thread name
	f.peerName = cString(c.bytes())
	c.take(28) // target and sender, which the command has too
	t.Data, t.Offsets, f.compat = c.bytes(), c.bytes(), c.u8() != 0
	for count := c.u32(); count > 0 && !c.short; count-- {
		index := c.u32()
		c.u64() // address
		size, content := c.u64(), c.bytes()
		f.cut = f.cut || uint64(len(content)) < size
		t.Buffers = append(t.Buffers, binder.Buffer{Index: index, Data: content})
	}
}
