//go:build unix

package emulator

import "golang.org/x/sys/unix"

func duplicateDescriptor(fd uintptr) (uintptr, error) {
	own, err := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
	return uintptr(own), err
}
