//go:build linux && (amd64 || arm64)

package supervisor

import (
	"bytes"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
)

// memory is a thread's address space during one system call. Each access to it
// is a system call of ours, so reads are made ahead and writes are put off.
type memory struct {
	tid binder.TID
	// gone says that the thread was found to have been killed, and denied that
	// we may not look.
	gone, denied bool
	// snapshotted says that all that the ioctl sends was taken, or found missing, while the thread lived.
	snapshotted bool

	// cached are ranges whose bytes are in cache, one after another.
	cached []remote
	cache  []byte
	usual  usualRanges
	// Writes that continue pending, and lie within writable, are only collected.
	writable  remote
	pendingAt binder.Address
	pending   []byte
}

// remote is a struct iovec in the other process.
type remote struct {
	at   binder.Address
	size uint64
}

func (r remote) contains(at binder.Address, size int) bool {
	return uint64(at-r.at) <= r.size && uint64(size) <= r.size-uint64(at-r.at)
}

// learn makes r a range that covers another, unless that is empty.
func (r *remote) learn(other remote) {
	if other.size > 0 && !r.contains(other.at, int(other.size)) {
		*r = other
	}
}

// keptCache is the most that a thread keeps of a large snapshot's memory.
const keptCache = 256 << 10

func (m *memory) reset() {
	m.gone, m.snapshotted, m.writable = false, false, remote{}
	m.cached, m.cache, m.pending = m.cached[:0], m.cache[:0], m.pending[:0]
	if cap(m.cache) > keptCache {
		m.cache = nil
	}
}

// transfer is process_vm_readv or process_vm_writev. It returns the bytes moved.
func (m *memory) transfer(call uintptr, ours []byte, theirs ...remote) int {
	local := unix.Iovec{Base: unsafe.SliceData(ours), Len: uint64(len(ours))}
	// This can sleep on a page fault, but all that waits for us is the programs.
	n, _, errno := syscall.RawSyscall6(call, uintptr(m.tid), uintptr(unsafe.Pointer(&local)), 1,
		uintptr(unsafe.Pointer(&theirs[0])), uintptr(len(theirs)), 0)
	if errno != 0 {
		m.gone, m.denied = m.gone || errno == unix.ESRCH, errno == unix.EPERM
		return 0
	}
	return int(n)
}

// prefetch reads ranges into the cache, and reports whether it got them all.
func (m *memory) prefetch(ranges ...remote) bool {
	size := 0
	for _, r := range ranges {
		size += int(r.size)
	}
	if size == 0 {
		return true
	}
	start := len(m.cache)
	m.cache = slices.Grow(m.cache, size)[:start+size]
	got := uint64(m.transfer(unix.SYS_PROCESS_VM_READV, m.cache[start:], ranges...))
	m.cache = m.cache[:start+int(got)]
	for _, r := range ranges {
		r.size = min(r.size, got)
		m.cached, got = append(m.cached, r), got-r.size
	}
	return len(m.cache) == start+size
}

// find returns the cache from the start of a range, or nil.
func (m *memory) find(at binder.Address, size int) []byte {
	cache := m.cache
	for _, r := range m.cached {
		if r.contains(at, size) {
			return cache[at-r.at:]
		}
		cache = cache[r.size:]
	}
	return nil
}

func (m *memory) has(r remote) bool { return r.size == 0 || m.find(r.at, int(r.size)) != nil }

// ensure prefetches two ranges unless the cache has both, and reports whether it has them now.
func (m *memory) ensure(a, b remote) bool { return m.has(a) && m.has(b) || m.prefetch(a, b) }

func (m *memory) Read(from binder.Address, into []byte) bool {
	if len(m.pending) > 0 {
		m.flush(0, nil)
		m.cached, m.cache = m.cached[:0], m.cache[:0]
	}
	if cached := m.find(from, len(into)); cached != nil {
		copy(into, cached)
		return true
	}
	return m.transfer(unix.SYS_PROCESS_VM_READV, into, remote{from, uint64(len(into))}) == len(into)
}

// Readable is for a receiver that has lost its mapping, so nothing depends on it.
func (m *memory) Readable(binder.Address, uint64) bool { return true }

// Write succeeds for a thread that has been killed, as it would in the kernel.
func (m *memory) Write(to binder.Address, data []byte) bool {
	if len(m.pending) == 0 {
		m.pendingAt = to
	}
	if offset := uint64(to - m.pendingAt); offset <= uint64(len(m.pending)) && m.writable.contains(to, len(data)) {
		m.pending = append(m.pending, data[copy(m.pending[offset:], data):]...)
		return true
	}
	return m.flush(to, data) || m.gone
}

// flush writes what is pending, and then some more.
func (m *memory) flush(to binder.Address, data []byte) bool {
	first, all := remote{m.pendingAt, uint64(len(m.pending))}, append(m.pending, data...)
	m.pending = all[:0]
	return len(all) == 0 || m.transfer(unix.SYS_PROCESS_VM_WRITEV, all, first, remote{to, uint64(len(data))}) == len(all)
}

// readPath returns a C string, or "" if it is unreadable or longer than a
// device's path has any reason to be.
func (m *memory) readPath(from binder.Address) string {
	// The string may end just before a page that is not mapped.
	const longest, page = 256, 4096
	var buf [longest]byte
	head := min(page-uint64(from)%page, longest)
	n := m.transfer(unix.SYS_PROCESS_VM_READV, buf[:], remote{from, head}, remote{from + binder.Address(head), longest - head})
	return string(buf[:max(bytes.IndexByte(buf[:n], 0), 0)])
}
