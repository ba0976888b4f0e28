package ipc

import (
	"os"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Binder is something that can be called and passed in parcels: an [*Object] of
// this process or a [*Proxy] for another's. Two binders of one process are equal
// if they stand for the same object.
type Binder interface {
	// Call calls an AIDL method. It returns the reply at its result, or the
	// method's [*parcel.Exception].
	Call(code uint32, request *Parcel) (*Parcel, error)
	// Transact makes a call that follows no convention, and returns the whole
	// reply, or nil with [binder.FlagOneway]. The request may be nil, and may be
	// sent again afterwards, though not by two goroutines at once if it holds
	// binders or files.
	Transact(code uint32, request *Parcel, flags binder.Flags) (*Parcel, error)
	// LinkToDeath has a thread of the pool call died once the binder's process
	// has gone. It fails with [ErrDead] if that is already known. The link ends
	// with unlink, or with the proxy's last Release.
	LinkToDeath(died func()) (unlink func(), err error)
	// Retain adds a reference, which needs a Release of its own.
	Retain()
	// Release gives up a reference. An Object needs neither.
	Release()
	// Stability says which partitions may use the binder.
	Stability() parcel.Stability

	owner() *Process
}

// callMethod is [Binder.Call] in terms of [Binder.Transact].
func callMethod(reply *Parcel, err error) (*Parcel, error) {
	if err != nil {
		return nil, err
	}
	if err := reply.ReadException(); err != nil {
		reply.Discard()
		return nil, err
	}
	return reply, nil
}

// Ping checks that b's process is alive and serving.
func Ping(b Binder) error {
	_, err := b.Transact(android.CodePing, nil, 0)
	return err
}

// Descriptor asks b which interface it implements.
func Descriptor(b Binder) (string, error) {
	reply, err := b.Transact(android.CodeInterface, nil, 0)
	if err != nil {
		return "", err
	}
	return reply.ReadString(), reply.Err()
}

// Dump asks b to describe its state to out, as dumpsys does.
func Dump(b Binder, out *os.File, args ...string) error {
	request := b.owner().NewParcel()
	request.WriteFile(out)
	request.WriteStrings(args)
	_, err := b.Transact(android.CodeDump, request, 0)
	return err
}

// lazyFreeLimit is the largest reply whose buffer may wait for the next call to
// be freed.
const lazyFreeLimit = 4096

// transact makes a call through the driver.
func (p *Process) transact(handle binder.Handle, code uint32, request *Parcel, flags binder.Flags) (*Parcel, error) {
	if request == nil {
		request = &Parcel{process: p}
	}
	if err := request.sendable(p); err != nil {
		return nil, err
	}
	t, err := p.enter()
	if err != nil {
		return nil, err
	}
	defer t.leave()
	flags |= binder.FlagAcceptFDs
	c := binder.Command{Op: binder.BCTransaction, Handle: handle, Code: code, Flags: flags}
	var reply *Parcel
	if err = t.send(&c, request); err == nil && c.Op == binder.BRReply {
		reply, err = t.takeReply(&c)
	}
	if p.config.OnCall != nil {
		exchange := Exchange{Handle: handle, Code: code, Flags: flags, Request: request.Data(), Err: err}
		if reply != nil {
			exchange.Reply = reply.Data()
		}
		t.run(func() { p.config.OnCall(exchange) })
	}
	if err != nil {
		return nil, err
	}
	return reply, nil
}

// takeReply copies a reply out of the receive buffer and frees that. Most replies
// are small, and then their users need free nothing.
func (t *thread) takeReply(c *binder.Command) (*Parcel, error) {
	p := t.process
	data, offsets := p.delivered(c)
	reply := p.NewParcel()
	reply.Reset(p.config.Format, append(reply.Data(), data...), append([]byte(nil), offsets...))
	err := reply.adopt(t)
	t.queueFree(c.Data)
	if len(offsets) > 0 || len(data) > lazyFreeLimit || c.Flags&binder.FlagClearBuffer != 0 {
		if flushErr := t.flush(); err == nil {
			err = flushErr
		}
	}
	if err == nil && c.Flags&binder.FlagStatusCode != 0 {
		if status := parcel.Status(reply.ReadInt32()); status != 0 {
			err = status
		}
	}
	if err != nil {
		reply.Discard()
	}
	return reply, err
}
