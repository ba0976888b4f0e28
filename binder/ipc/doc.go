// Package ipc makes and serves Binder calls, as libbinder does, on a kernel's
// driver ([Open]) or on the emulator ([New]).
//
// A [Process] is one open of a device. It serves [Object] values and calls
// other processes' objects through [Proxy] values; both are a [Binder].
//
// # Threads
//
// A call blocks its goroutine, and cannot be cancelled: the driver has no way
// to. Calls that the callee makes back meanwhile run on that same goroutine and
// OS thread. Calls that arrive unprompted, death notices, and the news that an
// object is no longer used need a thread that waits for them: see
// [Process.StartThreadPool], [Process.Serve] and [Process.NewPoller].
//
// # Ownership
//
// Whoever reads a binder or a file from a [Parcel] owns it, and must release or
// close it. Writing one gives nothing away. As with an [os.File], the garbage
// collector releases a forgotten proxy, but at no time that can be relied on.
package ipc
