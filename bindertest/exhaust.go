package bindertest

import (
	"cmp"
	"fmt"
	"math/bits"
	"sync"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/ipc"
)

// largestBuffer is the most that the driver will map.
const largestBuffer = 4 << 20

// ExhaustBuffer fills the process's receive buffer, as a leak or a backlog
// would. Until restore is called, calls to the process and replies to its own
// fail with [ipc.ErrFailed] and [binder.ENOSPC].
//
// The filling is ordinary traffic from a short-lived process called "ballast",
// so that a recording of it replays.
func (p *Process) ExhaustBuffer() (restore func()) {
	w := p.world
	w.t.Helper()
	ballast := w.ProcessWith("ballast", ProcessConfig{Device: p.config.Device})
	defer ballast.Kill()
	name := fmt.Sprint("bindertest.ballast.", ballast.PID())
	w.must(ballast.ServiceManager().AddWith(name, ballast.NewRawObject("", func(call *ipc.Call) error {
		call.Reply.WriteRaw(make([]byte, call.Code))
		return nil
	}), ipc.AddOptions{AllowIsolated: true}))
	source, err := p.ServiceManager().Check(name)
	w.must(err)
	defer source.Release()
	w.must(p.Flush())

	var frees []byte
	// Each size is asked for until it no longer fits. The driver's smallest is 8.
	capacity := min(cmp.Or(p.config.BufferSize, 1<<20), largestBuffer)
	for size := uint32(1) << (bits.Len(uint(capacity)) - 1); size >= 8; {
		buffer, err := p.exchange(binder.Command{Op: binder.BCTransaction, Handle: source.(*ipc.Proxy).Handle(), Code: size})
		if w.must(err); buffer == 0 {
			size /= 2
			continue
		}
		frees = binder.Protocol8.AppendCommand(frees, &binder.Command{Op: binder.BCFreeBuffer, Pointer: buffer})
	}
	p.stopped.Store(true)
	return sync.OnceFunc(func() {
		p.stopped.Store(false)
		// A process that has been killed has no buffer to restore.
		if thread, err := p.device.NewThread(); err == nil {
			defer thread.Close()
			_, _, _ = thread.WriteRead(frees, nil)
		}
	})
}

// exchange makes a call behind package ipc's back, which would free the reply.
// It returns the reply's buffer, or 0 if there was no room for it.
func (p *Process) exchange(call binder.Command) (binder.Address, error) {
	thread, err := p.device.NewThread()
	if err != nil {
		return 0, err
	}
	defer thread.Close()
	write, read := binder.Protocol8.AppendCommand(nil, &call), make([]byte, 256)
	for ; ; write = nil {
		_, filled, err := thread.WriteRead(write, read)
		if err != nil {
			return 0, err
		}
		for _, c := range binder.Protocol8.Commands(read[:filled]) {
			if c.Op == binder.BRReply || c.Op == binder.BRFailedReply || c.Op == binder.BRDeadReply {
				return c.Data, nil
			}
		}
	}
}
