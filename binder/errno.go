package binder

import "strconv"

// Errno is an error number with Linux's numbering, on every platform.
// Zero is success.
type Errno uint16

// The errors that the driver's file operations give, from
// include/uapi/asm-generic/errno-base.h and errno.h.
const (
	EPERM       Errno = 1
	ENOENT      Errno = 2
	ESRCH       Errno = 3
	EINTR       Errno = 4
	EBADF       Errno = 9
	EAGAIN      Errno = 11
	ENOMEM      Errno = 12
	EACCES      Errno = 13
	EFAULT      Errno = 14
	EBUSY       Errno = 16
	EINVAL      Errno = 22
	EMFILE      Errno = 24
	ENOSPC      Errno = 28
	EPROTO      Errno = 71
	EOPNOTSUPP  Errno = 95
	ERESTARTSYS Errno = 512
)

var errnoNames = map[Errno]string{
	0: "ok", EPERM: "EPERM", ENOENT: "ENOENT", ESRCH: "ESRCH", EINTR: "EINTR", EBADF: "EBADF",
	EAGAIN: "EAGAIN", ENOMEM: "ENOMEM", EACCES: "EACCES", EFAULT: "EFAULT", EBUSY: "EBUSY",
	EINVAL: "EINVAL", EMFILE: "EMFILE", ENOSPC: "ENOSPC", EPROTO: "EPROTO",
	EOPNOTSUPP: "EOPNOTSUPP", ERESTARTSYS: "ERESTARTSYS",
}

// Error returns the symbolic name, such as "EINVAL".
func (e Errno) Error() string {
	if name, ok := errnoNames[e]; ok {
		return name
	}
	return "errno " + strconv.Itoa(int(e))
}
