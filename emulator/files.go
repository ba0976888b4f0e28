package emulator

import (
	"os"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// openFile is a real descriptor of our own, shared by the emulated descriptors
// and transactions that refer to it.
type openFile struct {
	file *os.File
	refs int
}

func (f *openFile) Release() {
	if f.refs--; f.refs == 0 {
		f.file.Close()
	}
}

// fileTable is a process's descriptors as the driver uses them.
type fileTable struct {
	process *Process
	// files[0] is descriptor firstFD.
	files []*openFile
}

// The standard streams are taken, and the limit is Android's.
const (
	firstFD  = 3
	maxFiles = 32768 - firstFD
)

func (t *fileTable) find(fd binder.FD) *openFile {
	if fd < firstFD || int(fd-firstFD) >= len(t.files) {
		return nil
	}
	return t.files[fd-firstFD]
}

func (t *fileTable) count() (n int) {
	for _, f := range t.files {
		if f != nil {
			n++
		}
	}
	return n
}

func (t *fileTable) Get(fd binder.FD) driver.File {
	f := t.find(fd)
	if f == nil {
		return nil
	}
	f.refs++
	return f
}

func (t *fileTable) Install(files []driver.File) ([]binder.FD, bool) {
	if t.count()+len(files) > maxFiles {
		return nil, false
	}
	fds := make([]binder.FD, len(files))
	for i, f := range files {
		free := slices.Index(t.files, nil)
		if free < 0 {
			free, t.files = len(t.files), append(t.files, nil)
		}
		t.files[free], fds[i] = f.(*openFile), binder.FD(firstFD+free)
	}
	return fds, true
}

func (t *fileTable) Close(fd binder.FD) {
	if f := t.find(fd); f != nil {
		t.files[fd-firstFD] = nil
		f.Release()
	}
}

func (t *fileTable) closeAll() {
	for i := range t.files {
		t.Close(binder.FD(firstFD + i))
	}
}

// userFiles is the same table as the process uses it.
type userFiles struct{ table *fileTable }

func (u userFiles) Install(f *os.File) (binder.FD, error) {
	own, err := duplicate(f)
	if err != nil {
		return 0, err
	}
	p := u.table.process
	p.kernel.mu.Lock()
	defer p.kernel.unlock()
	errno := binder.EBADF
	if !p.dead {
		if fds, ok := u.table.Install([]driver.File{&openFile{file: own, refs: 1}}); ok {
			return fds[0], nil
		}
		errno = binder.EMFILE
	}
	own.Close()
	return 0, errno
}

func (u userFiles) Open(fd binder.FD) (*os.File, error) {
	k := u.table.process.kernel
	k.mu.Lock()
	defer k.unlock()
	f := u.table.find(fd)
	if f == nil {
		return nil, binder.EBADF
	}
	return duplicate(f.file)
}

func (u userFiles) Close(fd binder.FD) error {
	k := u.table.process.kernel
	k.mu.Lock()
	defer k.unlock()
	if u.table.find(fd) == nil {
		return binder.EBADF
	}
	u.table.Close(fd)
	return nil
}

// duplicate returns another descriptor for the same open file. It avoids
// File.Fd, which would put the file into blocking mode.
func duplicate(f *os.File) (*os.File, error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return nil, err
	}
	var own uintptr
	if controlErr := conn.Control(func(fd uintptr) { own, err = duplicateDescriptor(fd) }); controlErr != nil {
		return nil, controlErr
	}
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	return os.NewFile(own, f.Name()), nil
}
