package ipc

import (
	"errors"
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
)

// The failures that do not come from the callee, which gives a [parcel.Status]
// or a [parcel.Exception]. Test for any of them with [errors.Is].
var (
	// ErrDead means that the binder's process has gone.
	ErrDead = errors.New("binder: the target process is dead")
	// ErrFrozen means that it is frozen, and so takes only oneway calls.
	ErrFrozen = errors.New("binder: the target process is frozen")
	// ErrFailed means that the driver refused the call or its reply. Where the
	// driver says why, the error also matches that [binder.Errno].
	ErrFailed = errors.New("binder: the driver refused the transaction")
	// ErrClosed means that the calling process has been closed or killed.
	ErrClosed = errors.New("binder: the process is closed")
	// ErrReleased means that a proxy was used after its last Release.
	ErrReleased = errors.New("binder: the proxy has been released")
	// ErrNotFound means that the servicemanager has no such service for the caller.
	ErrNotFound = errors.New("binder: no such service")

	errForeign = errors.New("binder: the binder belongs to another Process: pass it in a call instead")
)

// driverError gives the meaning of an ioctl's failure.
func driverError(request binder.Request, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, binder.EBADF):
		return ErrClosed
	}
	return fmt.Errorf("binder: %v: %w", request, err)
}

var failureCauses = map[binder.Errno]string{
	binder.ENOSPC: "no room in the receiver's buffer",
	binder.EPERM:  "the receiver takes no file descriptors, or a security module objected",
	binder.EBADF:  "a file descriptor is not open",
}

// refusal asks the driver why it gave BR_FAILED_REPLY. Before Linux 6.0 it
// cannot say.
func (t *thread) refusal() error {
	var extended [12]byte
	if t.device.Ioctl(binder.IoctlGetExtendedError, extended[:]) != nil {
		return ErrFailed
	}
	errno := binder.Errno(-int32(le.Uint32(extended[8:])))
	if errno == 0 {
		return ErrFailed
	}
	if cause, ok := failureCauses[errno]; ok {
		return fmt.Errorf("%w: %s (%w)", ErrFailed, cause, errno)
	}
	return fmt.Errorf("%w (%w)", ErrFailed, errno)
}
