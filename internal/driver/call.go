package driver

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// Caller is the thread that makes an ioctl.
type Caller struct {
	PID    binder.PID
	TID    binder.TID
	UID    binder.UID
	Memory Memory
	Files  Files
	// NonBlocking says that the file has O_NONBLOCK.
	NonBlocking bool
	// Tag is the front end's.
	Tag any
}

// Call is an ioctl in progress. All that it needs to go on is in its fields.
type Call struct {
	Caller
	// Request has its protocol 8 value, whichever protocol is spoken.
	Request binder.Request

	d       *Driver
	epoch   epoch
	process *Process // proc
	thread  *Thread  // thread

	next      Step
	blocked   bool
	signalled bool         // signal_pending(current)
	errno     binder.Errno // ret
	// pinned is a node to let go of before the next step.
	pinned *Node

	// arg[:argSize] is the ioctl's argument. argFault says that it is missing.
	arg      [48]byte
	argSize  int
	argFault bool
	io       binder.WriteRead // bwr

	// command is the BC_ command in hand, and commandAt its offset from the
	// first that this call ran, which was at writeStart.
	command               binder.Command
	commandAt, writeStart uint64
	send                  sending
	offsets               []byte
	scatter               scatter
	failure               Failure
	disposal              disposal
	read                  reading
	freeze                freezing
	// stream holds what has been written to the read buffer.
	stream  []byte
	scratch [80]byte
}

// Begin starts an ioctl, of which nothing runs until it is stepped. The request
// is as the process passed it. The driver copies arg, which is what the
// ioctl's argument points to; one that is too short is a bad pointer.
func (p *Process) Begin(caller Caller, request uint32, arg []byte) *Call {
	c := new(Call)
	p.BeginIn(c, &caller, request, arg)
	return c
}

// BeginIn is [Process.Begin] in the memory of a call that is new or done.
func (p *Process) BeginIn(c *Call, caller *Caller, request uint32, arg []byte) {
	d := p.d
	p.reset(c, caller)
	if c.Request = d.protocol.ParseRequest(request); d.protocol.WireRequest(c.Request) != request {
		c.Request = 0 // the other protocol's number
	}
	size := min(binder.Request(request).ArgSize(), len(c.arg))
	c.argSize = copy(c.arg[:size], arg)
	if c.argFault = c.argSize < size; c.Request == binder.IoctlWriteRead {
		c.io, _ = d.protocol.ParseWriteRead(c.arg[:c.argSize])
	}
	d.entered(c)
}

// BeginWriteRead is [Process.BeginIn] for a front end that has no bytes to parse.
func (p *Process) BeginWriteRead(c *Call, caller *Caller, io *binder.WriteRead) {
	p.reset(c, caller)
	c.Request, c.io, c.argFault = binder.IoctlWriteRead, *io, false
	p.d.entered(c)
}

func (d *Driver) entered(c *Call) {
	if d.Observer != nil {
		d.Observer.Entered(c)
	}
}

func (p *Process) reset(c *Call, caller *Caller) {
	d := p.d
	if c.d != nil {
		c.edit()
	}
	c.epoch = d.epoch // a new call has no past to save
	c.Caller, c.d, c.process, c.thread = *caller, d, p, nil
	c.next, c.signalled, c.errno, c.failure.Cause = StepEnter, false, 0, 0
	c.read, c.stream = reading{}, c.stream[:0]
}

// Clear makes a call that was left part way, in a past that has been taken
// back, fit to be begun again.
func (c *Call) Clear() {
	if c.d != nil {
		c.edit()
		*c = Call{}
	}
}

// Reuse makes a call that no snapshot knows of as good as new, but keeps its memory.
func (c *Call) Reuse() { *c = Call{stream: c.stream[:0], offsets: c.offsets[:0]} }

// Finished returns a call that is done and was never begun.
func Finished() *Call { return &Call{next: StepNone} }

func (c *Call) edit() {
	if c.epoch != c.d.epoch {
		c.save()
	}
}

func (c *Call) save() {
	save(c.d, c, &c.epoch)
	c.stream, c.offsets = slices.Clone(c.stream), slices.Clone(c.offsets)
	c.scatter.pieces, c.scatter.patches = slices.Clone(c.scatter.pieces), slices.Clone(c.scatter.patches)
}

// Next is the step that is due, or that a blocked call will take when it wakes.
func (c *Call) Next() Step {
	if c.pinned != nil {
		return StepUnpin
	}
	return c.next
}

// Status says whether the call can be stepped.
func (c *Call) Status() Status {
	switch {
	case c.blocked:
		return Blocked
	case c.next == StepNone:
		return Done
	}
	return Running
}

// Step runs one critical section.
func (c *Call) Step() Status { return c.steps(false) }

// Run steps until the call is blocked or done.
func (c *Call) Run() Status { return c.steps(true) }

func (c *Call) editOwn() {
	c.edit()
	c.process.edit()
	if c.thread != nil {
		c.thread.edit()
	}
}

// steps runs one step, or all that it can. The loop is here because a call for
// each step would be a tenth of the driver's time.
func (c *Call) steps(all bool) Status {
	c.editOwn()
	for more := true; more && !c.blocked && c.next != StepNone; more = all {
		switch c.Next() {
		case StepEnter:
			c.enter()
		case StepCommand:
			c.runCommand()
		case StepResolve:
			c.resolve()
		case StepAllocate:
			c.allocate()
		case StepTranslate:
			c.fail(c.translateNext())
		case StepCopy:
			c.fail(c.copyRest())
		case StepDeliver:
			c.deliver()
		case StepSent:
			c.sent()
		case StepFail:
			c.reportFailure()
		case StepClaim:
			c.claim()
		case StepNextOneway:
			c.nextOneway()
		case StepReleaseTarget:
			c.releaseTarget()
		case StepReleaseObject:
			c.releaseObject()
		case StepFree:
			c.free()
		case StepUnpin:
			c.pinned.unpin()
			c.pinned = nil
		case StepWritten:
			c.written()
		case StepRead:
			c.beginRead()
		case StepWait, StepWake:
			c.wait()
		case StepDequeue:
			c.dequeue()
		case StepInstall:
			c.install()
		case StepReceive:
			c.receive()
		case StepSpawn:
			c.spawn()
		case StepPassOn:
			c.passOn()
		case StepFreeze:
			c.setFrozen()
		case StepFreezeCheck:
			c.checkFrozen()
		case StepThaw:
			c.thaw()
		case StepFreezeNotify:
			c.notifyFrozen()
		case StepFinish:
			c.finish()
		}
	}
	return c.Status()
}

// Interrupt says that the thread has a signal pending. That matters only if
// the call is asleep or comes to sleep: then it fails, and takes no work.
func (c *Call) Interrupt() {
	c.edit()
	if !c.signalled && c.next != StepNone {
		c.d.passed(c.TID, binder.PointSignalled)
	}
	c.signalled = true
	c.wake()
}

func (c *Call) wake() {
	if !c.blocked {
		return
	}
	c.edit()
	c.blocked = false
	if runnable := c.d.Hooks.Runnable; runnable != nil {
		runnable(c)
	}
}

// abort ends a call that the front end has lost track of.
func (c *Call) abort() {
	c.edit()
	c.signalled, c.blocked = true, false
	c.Run()
}

// Errno is the result of a call that is done.
func (c *Call) Errno() binder.Errno { return c.errno }

// Arg is the ioctl's argument as the driver has left it so far.
func (c *Call) Arg() []byte {
	if c.Request == binder.IoctlWriteRead && !c.argFault {
		return c.d.protocol.AppendWriteRead(c.arg[:0], c.io)
	}
	return c.arg[:c.argSize]
}
