package driver

// Step is a kind of critical section.
type Step uint8

// The steps, roughly in the order in which they come.
const (
	// StepEnter finds the thread. It is the whole of most ioctls.
	StepEnter Step = iota
	// StepCommand fetches a BC_ command, and runs it unless it is a transaction
	// or BC_FREE_BUFFER. Fetching one of those changes nothing that is shared.
	StepCommand

	// StepResolve gives a transaction its id and its target.
	StepResolve
	// StepAllocate asks the receiver's allocator for a buffer.
	StepAllocate
	// StepTranslate copies up to one object and translates it.
	StepTranslate
	// StepCopy copies the rest. It changes nothing that is shared, unless it fails.
	StepCopy
	// StepDeliver queues the transaction and wakes a receiver.
	StepDeliver
	// StepSent unpins a call's target, or ends the call that a reply answered.
	StepSent
	// StepFail reports a failed transaction, after any buffer has been freed.
	StepFail

	// StepClaim takes a buffer from the process, for BC_FREE_BUFFER.
	StepClaim
	// StepNextOneway moves the node's next oneway call to the process's queue.
	StepNextOneway
	// StepReleaseTarget drops a buffer's hold on the node that was called.
	StepReleaseTarget
	// StepReleaseObject drops its hold on one object.
	StepReleaseObject
	// StepFree gives a buffer back to the allocator, whatever the reason.
	StepFree

	// StepUnpin drops a temporary hold that the previous step took on a node.
	StepUnpin
	// StepWritten is the end of the write buffer. It changes nothing that is shared.
	StepWritten

	// StepRead decides whether the thread may take the work of its process.
	StepRead
	// StepWait looks for work, and if there is none goes to sleep.
	StepWait
	// StepWake leaves the waiters, and goes back to sleep if the work has gone.
	StepWake
	// StepDequeue takes one piece of work, and reports it unless it is a transaction.
	StepDequeue
	// StepInstall gives the receiver a transaction's files, if it has any.
	StepInstall
	// StepReceive reports a transaction.
	StepReceive
	// StepSpawn decides whether to ask for another pool thread.
	StepSpawn
	// StepPassOn wakes another thread if the process still has work.
	StepPassOn

	// StepFreeze freezes or thaws one open.
	StepFreeze
	// StepFreezeCheck waits for its transactions to drain.
	StepFreezeCheck
	// StepThaw undoes a freeze that failed.
	StepThaw
	// StepFreezeNotify tells the watchers of one node.
	StepFreezeNotify

	// StepFinish is the last step of every ioctl.
	StepFinish

	// StepFlush makes every thread's read return.
	StepFlush
	// StepMarkDead is the first step of a release.
	StepMarkDead
	// StepDropThread, StepDropNode and StepDropRef each remove one.
	StepDropThread
	StepDropNode
	StepDropRef
	// StepDropWork fails what is left in the process's queue, and ends a release.
	StepDropWork

	// StepNone is due once there is nothing more to do.
	StepNone
)

var stepNames = [...]string{
	"enter", "command", "resolve", "allocate", "translate", "copy", "deliver", "sent", "fail",
	"claim", "next oneway", "release target", "release object", "free", "unpin", "written",
	"read", "wait", "wake", "dequeue", "install", "receive", "spawn", "pass on",
	"freeze", "freeze check", "thaw", "freeze notify", "finish",
	"flush", "mark dead", "drop thread", "drop node", "drop ref", "drop work", "none",
}

// This does not compile unless there is a name for each step.
var _ [StepNone + 1]string = stepNames

func (s Step) String() string { return stepNames[s] }

// Status says whether something can be stepped.
type Status uint8

// A blocked call becomes running through another's step, [Call.Interrupt] or
// [Call.Expire]. Stepping one that is blocked or done does nothing.
const (
	Running Status = iota
	Blocked
	Done
)
