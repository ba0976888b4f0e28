package capture

import (
	"bytes"
	"fmt"
	"iter"
	"strings"

	"github.com/cilium/ebpf/btf"
)

// layout mirrors struct layout in bpf/kernel_untyped.h.
type layout struct {
	taskStack, stackRegisters                                     uint32
	taskLeader, taskComm, taskCred, taskFiles, taskMM, taskSignal uint32
	credEUID, filesTable, mmArgStart, mmExecutable                uint32
	fileFlags, fileInode, fileDentry, inodeDevice, dentryName     uint32
	taskPID, pidNumbers, namespaceInode                           uint32
}

// landmarks are values that the measuring thread knows its kernel structs to hold.
type landmarks struct {
	task, registers uint64
	// pid and tid are those in the root namespace.
	pid, tid         uint32
	threadName, name string
	executable       string
	fsgid            uint32
	argStart, argEnd uint64
	limits           []byte
	// The descriptors are /dev/null, a copy of that, and /dev/zero.
	null, nullCopy, zero uint64
	setNonblocking       func(fd uint64, on bool)
}

// surveyor finds members by looking for landmarks. With types it only checks
// the offsets that those give, which catches a file made for another kernel.
type surveyor struct {
	landmarks
	layout
	// peek returns up to size bytes of the kernel's memory.
	peek  func(address uint64, size int) []byte
	types *btf.Spec
}

// How far into each struct a member is looked for.
const (
	taskSpan   = 8192
	mmSpan     = 2048
	signalSpan = 2048
	fileSpan   = 320
	smallSpan  = 192
	pidSpan    = 512
)

func (s *surveyor) survey() error {
	for _, step := range []struct {
		what string
		find func() bool
	}{
		{"saved registers", s.findRegisters}, {"name", s.findName}, {"main thread", s.findLeader},
		{"credentials", s.findCredentials}, {"descriptor table", s.findFiles}, {"file flags", s.findFlags},
		{"device numbers", s.findInode}, {"file names", s.findDentry}, {"arguments", s.findMM},
		{"executable", s.findExecutable}, {"thread count", s.findSignal},
	} {
		if !step.find() {
			return fmt.Errorf("cannot find a task's %s", step.what)
		}
	}
	s.findNamespace()
	return nil
}

// offsets yields where a member, such as "file.f_path.dentry", might be.
func (s *surveyor) offsets(member string, span, step uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		if s.types != nil {
			if offset, ok := offsetInTypes(s.types, member); ok {
				yield(offset)
			}
			return
		}
		for offset := uint32(0); offset < span && yield(offset); {
			offset += step
		}
	}
}

// pointers yields each possible offset of a member that holds a kernel address.
func (s *surveyor) pointers(base uint64, member string, span uint32) iter.Seq2[uint32, uint64] {
	return func(yield func(uint32, uint64) bool) {
		memory := s.peek(base, int(span))
		for offset := range s.offsets(member, span, 8) {
			// The top byte may hold a tag.
			if word := wordAt(memory, offset); word>>60 == 0xf && word>>55&1 != 0 && !yield(offset, word) {
				return
			}
		}
	}
}

// find returns the possible offset of a member at which memory holds a value.
func (s *surveyor) find(memory []byte, member string, value []byte) (uint32, bool) {
	for offset := range s.offsets(member, uint32(len(memory)), 4) {
		if int(offset) < len(memory) && bytes.HasPrefix(memory[offset:], value) {
			return offset, true
		}
	}
	return 0, false
}

func wordAt(memory []byte, offset uint32) uint64 {
	if int(offset)+8 > len(memory) {
		return 0
	}
	return le.Uint64(memory[offset:])
}

func (s *surveyor) word(base uint64, offset uint32) uint64 {
	return wordAt(s.peek(base+uint64(offset), 8), 0)
}

func (s *surveyor) holdsString(address uint64, want string) bool {
	want = (want + "\x00")[:min(len(want)+1, 32)]
	return bytes.HasPrefix(s.peek(address, len(want)), []byte(want))
}

func (s *surveyor) findRegisters() bool {
	for offset, stack := range s.pointers(s.task, "task_struct.stack", taskSpan) {
		if depth := s.registers - stack; stack%4096 == 0 && depth > 4096 && depth < 128<<10 {
			s.taskStack, s.stackRegisters = offset, uint32(depth)
			return true
		}
	}
	return false
}

func (s *surveyor) findName() (ok bool) {
	s.taskComm, ok = s.find(s.peek(s.task, taskSpan), "task_struct.comm", []byte(s.threadName))
	return ok
}

func (s *surveyor) findLeader() bool {
	for offset, leader := range s.pointers(s.task, "task_struct.group_leader", taskSpan) {
		if s.word(leader, offset) == leader && s.holdsString(leader+uint64(s.taskComm), s.name) {
			s.taskLeader = offset
			return true
		}
	}
	return false
}

func (s *surveyor) findCredentials() bool {
	for offset, cred := range s.pointers(s.task, "task_struct.real_cred", taskSpan) {
		// The ids run euid, egid, fsuid, fsgid.
		if at, ok := s.find(s.peek(cred, 64), "cred.fsgid", le.AppendUint32(nil, s.fsgid)); ok && at >= 12 {
			s.taskCred, s.credEUID = offset, at-12
			return true
		}
	}
	return false
}

// fileIn reads a struct fdtable, which begins with its size and its array.
func (s *surveyor) fileIn(table, fd uint64) uint64 {
	if size := uint64(uint32(s.word(table, 0))); fd >= size || size%64 != 0 {
		return 0
	}
	return s.word(s.word(table, 8)+8*fd, 0)
}

func (s *surveyor) file(fd uint64) uint64 {
	return s.fileIn(s.word(s.word(s.task, s.taskFiles), s.filesTable), fd)
}

func (s *surveyor) findFiles() bool {
	for offset, files := range s.pointers(s.task, "task_struct.files", taskSpan) {
		for at, table := range s.pointers(files, "files_struct.fdt", 128) {
			null := s.fileIn(table, s.null)
			if null>>60 != 0xf || s.fileIn(table, s.nullCopy) != null {
				continue
			}
			if zero := s.fileIn(table, s.zero); zero>>60 == 0xf && zero != null {
				s.taskFiles, s.filesTable = offset, at
				return true
			}
		}
	}
	return false
}

func (s *surveyor) findFlags() bool {
	const nonblock = 0o4000
	before := bytes.Clone(s.peek(s.file(s.null), fileSpan))
	s.setNonblocking(s.null, true)
	after := s.peek(s.file(s.null), fileSpan)
	for offset := range s.offsets("file.f_flags", fileSpan, 4) {
		if uint32(wordAt(before, offset)^wordAt(after, offset)) == nonblock {
			s.fileFlags = offset
			return true
		}
	}
	return false
}

func (s *surveyor) findInode() bool {
	for offset, inode := range s.pointers(s.file(s.null), "file.f_inode", fileSpan) {
		at, ok := s.find(s.peek(inode, smallSpan), "inode.i_rdev", le.AppendUint32(nil, uint32(makeDeviceNumber(1, 3))))
		if ok && deviceNumber(s.word(s.word(s.file(s.zero), offset), at)) == makeDeviceNumber(1, 5) {
			s.fileInode, s.inodeDevice = offset, at
			return true
		}
	}
	return false
}

func (s *surveyor) isNamed(file uint64, name string) bool {
	return s.holdsString(s.word(s.word(file, s.fileDentry), s.dentryName), name)
}

func (s *surveyor) findDentry() bool {
	for offset, dentry := range s.pointers(s.file(s.null), "file.f_path.dentry", fileSpan) {
		for at, name := range s.pointers(dentry, "dentry.d_name.name", 64) {
			s.fileDentry, s.dentryName = offset, at
			if s.holdsString(name, "null") && s.isNamed(s.file(s.zero), "zero") {
				return true
			}
		}
	}
	return false
}

func (s *surveyor) findMM() bool {
	bounds := le.AppendUint64(le.AppendUint64(nil, s.argStart), s.argEnd)
	for offset, mm := range s.pointers(s.task, "task_struct.mm", taskSpan) {
		// active_mm follows, and is the same.
		if s.word(s.task, offset+8) != mm {
			continue
		}
		if at, ok := s.find(s.peek(mm, mmSpan), "mm_struct.arg_start", bounds); ok {
			s.taskMM, s.mmArgStart = offset, at
			return true
		}
	}
	return false
}

func (s *surveyor) findExecutable() bool {
	for offset, file := range s.pointers(s.word(s.task, s.taskMM), "mm_struct.exe_file", mmSpan) {
		if s.isNamed(file, s.executable) {
			s.mmExecutable = offset
			return true
		}
	}
	return false
}

// findSignal takes the first that fits, like the others. The span may reach into
// the next task, whose own struct may lie just before ours.
func (s *surveyor) findSignal() bool {
	for offset, signal := range s.pointers(s.task, "task_struct.signal", taskSpan) {
		// Lists point into the struct too, but not at its two counts.
		counts := s.word(signal, 0)
		if users, live := uint32(counts), uint32(counts>>32); live == 0 || live > users || users >= 1<<16 {
			continue
		}
		if _, ok := s.find(s.peek(signal, signalSpan), "signal_struct.rlim", s.limits); ok {
			s.taskSignal = offset
			return true
		}
	}
	return false
}

// The inode numbers of the first namespaces are constants of the kernel.
const rootPIDNamespace = 0xeffffffc

// findNamespace may fail, which leaves namespaces to /proc. A task's lists also
// point into its struct pid, and come later.
func (s *surveyor) findNamespace() {
	for offset, pid := range s.pointers(s.task, "task_struct.thread_pid", taskSpan) {
		memory := s.peek(pid, pidSpan)
		for at := range s.offsets("pid.numbers", pidSpan, 8) {
			if uint32(wordAt(memory, at)) != s.tid || uint32(s.word(s.word(s.word(s.task, s.taskLeader), offset), at)) != s.pid {
				continue
			}
			namespace := s.peek(wordAt(memory, at+8), pidSpan)
			if inode, ok := s.find(namespace, "pid_namespace.ns.inum", le.AppendUint32(nil, rootPIDNamespace)); ok {
				s.taskPID, s.pidNumbers, s.namespaceInode = offset, at, inode
				return
			}
		}
	}
}

func offsetInTypes(types *btf.Spec, member string) (offset uint32, ok bool) {
	names := strings.Split(member, ".")
	candidates, _ := types.AnyTypesByName(names[0])
	for _, t := range candidates {
		if offset, ok := offsetIn(t, names[1:]); ok {
			return offset, true
		}
	}
	return 0, false
}

func offsetIn(t btf.Type, path []string) (uint32, bool) {
	if len(path) == 0 {
		return 0, true
	}
	var members []btf.Member
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		members = t.Members
	case *btf.Union:
		members = t.Members
	}
	for _, m := range members {
		rest := path
		if m.Name == path[0] {
			rest = path[1:]
		} else if m.Name != "" {
			continue
		}
		if offset, ok := offsetIn(m.Type, rest); ok {
			return m.Offset.Bytes() + offset, true
		}
	}
	return 0, false
}
