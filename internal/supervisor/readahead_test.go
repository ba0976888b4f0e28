//go:build linux && (amd64 || arm64)

package supervisor

import (
	"bytes"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
)

func TestSnapshotOutlastsTheSendersMemory(t *testing.T) {
	const protocol = binder.Protocol8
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

	scattered, large := bytes.Repeat([]byte("buffer"), 1000), bytes.Repeat([]byte("parcel"), 50_000)
	data := protocol.AppendObject(nil, binder.Object{Type: binder.TypeBuffer, Pointer: place(scattered), Length: uint64(len(scattered))})
	var stream []byte
	for _, c := range []binder.Command{
		{Op: binder.BCTransaction, Data: 8, DataSize: 100},
		{Op: binder.BCTransaction, Data: 8, DataSize: 1 << 63},
		{Op: binder.BCReply, Data: place(large), DataSize: uint64(len(large))},
		{Op: binder.BCTransactionSG, Data: place(data), DataSize: uint64(len(data)), Offsets: place(make([]byte, 8)), OffsetsSize: 8},
	} {
		stream = protocol.AppendCommand(stream, &c)
	}
	m := memory{tid: binder.TID(os.Getpid())}
	m.snapshot(protocol, remote{place(stream), uint64(len(stream))})

	if err := unix.Mprotect(pages, unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	for at, want := range placed {
		if got := make([]byte, len(want)); !m.Read(at, got) || !bytes.Equal(got, want) {
			t.Errorf("the %d bytes at %#x were not kept", len(want), at)
		}
	}
	if m.Read(8, make([]byte, 100)) {
		t.Error("a parcel that was never there can be read")
	}
}
