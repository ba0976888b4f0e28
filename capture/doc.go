// Package capture records the Binder traffic of the running Linux kernel.
//
// [Start] attaches eBPF probes, takes a snapshot of what the driver already
// holds, and returns a [Capture], which is a [binder.Source]. The stream is
// complete or says where it is not: events that did not fit in the ring become
// a [binder.KindLoss], and a payload that is not whole carries the reason.
//
// [Diagnose] explains why a kernel cannot be traced. Both need root, and fail
// on other systems than Linux.
package capture
