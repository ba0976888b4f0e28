package record

import (
	"bytes"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// limit is the most that is kept of anything. No receiver has room for more.
const limit = 4 << 20

// load reads as much of a range as it can, into the memory of buf.
func load(buf []byte, m driver.Memory, from binder.Address, size uint64) []byte {
	want := int(min(size, limit))
	buf = slices.Grow(buf[:0], want)
	for chunk := want; len(buf) < want && chunk > 0; {
		chunk = min(chunk, want-len(buf))
		if m.Read(from+binder.Address(len(buf)), buf[len(buf):][:chunk]) {
			buf = buf[:len(buf)+chunk]
		} else {
			chunk /= 2
		}
	}
	return buf
}

func (r *Recorder) sentPayload(m driver.Memory, command *binder.Command) binder.Payload {
	var p binder.Payload
	keep := func(buf []byte, from binder.Address, size uint64) []byte {
		buf = load(buf, m, from, size)
		if uint64(len(buf)) < min(size, limit) {
			p.Omitted |= binder.OmittedUnreadable
		} else if size > limit {
			p.Omitted |= binder.OmittedSnaplen
		}
		return buf
	}
	p.Data = keep(r.payload.Data, command.Data, command.DataSize)
	p.Offsets = keep(r.payload.Offsets, command.Offsets, command.OffsetsSize)
	r.payload.Data, r.payload.Offsets = p.Data, p.Offsets

	index, room := uint32(0), min(command.BuffersSize, limit)
	for _, o := range p.AllObjects(r.protocol) {
		if o.Type == binder.TypeBuffer && o.Length <= room {
			room -= o.Length
			p.Buffers = append(p.Buffers, binder.Buffer{Index: index, Data: keep(nil, o.Pointer, o.Length)})
		}
		index++
	}
	return p
}

// deliveredPayload holds only what the driver changed.
func (r *Recorder) deliveredPayload(t *driver.Transaction) binder.Payload {
	b := t.Buffer()
	p := binder.Payload{
		Offsets: r.payload.Offsets[:0], Objects: r.payload.Objects[:0], FDs: b.FDs,
		SecurityContext: bytes.TrimSuffix(t.Label, []byte{0}), Omitted: binder.OmittedAsSent,
	}
	fds := b.FDs
	for _, o := range b.Objects {
		switch o.Type {
		case binder.TypeFD:
			o.FD, fds = fds[0], fds[1:]
		case binder.TypeFDArray:
			fds = fds[o.Length:]
		}
		p.Offsets, p.Objects = r.protocol.AppendWord(p.Offsets, o.At), r.protocol.AppendObject(p.Objects, o.Object)
	}
	r.payload.Offsets, r.payload.Objects = p.Offsets, p.Objects
	return p
}
