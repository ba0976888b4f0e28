//go:build linux && (amd64 || arm64)

package supervisor

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// device is /dev/binder or one of its kin.
type device struct {
	name string
	node *node
	// context is nil until the device is first used.
	context *driver.Context
	// expectsManager says that its manager has been called, and hadManager that one was there.
	expectsManager, hadManager bool
}

func (s *supervisor) addDevice(name string) error {
	n, err := s.newNode()
	if err != nil {
		return fmt.Errorf("cannot make the device %s: %w", name, err)
	}
	// With the null line discipline a terminal refuses reads and writes, as the
	// driver does, and isatty is false.
	const nullDiscipline = 27
	_ = unix.IoctlSetPointerInt(n.reader, unix.TIOCSETD, nullDiscipline)
	_ = unix.Fchmod(n.reader, 0o666)
	s.devices = append(s.devices, &device{name: name, node: n})
	return nil
}

// expectManager warns if a device that is called still has no manager a little
// later, since libraries wait for one in silence.
func (s *supervisor) expectManager(d *device) {
	if d.hadManager = d.hadManager || d.context.Manager() != nil; d.hadManager || d.expectsManager {
		return
	}
	d.expectsManager = true
	s.after(3*time.Second, func() {
		flag := "--servicemanager 15"
		if strings.HasSuffix(d.name, "hwbinder") {
			flag = "--hwservicemanager"
		} else if d.name == "vndbinder" {
			flag += " --device vndbinder"
		}
		if !d.hadManager && d.context.Manager() == nil {
			fmt.Fprintf(s.log, "bindertrace: warning: a program has called the manager of /dev/%s, and there is none; %s starts ours\n", d.name, flag)
		}
	})
}

func (s *supervisor) findDevice(is func(*device) bool) *device {
	if i := slices.IndexFunc(s.devices, is); i >= 0 {
		return s.devices[i]
	}
	return nil
}

func (s *supervisor) deviceNamed(name string) *device {
	return s.findDevice(func(d *device) bool { return d.name == name })
}

// deviceFile is one open of a device.
type deviceFile struct {
	id     binder.OpenID
	device *device
	open   *driver.Process
	owner  *process
	// pollNode is the node that the file has had to itself since its first poll.
	pollNode *node
	buffer   *receiveBuffer
	// swapped says that a descriptor is the buffer's memfd, so that the absence of
	// the mark means nothing. kept is an open of pollNode that we hold meanwhile,
	// or -1.
	swapped bool
	kept    int

	// calls counts the ioctls in progress.
	calls            int
	closed, released bool
	// queued says that the file is among those that have changed.
	queued bool

	// pollers are the threads whose work makes pollNode readable: those that
	// have just polled, and for good those in epollers.
	pollers, epollers []*thread
	// readable says that pollNode is, and news that there is new work.
	readable, news bool
}

func errnoOf(err error) unix.Errno {
	errno, _ := errors.AsType[unix.Errno](err)
	return errno
}

// descriptor is what a number in a thread's table turned out to be.
type descriptor struct {
	file   *deviceFile
	number int
	// flags are those of F_GETFL.
	flags int
	inode inode
}

func (d descriptor) isMemfd() bool { return d.file.buffer != nil && d.inode == d.file.buffer.inode }

// identify returns a descriptor with no file for anything but a device.
func (s *supervisor) identify(t *thread, number int) descriptor {
	d := descriptor{number: number}
	ours, errno := t.borrow(number)
	if errno == 0 {
		defer unix.Close(ours)
		d.inode = inodeOf(ours)
	} else {
		// Before Linux 6.9 nothing can be borrowed once the main thread has left.
		ours, d.inode = -1, inodeAt(procPath(t.tid, "fd/"+strconv.Itoa(number)))
		t.memory.denied = errno == unix.EPERM
	}
	var id binder.OpenID
	if d.file = s.files[d.inode]; d.file != nil && ours >= 0 {
		d.flags = statusFlags(ours)
	} else if d.file != nil {
		d.flags, _ = descriptorInfo(t.tid, number)
	} else if device := s.findDevice(func(x *device) bool { return x.node.inode == d.inode }); device != nil {
		if d.flags, id = descriptorInfo(t.tid, number); id != 0 {
			d.file = s.opens[id]
		} else {
			d.file = s.adopt(t, device, d, ours)
		}
	}
	if d.file != nil {
		t.process.noteDevice(number)
	}
	return d
}

func statusFlags(fd int) int {
	flags, _, _ := syscall.RawSyscall6(unix.SYS_FCNTL, uintptr(fd), unix.F_GETFL, 0, 0, 0, 0)
	return int(flags)
}

// adopt tells the driver of an open that is being used for the first time. ours
// is a copy of the descriptor, or -1.
func (s *supervisor) adopt(t *thread, device *device, d descriptor, ours int) *deviceFile {
	// The program may have closed another open, and expect to take its place.
	s.reviewAll()
	s.runAll()
	id := s.lastOpen + 1
	if ours < 0 {
		if fresh, err := device.node.openMarked(id, d.flags); err != nil || s.swap(t, d, fresh) != 0 {
			return nil
		}
	} else if mark(ours, id) != nil {
		return nil
	}
	if device.context == nil {
		s.lastDevice++
		device.context = s.driver.NewContext(s.lastDevice, device.name)
	}
	f := &deviceFile{id: id, device: device, owner: s.opener(t.process, d.number, id), kept: -1}
	s.describe(f.owner)
	f.open = device.context.Open(id, f.owner.pid, f)
	s.lastOpen, s.opens[id], f.owner.opened = id, f, append(f.owner.opened, f)
	return f
}

// opener returns the process that made an open which p has: the oldest ancestor
// that it can have been inherited from.
func (s *supervisor) opener(p *process, number int, id binder.OpenID) *process {
	for {
		_, pid := procStat(procPath(p.pid, "stat"))
		if _, marked := descriptorInfo(binder.PID(pid), number); marked != id || pid == os.Getpid() {
			return p
		}
		parent := s.process(binder.PID(pid))
		if parent == nil {
			return p
		}
		p = parent
	}
}

// swap puts one of our files at a descriptor's number, and closes ours.
func (s *supervisor) swap(t *thread, d descriptor, ours int) unix.Errno {
	flags, _ := descriptorInfo(t.tid, d.number)
	_, errno := s.listener.install(t.id, ours, d.number, flags&unix.O_CLOEXEC != 0)
	unix.Close(ours)
	return errno
}

// restoreNode makes a descriptor an open of the node that its file has now,
// unless another thread's mmap may still need the memfd.
func (s *supervisor) restoreNode(t *thread, d descriptor) {
	f, n := d.file, d.file.pollNode
	if n == nil {
		n = f.device.node
	}
	if d.inode == n.inode || d.isMemfd() && slices.Contains(s.mapping, f) {
		return
	}
	ours := f.kept
	if d.isMemfd() && ours >= 0 {
		f.kept = -1
		_ = unix.SetNonblock(ours, d.flags&unix.O_NONBLOCK != 0)
	} else {
		ours, _ = n.openMarked(f.id, d.flags)
	}
	if ours >= 0 && s.swap(t, d, ours) == 0 && d.isMemfd() {
		f.swapped = false
	}
}

func (f *deviceFile) hasMark() bool {
	return f.device.node.hasMark(f.id) || f.pollNode != nil && f.pollNode.hasMark(f.id)
}

// noteClose follows the last close of some open of a node. The kernel reports
// that just before it drops the mark, so we go on looking for a while.
func (s *supervisor) noteClose() {
	const ticksToLook = 100
	s.reviewUntil = s.ticks + ticksToLook
	s.reviewAll()
}

func (s *supervisor) reviewAll() {
	for _, open := range s.driver.Processes() {
		s.review(open.Tag.(*deviceFile))
	}
}

// review works out what a close, an unmapping or an exit means for a file.
func (s *supervisor) review(f *deviceFile) {
	if f.released {
		return
	}
	if b := f.buffer; b != nil && b.unreferenced {
		s.dropBuffer(f)
	} else if b != nil && f.owner.exited {
		s.unmap(f)
	}
	if !f.closed && !f.swapped && !f.hasMark() {
		// The memfd can have been copied, as by a fork, before it was swapped out.
		if f.swapped = f.buffer != nil && descendantHas(f.buffer.inode); f.swapped {
			return
		}
		f.closed = true
		// A forked child has a copy of the mapping, which the driver would not give it.
		if b := f.buffer; b != nil {
			if _, mapped := b.find(f.owner); !mapped {
				s.dropBuffer(f)
			}
		}
		f.open.BeginFlush().Run()
	}
	if f.closed && f.buffer != nil && f.buffer.unmapped {
		s.dropBuffer(f)
	}
	s.touch(f)
}

func (s *supervisor) touch(f *deviceFile) {
	if !f.queued {
		f.queued, s.changed = true, append(s.changed, f)
	}
}

// update releases a file that nothing refers to, or brings its readiness up to date.
func (s *supervisor) update(f *deviceFile) {
	switch {
	case f.released:
	case f.closed && f.buffer == nil && f.calls == 0:
		f.released = true
		f.open.BeginRelease().Run()
		delete(s.opens, f.id)
		if f.pollNode != nil {
			delete(s.files, f.pollNode.inode)
			s.closeNode(f.pollNode)
		}
		if !f.owner.exited {
			f.owner.opened = slices.DeleteFunc(f.owner.opened, func(other *deviceFile) bool { return other == f })
		}
	default:
		f.showReadiness()
	}
}
