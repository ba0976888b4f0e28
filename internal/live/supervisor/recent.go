//go:build linux && (amd64 || arm64)

package supervisor

import (
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
)

// Learning who is calling, and on which file, takes five system calls. A thread
// that is busy with a device nearly always has the same file as last time, and
// one call can confirm that if we still have a descriptor for it. That descriptor
// hides the program's last close, so each tick checks that the thread still has
// the file, and any sign of a close ends it.

// recent is the file of a thread's last ioctl.
type recent struct {
	file *deviceFile
	// number is the thread's descriptor for it.
	number, ours int
	// used says that it has been recalled since the last tick.
	used bool
}

var ownPID = uintptr(os.Getpid())

// hasRecentAt reports whether one of the thread's descriptors is its recent file.
func (t *thread) hasRecentAt(number int) bool {
	const kcmpFile = 0
	order, _, _ := syscall.RawSyscall6(unix.SYS_KCMP, uintptr(t.tid), ownPID, kcmpFile, uintptr(number), uintptr(t.recent.ours), 0)
	return order == 0
}

// recall returns the caller and its descriptor if they are as last time.
func (s *supervisor) recall(n *notification) (*thread, descriptor) {
	t, number := s.threads[tidOf(n)], int(int32(n.args[0]))
	if t == nil || t.recent.file == nil || t.file != nil || !t.hasRecentAt(number) {
		return nil, descriptor{}
	}
	t.recent.number, t.recent.used = number, true
	t.begin(n)
	return t, descriptor{file: t.recent.file, number: number, flags: statusFlags(t.recent.ours)}
}

// remember waits until a thread has shown that it is a regular caller.
func (s *supervisor) remember(t *thread, d descriptor) {
	if t.calls < 16 || t.recent.file != nil || d.isMemfd() {
		return
	}
	ours, errno := t.borrow(d.number)
	if errno != 0 {
		return
	}
	// Another thread may have put another file at the number by now.
	if _, id := descriptorInfo(binder.PID(ownPID), ours); id == d.file.id {
		t.recent, s.remembered = recent{file: d.file, number: d.number, ours: ours}, append(s.remembered, t)
	} else {
		unix.Close(ours)
	}
}

// reviewRecent keeps, for another tick, the files that busy threads still have.
func (s *supervisor) reviewRecent() {
	s.remembered = slices.DeleteFunc(s.remembered, func(t *thread) bool {
		if t.recent.used && t.hasRecentAt(t.recent.number) {
			t.recent.used = false
			return false
		}
		t.forgetRecent()
		return true
	})
}

func (s *supervisor) forgetRecent() {
	for _, t := range s.remembered {
		t.forgetRecent()
	}
	s.remembered = s.remembered[:0]
}

func (t *thread) forgetRecent() {
	unix.Close(t.recent.ours)
	t.recent = recent{}
}
