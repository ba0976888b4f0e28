package ipc

import (
	"bytes"
	"errors"
	"os"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Handler answers a call. Handlers run concurrently, one on each thread.
//
// A [parcel.Status] that it returns reaches the caller as it is, and so does a
// [*parcel.Exception] or [parcel.ExceptionCode]. Any other error becomes an
// IllegalStateException with its text. If it returns nil after a read of the
// request failed, the caller gets that failure.
type Handler func(*Call) error

// Call is a call being served. Neither it nor its parcels may be used once the
// handler has returned.
type Call struct {
	Code    uint32
	Flags   binder.Flags
	Request *Parcel
	Reply   *Parcel
	// PID and UID are the caller's, as the driver vouches. A oneway call has no PID.
	PID binder.PID
	UID binder.UID
	// SecurityContext is the caller's label, if the object asked for it.
	SecurityContext string
	// Local says that the process called its own object, so that no driver has
	// set the three fields above.
	Local bool

	object *Object
}

func (p *Process) newCall() *Call {
	call := &Call{Request: p.NewParcel(), Reply: p.NewParcel()}
	call.Reply.isReply = true
	return call
}

// serve answers a call that the driver has delivered.
func (t *thread) serve(c *binder.Command) error {
	p := t.process
	if t.serving == len(t.frames) {
		t.frames = append(t.frames, p.newCall())
	}
	call := t.frames[t.serving]
	t.serving++
	t.beginHandling()
	defer t.endFrame(call)
	call.Code, call.Flags, call.PID, call.UID = c.Code, c.Flags, c.SenderPID, c.SenderUID
	if c.SecurityContext != 0 {
		label, _, _ := bytes.Cut(p.memory[c.SecurityContext-p.base:], []byte{0})
		call.SecurityContext = string(label)
	}
	data, offsets := p.delivered(c)
	call.Request.Reset(p.config.Format, data, offsets)

	status := parcel.FailedTransaction
	if o := p.objects.find(c.Cookie); call.Request.adopt(t) == nil && o != nil {
		status = o.dispatch(call)
	}
	call.Request.Discard()
	// Freeing first leaves room for whatever the caller sends next.
	t.queueFree(c.Data)
	if c.Flags&binder.FlagOneway != 0 {
		return nil
	}
	return t.reply(call, status)
}

func (t *thread) reply(call *Call, status parcel.Status) error {
	c := binder.Command{Op: binder.BCReply, Flags: call.Flags & binder.FlagClearBuffer}
	if status != 0 {
		call.clearReply()
		call.Reply.WriteInt32(int32(status))
		c.Flags |= binder.FlagStatusCode
	}
	switch err := t.send(&c, call.Reply); {
	case err == nil || errors.Is(err, ErrDead) || errors.Is(err, ErrFailed) || errors.Is(err, ErrFrozen):
		// The driver has told the caller, if there still is one.
		return nil
	case c.Op == binder.BCReply && status == 0 && !errors.Is(err, ErrClosed):
		// An object of the reply could not be sent, and the caller still waits.
		return t.reply(call, parcel.FailedTransaction)
	default:
		return err
	}
}

func (t *thread) endFrame(call *Call) {
	call.clearReply()
	call.Request.Reset(parcel.Format{}, nil, nil)
	call.SecurityContext, call.object = "", nil
	t.serving--
	t.endHandling()
}

func (c *Call) clearReply() {
	c.Reply.Discard()
	c.Reply.Reset(c.Reply.process.config.Format, c.Reply.Data()[:0], c.Reply.Offsets()[:0])
}

// dispatch runs the handler, and leaves its outcome in the reply or returns it.
func (o *Object) dispatch(call *Call) parcel.Status {
	call.object = o
	var err error
	switch {
	case o.raw:
		err = o.handler(call)
	case call.Code == 0 || call.Code > android.CodeLastUser || o.handler == nil:
		err = call.ServeBuiltin()
	default:
		if err = call.Request.EnforceInterface(o.descriptor); err == nil {
			call.Reply.WriteException(nil)
			if err = o.handler(call); err == nil {
				err = call.Request.Err()
			}
		}
	}
	if err == nil {
		if err = call.Reply.Err(); err == nil {
			return 0
		}
	}
	return call.fail(err)
}

func (c *Call) fail(err error) parcel.Status {
	if status, ok := errors.AsType[parcel.Status](err); ok {
		return status
	}
	exception, ok := errors.AsType[*parcel.Exception](err)
	if !ok {
		exception = &parcel.Exception{Code: parcel.ExIllegalState, Message: err.Error()}
		if code, ok := errors.AsType[parcel.ExceptionCode](err); ok {
			exception.Code, exception.Message = code, strings.TrimSuffix(strings.TrimSuffix(err.Error(), code.Error()), ": ")
		}
	}
	c.clearReply()
	c.Reply.WriteException(exception)
	return 0
}

// ServeBuiltin answers the codes that every binder knows, such as those of
// [Ping], [Descriptor] and [Dump]. For any other it returns
// [parcel.UnknownTransaction].
func (c *Call) ServeBuiltin() error {
	modern := c.Reply.Format().Release >= parcel.Android11
	switch {
	case c.Code == android.CodePing && !modern:
		c.Reply.WriteInt32(0)
	case c.Code == android.CodePing, c.Code == android.CodeSysPropsChanged, c.Code == android.CodeShellCommand:
	case c.Code == android.CodeInterface:
		c.Reply.WriteString(c.object.descriptor)
	case c.Code == android.CodeDump:
		return c.dump()
	case c.Code == android.CodeExtension && modern:
		c.Reply.WriteBinder(nil)
	case c.Code == android.CodeDebugPID && modern:
		c.Reply.WriteInt32(int32(os.Getpid()))
	default:
		return parcel.UnknownTransaction
	}
	return nil
}

func (c *Call) dump() error {
	if c.object.OnDump == nil {
		return nil
	}
	out := c.Request.ReadFile()
	if out != nil {
		defer out.Close()
	}
	args := c.Request.ReadStrings()
	if err := c.Request.Err(); err != nil {
		return err
	}
	// A dump's reply has no place for an exception.
	if err := c.object.OnDump(out, args); err != nil {
		if status, ok := errors.AsType[parcel.Status](err); ok {
			return status
		}
		return parcel.UnknownError
	}
	return nil
}
