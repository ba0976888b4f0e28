package emulator

import "github.com/bindertrace/bindertrace/binder"

// loans is a thread's address space: the slices that it has lent. The high bits
// of an address pick the slice, so a stray one faults and harms nothing.
type loans struct {
	slices [][]byte
	shift  uint8
}

// Slot 0 stays empty, so that a null pointer faults.
const (
	writeSlot = 1 + iota
	readSlot
	firstLoan
)

func newLoans(protocol binder.Protocol) loans {
	l := loans{slices: make([][]byte, firstLoan), shift: 32}
	if protocol == binder.Protocol7 {
		l.shift = 23
	}
	return l
}

func (l *loans) setStreams(write, read []byte) (writeAt, readAt binder.Address) {
	l.slices[writeSlot], l.slices[readSlot] = write, read
	return writeSlot << l.shift, readSlot << l.shift
}

func (l *loans) lend(b []byte) binder.Address {
	l.slices = append(l.slices, b)
	return binder.Address(len(l.slices)-1) << l.shift
}

func (l *loans) reclaim() {
	for i := firstLoan; i < len(l.slices); i++ {
		l.slices[i] = nil
	}
	l.slices = l.slices[:firstLoan]
}

// from returns the bytes from an address to the end of its slice.
func (l *loans) from(at binder.Address) []byte {
	shift := l.shift & 63
	if slot, offset := uint64(at)>>shift, uint64(at)&(1<<shift-1); slot < uint64(len(l.slices)) && offset < uint64(len(l.slices[slot])) {
		return l.slices[slot][offset:]
	}
	return nil
}

func (l *loans) Read(from binder.Address, into []byte) bool {
	return copy(into, l.from(from)) == len(into)
}

func (l *loans) Write(to binder.Address, data []byte) bool {
	return copy(l.from(to), data) == len(data)
}

func (l *loans) Readable(from binder.Address, size uint64) bool {
	return uint64(len(l.from(from))) >= size
}
