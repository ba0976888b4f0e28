//go:build linux && (amd64 || arm64)

package supervisor

import (
	"bytes"
	"encoding/binary"
	"os"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
)

// ownThread is the test's process in the place of a program.
func ownThread(t *testing.T) *thread {
	t.Helper()
	pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		t.Skip("no pidfd:", err)
	}
	t.Cleanup(func() { unix.Close(pidfd) })
	tid := binder.TID(os.Getpid())
	own := &thread{supervisor: &supervisor{listener: -1, placeholder: -1}, process: &process{pidfd: pidfd}, tid: tid, memory: memory{tid: tid}}
	copied, errno := own.borrow(pidfd)
	if errno != 0 {
		t.Skip("no pidfd_getfd:", errno)
	}
	unix.Close(copied)
	return own
}

func TestSnapshotOutlastsTheSender(t *testing.T) {
	const protocol = binder.Protocol8
	sender := ownThread(t)
	pages, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(pages) }()
	free, placed := pages, map[binder.Address][]byte{}
	place := func(content []byte) binder.Address {
		at := binder.Address(uintptr(unsafe.Pointer(&free[0])))
		placed[at], free = content, free[copy(free, content)+64:]
		return at
	}
	var files [3]int
	var inodes [len(files)]inode
	for i := range files {
		if files[i], err = unix.MemfdCreate("sent", unix.MFD_CLOEXEC); err != nil {
			t.Fatal(err)
		}
		inodes[i] = inodeOf(files[i])
	}

	parent, large := bytes.Repeat([]byte("buffer"), 1000), bytes.Repeat([]byte("parcel"), 50_000)
	binary.LittleEndian.PutUint32(parent[8:], uint32(files[1]))
	binary.LittleEndian.PutUint32(parent[12:], uint32(files[2]))
	var data, offsets, stream []byte
	for _, o := range []binder.Object{
		{Type: binder.TypeFD, FD: binder.FD(files[0])},
		{Type: binder.TypeBuffer, Pointer: place(parent), Length: uint64(len(parent))},
		{Type: binder.TypeFDArray, Parent: 1, ParentOffset: 8, Length: 2},
		{Type: binder.TypeFDArray, Parent: 99, Length: 2},
		{Type: binder.TypeFDArray, Parent: 1, ParentOffset: 1 << 63, Length: 1 << 63},
	} {
		offsets, data = protocol.AppendWord(offsets, uint64(len(data))), protocol.AppendObject(data, o)
	}
	for _, c := range []binder.Command{
		{Op: binder.BCTransaction, Data: 8, DataSize: 100},
		{Op: binder.BCTransaction, Data: 8, DataSize: 1 << 63},
		{Op: binder.BCReply, Data: place(large), DataSize: uint64(len(large))},
		{Op: binder.BCTransactionSG, Data: place(data), DataSize: uint64(len(data)), Offsets: place(offsets), OffsetsSize: uint64(len(offsets))},
	} {
		stream = protocol.AppendCommand(stream, &c)
	}
	sender.snapshot(protocol, remote{place(stream), uint64(len(stream))})

	if err := unix.Mprotect(pages, unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	for at, want := range placed {
		if got := make([]byte, len(want)); !sender.memory.Read(at, got) || !bytes.Equal(got, want) {
			t.Errorf("the %d bytes at %#x were not kept", len(want), at)
		}
	}
	if sender.memory.Read(8, make([]byte, 100)) {
		t.Error("a parcel that was never there can be read")
	}
	for i, fd := range files {
		unix.Close(fd)
		kept, ok := sender.Get(binder.FD(fd)).(heldFile)
		if !ok || inodeOf(int(kept)) != inodes[i] {
			t.Fatalf("file %d was not kept", i)
		}
		kept.Release()
	}
	if len(sender.outgoing) > 0 {
		t.Errorf("files that were never sent are held: %v", sender.outgoing)
	}
}

func TestJoinNear(t *testing.T) {
	for _, c := range []struct{ ranges, want []remote }{
		{[]remote{{0x9000, 48}, {0, 0}, {0x1000, 8}, {0x9100, 16}}, []remote{{0x1000, 8}, {0x9000, 0x110}}},
		{[]remote{{0x1000, 0x400}, {0x1100, 8}}, []remote{{0x1000, 0x400}}},
		// The page between them may not be mapped.
		{[]remote{{0x1ff8, 8}, {0x3000, 8}}, []remote{{0x1ff8, 8}, {0x3000, 8}}},
	} {
		if got := joinNear(slices.Clone(c.ranges)); !slices.Equal(got, c.want) {
			t.Errorf("%x became %x, not %x", c.ranges, got, c.want)
		}
	}
}
