package capture

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bindertrace/bindertrace/binder"
)

// readState returns the driver's state file, which lists the opens of every
// device, whichever filesystem it is read through.
func readState() ([]byte, error) {
	for _, mount := range mountPoints("binder") {
		if text, err := os.ReadFile(mount + "/binder_logs/state"); err == nil {
			return text, nil
		}
	}
	if text, err := readKernelFile("debugfs", "binder/state"); err == nil {
		return text, nil
	}
	return readPrivately("binder", "binder_logs/state", "stats", "global")
}

// readKernelFile reads a file of debugfs or tracefs, mounted or not.
func readKernelFile(filesystem, name string) ([]byte, error) {
	for _, mount := range mountPoints(filesystem) {
		if text, err := os.ReadFile(path.Join(mount, name)); err == nil {
			return text, nil
		}
	}
	return readPrivately(filesystem, name)
}

// readPrivately reads through a mount that is attached nowhere, and so is gone
// with its descriptor. The options are keys and values in turn.
func readPrivately(filesystem, name string, options ...string) ([]byte, error) {
	context, err := unix.Fsopen(filesystem, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("mounting %s: %w", filesystem, err)
	}
	defer unix.Close(context)
	for option := range slices.Chunk(options, 2) {
		err = errors.Join(err, unix.FsconfigSetString(context, option[0], option[1]))
	}
	if err := errors.Join(err, unix.FsconfigCreate(context)); err != nil {
		return nil, fmt.Errorf("mounting %s: %w", filesystem, err)
	}
	mount, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("mounting %s: %w", filesystem, err)
	}
	defer unix.Close(mount)
	fd, err := unix.Openat(mount, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%s in %s: %w", name, filesystem, err)
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	return io.ReadAll(file)
}

func mountPoints(filesystem string) (points []string) {
	for line := range strings.Lines(readText("/proc/self/mounts")) {
		if words := strings.Fields(line); len(words) > 2 && words[2] == filesystem {
			points = append(points, strings.ReplaceAll(words[1], `\040`, " "))
		}
	}
	return points
}

func timedState() (driverState, bool) {
	began := bootTime()
	text, err := readState()
	state := parseState(text)
	state.began, state.ended = began, bootTime()
	return state, err == nil
}

// takeSnapshot reports whether the driver's state file could be read.
func (h *system) takeSnapshot() (snap *snapshot, haveState bool) {
	snap = &snapshot{}
	if snap.state, haveState = timedState(); haveState {
		sections := map[binder.PID][]*stateSection{}
		var pids []binder.PID
		for i := range snap.state.opens {
			section := &snap.state.opens[i]
			if sections[section.pid] == nil {
				pids = append(pids, section.pid)
			}
			sections[section.pid] = append(sections[section.pid], section)
		}
		for _, pid := range pids {
			snap.opens = append(snap.opens, h.matchSections(pid, sections[pid])...)
		}
		return snap, true
	}
	for _, pid := range h.pids() {
		// A mapping is never inherited, so it tells an owner from its children.
		snap.opens = append(snap.opens, slices.DeleteFunc(h.opensOf(pid), func(o *priorOpen) bool { return o.mapping.Size == 0 })...)
	}
	snap.state.ended = bootTime()
	return snap, false
}

// matchSections gives each section of a process its descriptors. The file names
// none, so several opens of one device are taken to have ascending ones.
func (h *system) matchSections(pid binder.PID, sections []*stateSection) (opens []*priorOpen) {
	held := h.opensOf(pid)
	for _, section := range sections {
		o := &priorOpen{pid: pid, node: section.context}
		if i := slices.IndexFunc(held, func(o *priorOpen) bool { return h.deviceName(o.number, o.node) == section.context }); i >= 0 {
			o = held[i]
			held = slices.Delete(held, i, i+1)
		} else if pid == h.self {
			// checkHooksFire has closed it, and the driver has yet to let go.
			continue
		} else if o.number = h.miscNumber(section.context); o.number == 0 {
			continue
		}
		o.section = section
		opens = append(opens, o)
	}
	return opens
}

// opensOf finds the driver's files among a process's descriptors by their
// device numbers, whatever their paths and mount namespaces.
func (h *system) opensOf(pid binder.PID) (opens []*priorOpen) {
	for _, fd := range numberedEntries[binder.FD](h.proc(pid, "fd")) {
		link := h.proc(pid, "fd/"+strconv.Itoa(int(fd)))
		number, ok := h.binderDevice(link)
		if !ok {
			continue
		}
		if i := slices.IndexFunc(opens, func(o *priorOpen) bool { return o.number == number && sameFile(pid, o.fds[0], fd) }); i >= 0 {
			opens[i].fds = append(opens[i].fds, fd)
			continue
		}
		target, _ := os.Readlink(link)
		if node := nodeName(target); node != controlNode {
			opens = append(opens, &priorOpen{pid: pid, number: number, node: node, path: link, fds: []binder.FD{fd}})
		}
	}
	if len(opens) == 0 {
		return nil
	}
	mappings := map[string][]binder.Mapping{}
	for _, o := range opens {
		if _, listed := mappings[o.node]; !listed {
			mappings[o.node] = h.mappings(pid, o.node)
		}
		if left := mappings[o.node]; len(left) > 0 {
			o.mapping, mappings[o.node] = left[0], left[1:]
		}
	}
	h.findBlocked(pid, opens)
	return opens
}

// sameFile is false where the kernel lacks kcmp.
func sameFile(pid binder.PID, a, b binder.FD) bool {
	const kcmpFile = 0
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(pid), uintptr(pid), kcmpFile, uintptr(a), uintptr(b), 0)
	return errno == 0 && order == 0
}

// findBlocked reads the arguments of the threads that are inside an ioctl.
func (h *system) findBlocked(pid binder.PID, opens []*priorOpen) {
	memory, err := os.Open(h.proc(pid, "mem"))
	if err != nil {
		return
	}
	defer memory.Close()
	for _, tid := range numberedEntries[binder.TID](h.proc(pid, "task")) {
		task := h.proc(pid, "task/"+strconv.Itoa(int(tid)))
		var call int
		var fd, request, arg uint64
		_, err := fmt.Sscanf(readText(task+"/syscall"), "%d %v %v %v", &call, &fd, &request, &arg)
		if err != nil || call != unix.SYS_IOCTL && call != compatIoctl || binder.Request(request) != binder.IoctlWriteRead {
			continue
		}
		thread := blockedThread{tid: tid, uid: effectiveUID(readText(task + "/status")), request: binder.IoctlWriteRead}
		thread.arg = make([]byte, protocol.WriteReadSize())
		if _, err := memory.ReadAt(thread.arg, int64(arg<<8>>8)); err != nil {
			thread.arg = nil
		}
		if i := slices.IndexFunc(opens, func(o *priorOpen) bool { return slices.Contains(o.fds, binder.FD(fd)) }); i >= 0 {
			opens[i].blocked = append(opens[i].blocked, thread)
		}
	}
}
