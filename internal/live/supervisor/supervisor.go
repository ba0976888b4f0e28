//go:build linux && (amd64 || arm64)

package supervisor

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
	"github.com/bindertrace/bindertrace/internal/driver/record"
)

// supervisor is the kernel, as far as the programs' binder devices go.
type supervisor struct {
	listener listener
	log      io.Writer
	features []string
	devices  []*device
	// namespace is nil where the devices' paths are emulated.
	namespace *namespace
	helpers   []runningHelper

	// mu guards the rest. Whoever has held it calls unlock, which lets what they
	// set going run its course.
	mu         sync.Mutex
	stopped    bool
	driver     *driver.Driver
	recorder   *record.Recorder
	output     Output
	faults     *injector
	lastDevice binder.DeviceID
	lastOpen   binder.OpenID

	processes map[binder.PID]*process
	threads   map[binder.TID]*thread
	// opens finds a device's file by its mark, and files by its memfd or its own node.
	opens map[binder.OpenID]*deviceFile
	files map[inode]*deviceFile
	// mapping holds the files whose mmap we have let through but not seen the end of.
	mapping []*deviceFile

	// Threads to step, files to bring up to date, and threads to answer.
	runnable []*thread
	changed  []*deviceFile
	finished []*thread
	// remembered are the threads that have a recent file.
	remembered []*thread
	// Until ticks reaches reviewUntil, each looks for closed files.
	ticks, reviewUntil int
	lastTick           time.Time
	alarm              *time.Timer

	// events is an epoll for inotify and for exits, with a handler for each descriptor.
	events   int
	handlers map[int32]func()
	// inotify tells of closes, and by the watches in unmaps that a mapping has gone.
	inotify int
	unmaps  map[int32]*deviceFile
	// placeholder stands in a process's table for a descriptor that we cannot close.
	placeholder int
	// warned says that the user has been told of a process that we cannot read.
	warned bool
}

func newSupervisor(profile driver.Profile, log io.Writer) (*supervisor, error) {
	profile.PageSize = uint64(os.Getpagesize())
	s := &supervisor{
		log: log, features: profile.Info().Features, driver: driver.New(profile), opens: map[binder.OpenID]*deviceFile{},
		processes: map[binder.PID]*process{}, threads: map[binder.TID]*thread{}, files: map[inode]*deviceFile{},
		handlers: map[int32]func(){}, unmaps: map[int32]*deviceFile{},
	}
	s.driver.Hooks.Runnable = func(c *driver.Call) { s.runnable = append(s.runnable, c.Tag.(*thread)) }
	s.driver.Hooks.Pollable = func(t *driver.Thread) {
		f := t.Process.Tag.(*deviceFile)
		f.news = true
		s.touch(f)
	}
	var errs [3]error
	s.events, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	s.placeholder, errs[1] = unix.MemfdCreate("closed by binder", unix.MFD_CLOEXEC)
	if s.inotify, errs[2] = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK); errs[2] != nil {
		errs[2] = fmt.Errorf("inotify: %w: raise fs.inotify.max_user_instances", errs[2])
	}
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	return s, s.listen(s.inotify, unix.EPOLLIN, s.readCloses)
}

// serve answers system calls for as long as the program lives.
func (s *supervisor) serve() {
	s.mu.Lock()
	s.alarm = s.after(tick, s.tickIfDue)
	s.unlock()
	var n notification
	for {
		switch errno := s.listener.receive(&n); errno {
		case 0:
			s.mu.Lock()
			s.handle(&n)
			s.unlock()
		case unix.EINTR, unix.ENOENT:
		default:
			fmt.Fprintf(s.log, "bindertrace: cannot receive system calls: %v\n", errno)
			unix.Close(int(s.listener))
			return
		}
	}
}

func (s *supervisor) handle(n *notification) {
	trap := findTrap(n)
	switch {
	case s.stopped:
		s.listener.pass(n.id)
		return
	case trap.takesPath():
		s.lookUp(n, trap)
		return
	}
	s.tickIfDue()
	s.catchUp()
	if trap.action == actionIoctl && len(s.mapping) == 0 {
		if t, d := s.recall(n); t != nil {
			s.ioctl(t, d, n)
			return
		}
	}
	t := s.thread(n)
	if t == nil {
		s.listener.pass(n.id)
		return
	}
	if len(s.mapping) > 0 {
		s.findMappings(t)
	}
	switch trap.action {
	case actionIoctl:
		if d := s.identify(t, int(int32(n.args[0]))); d.file != nil {
			s.restoreNode(t, d)
			s.remember(t, d)
			s.ioctl(t, d, n)
		} else {
			s.warnIfDenied(&t.memory)
			s.listener.pass(n.id) // dma-buf has the same letter.
		}
	case actionMmap:
		s.mmap(t, n)
	default:
		s.poll(t, n, trap.action)
	}
}

func (s *supervisor) warnIfDenied(m *memory) {
	if m.denied && !s.warned {
		s.warned = true
		fmt.Fprintf(s.log, "bindertrace: process %d gets no binder device, as we may not read its memory. "+
			"Is its program unreadable, or has it made itself undumpable?\n", m.tid)
	}
}

// catchUp comes before each system call, since a program that has waited for
// another's exit expects the driver to know of it.
func (s *supervisor) catchUp() {
	s.readEvents()
	s.runAll()
}

// runAll steps what can be stepped, and follows it through.
func (s *supervisor) runAll() {
	for len(s.runnable) > 0 || len(s.changed) > 0 {
		for i := 0; i < len(s.runnable); i++ {
			s.advance(s.runnable[i])
		}
		s.runnable = s.runnable[:0]
		for i := 0; i < len(s.changed); i++ {
			s.changed[i].queued = false
			s.update(s.changed[i])
		}
		s.changed = s.changed[:0]
	}
}

// unlock answers threads last, so that what they poll next is up to date. Those
// that a call woke go before its own thread, which often saves a switch of tasks.
func (s *supervisor) unlock() {
	s.runAll()
	for _, t := range slices.Backward(s.finished) {
		s.answerIoctl(t)
	}
	s.finished = s.finished[:0]
	s.mu.Unlock()
}

// after runs something later, under the lock.
func (s *supervisor) after(delay time.Duration, do func()) *time.Timer {
	return time.AfterFunc(delay, func() {
		s.mu.Lock()
		defer s.unlock()
		if !s.stopped {
			do()
		}
	})
}

func (s *supervisor) listen(fd int, events uint32, handler func()) error {
	s.handlers[int32(fd)] = handler
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(s.events, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

// forget closes a descriptor that was listened to. A child that is between fork
// and exec has a copy, so the close alone would not end the listening.
func (s *supervisor) forget(fd int) {
	_ = unix.EpollCtl(s.events, unix.EPOLL_CTL_DEL, fd, nil)
	delete(s.handlers, int32(fd))
	unix.Close(fd)
}

func (s *supervisor) readEvents() {
	// One at a time, since a handler may close the descriptor of a later one.
	var event unix.EpollEvent
	for {
		if n, _, _ := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(s.events), uintptr(unsafe.Pointer(&event)), 1, 0, 0, 0); n != 1 {
			return
		}
		s.forgetRecent()
		s.handlers[event.Fd]()
	}
}

// watch attends to exits and closes that no system call follows.
func (s *supervisor) watch() {
	for stopped := false; !stopped; {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.events), Events: unix.POLLIN}}, -1)
		s.mu.Lock()
		if stopped = s.stopped; !stopped {
			s.readEvents()
		}
		s.unlock()
	}
}

// tick is the shortest time for which a signal can go unnoticed.
const tick = 10 * time.Millisecond

// tickIfDue looks for what no event tells of. While system calls come they bring
// the ticks about, and put the alarm off: a second thread would only fight for the lock.
func (s *supervisor) tickIfDue() {
	if time.Since(s.lastTick) < tick {
		return
	}
	s.ticks, s.lastTick = s.ticks+1, time.Now()
	s.alarm.Reset(tick + tick/10)
	s.readEvents()
	s.reviewRecent()
	s.findSignals()
	if s.ticks < s.reviewUntil {
		s.reviewAll()
	}
	if s.output != nil {
		_ = s.output.Flush() // The next write or the close fails too.
	}
}

// stop takes note of the last exits, and reports what went wrong on the way.
func (s *supervisor) stop() error {
	s.mu.Lock()
	defer s.unlock()
	s.forgetRecent()
	s.catchUp()
	s.reviewAll()
	s.runAll()
	s.stopped = true
	// A descriptor can have been sent to a process that is not ours, or to itself.
	for _, p := range s.driver.Processes() {
		if f := p.Tag.(*deviceFile); f.hasMark() {
			f.released = true
			p.BeginRelease().Run()
		}
	}
	if !s.driver.Empty() {
		return errors.New("the driver has state left after every process has gone:\n" + s.driver.Dump())
	}
	if s.recorder != nil {
		return s.recorder.End()
	}
	return nil
}
