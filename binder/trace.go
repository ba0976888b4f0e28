package binder

// Trace is what one of the kernel's tracepoints, or a marker that a program
// wrote among them, says about a thread. Step says which other fields it has.
type Trace struct {
	Step Step
	// ID is the call or reply that the step is about.
	ID TransactionID
	// Node is the target of a call. PeerPID and PeerTID are the receiver of a
	// call or reply; a call that any thread may take has no PeerTID.
	Node    NodeID
	PeerPID PID
	PeerTID TID
	Code    uint32
	Flags   Flags
	// Op is the command of [StepReturn].
	Op Op
	// The sizes are those of [StepAllocate].
	DataSize, OffsetsSize, BuffersSize uint64
}

// Step sorts the events of a trace. The values are stored in files.
type Step uint8

// The steps, with the tracepoints that they come from.
const (
	// StepCall and StepReply are binder_transaction. The driver has found the
	// receiver by then, and may still fail the transaction.
	StepCall  Step = 1
	StepReply Step = 2
	// StepAllocate is binder_transaction_alloc_buf, which follows in the same thread.
	StepAllocate Step = 3
	// StepReceive is binder_transaction_received, for a call or a reply.
	StepReceive Step = 4
	// StepFree is binder_transaction_buffer_release.
	StepFree Step = 5
	// StepFail is binder_transaction_failed_buffer_release, in the sender.
	StepFail Step = 6
	// StepReturn is binder_return, for a command that says what became of a transaction.
	StepReturn Step = 7
	// StepBegin and StepEnd enclose a slice that names a method or a wait for a
	// monitor. The first has the slice's name as the event's Name.
	StepBegin Step = 8
	StepEnd   Step = 9
	// StepName gives the thread's name as the event's Name.
	StepName Step = 10
	// StepExit is the end of the thread.
	StepExit Step = 11
	// StepRun shows that the thread ran its own code, and so waits for no call.
	StepRun Step = 12
)

const traceSize = 1 + 7*4 + 3*8

// AppendTrace appends the encoding of t, which is the Data of a [KindTrace] event.
func AppendTrace(b []byte, t *Trace) []byte {
	if b = append(b, byte(t.Step)); t.Step >= StepBegin {
		return b
	}
	b = append(b, make([]byte, traceSize-1)...)
	d := (*[traceSize]byte)(b[len(b)-traceSize:])
	le.PutUint32(d[1:], uint32(t.ID))
	le.PutUint32(d[5:], uint32(t.Node))
	le.PutUint32(d[9:], uint32(t.PeerPID))
	le.PutUint32(d[13:], uint32(t.PeerTID))
	le.PutUint32(d[17:], t.Code)
	le.PutUint32(d[21:], uint32(t.Flags))
	le.PutUint32(d[25:], uint32(t.Op))
	le.PutUint64(d[29:], t.DataSize)
	le.PutUint64(d[37:], t.OffsetsSize)
	le.PutUint64(d[45:], t.BuffersSize)
	return b
}

// ParseTrace decodes the Data of a [KindTrace] event. Fields that data lacks are zero.
func ParseTrace(data []byte) Trace {
	b := new([traceSize]byte)
	if len(data) >= traceSize {
		b = (*[traceSize]byte)(data)
	} else {
		copy(b[:], data)
	}
	return Trace{
		Step: Step(b[0]), ID: TransactionID(le.Uint32(b[1:])), Node: NodeID(le.Uint32(b[5:])),
		PeerPID: PID(le.Uint32(b[9:])), PeerTID: TID(le.Uint32(b[13:])),
		Code: le.Uint32(b[17:]), Flags: Flags(le.Uint32(b[21:])), Op: Op(le.Uint32(b[25:])),
		DataSize: le.Uint64(b[29:]), OffsetsSize: le.Uint64(b[37:]), BuffersSize: le.Uint64(b[45:]),
	}
}
