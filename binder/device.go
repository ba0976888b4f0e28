package binder

import "os"

// Device is one open of a binder device, as a Go program uses it: the kernel's
// or the emulator's. It always speaks [Protocol8]. Errors from the driver are
// [Errno] values.
type Device interface {
	// Map maps the receive buffer. The driver's addresses for buffers are
	// offsets from base into memory, which must not be written.
	Map(size int) (base Address, memory []byte, err error)
	// NewThread makes the calling goroutine a thread of the process. On the
	// kernel that locks it to its OS thread until the Thread is closed.
	NewThread() (Thread, error)
	// Files is the process's descriptor table.
	Files() Files
	// Close interrupts blocked threads, whose ioctls then fail with [EBADF],
	// and releases the open.
	Close() error
}

// Thread is a thread's access to a [Device]. Only the goroutine that made it
// may use it.
type Thread interface {
	// WriteRead is BINDER_WRITE_READ; it blocks if read is not empty and there is
	// no work. Addresses in write and in its parcels must come from Lend.
	WriteRead(write, read []byte) (written, filled int, err error)
	// Lend returns an address at which the driver can read b, until Reclaim.
	Lend(b []byte) Address
	// Reclaim ends every loan.
	Reclaim()
	// Ioctl makes any other request. The driver reads and updates arg.
	Ioctl(request Request, arg []byte) error
	// Poll waits, as poll(2) does, until a read by this thread would find work.
	// It gives up and reports false once cancel is closed.
	Poll(cancel <-chan struct{}) (ready bool, err error)
	// Close gives up the thread. It does not send BINDER_THREAD_EXIT.
	Close()
}

// Files converts between a process's descriptor numbers and open files. An
// emulated process has a table of its own, though it shares ours with others.
type Files interface {
	// Install returns a new descriptor for f. The caller still owns f.
	Install(f *os.File) (FD, error)
	// Open returns a new file for the descriptor, which stays open.
	Open(fd FD) (*os.File, error)
	// Close closes a descriptor that was installed or received.
	Close(fd FD) error
}
