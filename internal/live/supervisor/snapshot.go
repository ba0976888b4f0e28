//go:build linux && (amd64 || arm64)

package supervisor

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// In the kernel, a thread's memory and descriptors last as long as its ioctl.
// Here a kill takes them away at any moment, and a send that failed for that
// could not be replayed. So while recording we take hold of them first.

// snapshotLimit bounds what one ioctl can make us hold: twice the largest receiver.
const snapshotLimit = 8 << 20

// outgoingFile is a file that the ioctl in progress is about to send.
type outgoingFile struct {
	fd   binder.FD
	file driver.File
}

// snapshot takes the commands and all that they send.
func (t *thread) snapshot(protocol binder.Protocol, commands remote) {
	m := &t.memory
	m.snapshotted = true
	for _, c := range protocol.Commands(m.hold(commands)) {
		parcel := binder.Payload{Data: m.hold(remote{c.Data, c.DataSize}), Offsets: m.hold(remote{c.Offsets, c.OffsetsSize})}
		var index uint32
		for _, o := range parcel.AllObjects(protocol) {
			if o.Type == binder.TypeBuffer {
				parcel.Buffers = append(parcel.Buffers, binder.Buffer{Index: index, Data: m.hold(remote{o.Pointer, o.Length})})
			}
			index++
		}
		for fd := range parcel.AllFDs(protocol) {
			t.holdFile(fd)
		}
	}
}

// hold returns a range from the cache, or nil if it cannot be had there whole.
func (m *memory) hold(r remote) []byte {
	if r.size == 0 || r.size > snapshotLimit {
		return nil
	}
	if !m.has(r) {
		if len(m.cache)+int(r.size) > snapshotLimit {
			m.snapshotted = false
			return nil
		} else if !m.prefetch(r) {
			return nil
		}
	}
	return m.find(r.at, int(r.size))[:r.size]
}

func (t *thread) holdFile(fd binder.FD) {
	if file := t.getFromTable(fd); file != nil {
		t.outgoing = append(t.outgoing, outgoingFile{fd, file})
	}
}

// takeOutgoing hands over the snapshot's file for a descriptor, or returns nil.
func (t *thread) takeOutgoing(fd binder.FD) driver.File {
	i := slices.IndexFunc(t.outgoing, func(o outgoingFile) bool { return o.fd == fd })
	if i < 0 {
		return nil
	}
	file := t.outgoing[i].file
	t.outgoing = slices.Delete(t.outgoing, i, i+1)
	return file
}

// releaseOutgoing lets go of the files that were not sent after all.
func (t *thread) releaseOutgoing() {
	for _, o := range t.outgoing {
		o.file.Release()
	}
	t.outgoing = t.outgoing[:0]
}
