package driver

import (
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

// These test what no kernel in the lab can be made to do on demand. They rest on
// the driver's source.

type pair struct {
	*Driver
	server, client *Process
	files          int
}

func newPair(hooks Hooks) *pair {
	p := &pair{Driver: New(Linux612)}
	p.Hooks = hooks
	x := p.NewContext(1, "binder")
	p.server, p.client = x.Open(1, 10, nil), x.Open(2, 20, nil)
	_ = p.server.Map(Mapping{Mapping: binder.Mapping{Size: 4096}, PID: 10})
	arg := binder.Protocol8.AppendObject(nil, binder.Object{Type: binder.TypeBinder, Flags: binder.ObjectAcceptsFDs})
	p.server.Begin(Caller{TID: 10}, uint32(binder.IoctlSetContextMgrExt), arg).Run()
	return p
}

// call begins a call with a parcel of some size that holds one object.
func (p *pair) call(size uint64, o binder.Object) *Call {
	m := append(binder.Protocol8.AppendObject(nil, o), make([]byte, 8192)...)
	stream := binder.Protocol8.AppendCommand(nil, &binder.Command{Op: binder.BCTransaction, DataSize: size, Offsets: 100, OffsetsSize: 8})
	io := binder.WriteRead{WriteBuffer: binder.Address(len(m)), WriteSize: uint64(len(stream))}
	caller := Caller{PID: 20, TID: 20, Memory: memory(append(m, stream...)), Files: worldFiles{&p.files}}
	return p.client.Begin(caller, uint32(binder.IoctlWriteRead), binder.Protocol8.AppendWriteRead(nil, io))
}

func (p *pair) wait(tid binder.TID) *Call {
	p.server.Begin(Caller{TID: tid}, uint32(binder.IoctlVersion), make([]byte, 4)).Run()
	c := p.server.Begin(Caller{TID: tid, Memory: make(memory, 256)}, uint32(binder.IoctlWriteRead), binder.Protocol8.AppendWriteRead(nil, binder.WriteRead{ReadSize: 256}))
	c.Run()
	return c
}

func TestPolicyDenials(t *testing.T) {
	for denied, o := range map[Access]binder.ObjectType{AccessCall: binder.TypeBinder, AccessTransferBinder: binder.TypeBinder, AccessTransferFile: binder.TypeFD} {
		p := newPair(Hooks{Permit: func(_ *Call, access Access, _ *Process) bool { return access != denied }})
		c := p.call(24, binder.Object{Type: o})
		c.Run()
		if f, _ := c.Failure(); f.Cause != CauseDenied || f.Errno != binder.EPERM || p.files != 0 || len(p.server.Buffers())+len(p.client.Nodes()) != 0 {
			t.Errorf("denying %d gave %+v, and left %d files and:\n%s", denied, f, p.files, p.Dump())
		}
	}
	if p := newPair(Hooks{Permit: func(*Call, Access, *Process) bool { return false }}); p.server.Context.Manager() != nil {
		t.Error("a denied process became the manager")
	}
}

func TestChosenWaiterSeesTheChosenPID(t *testing.T) {
	p := newPair(Hooks{ChooseWaiter: func([]*Thread) int { return 0 }, VisiblePID: func(*Process, *Call) binder.PID { return 7 }})
	first, second := p.wait(11), p.wait(12)
	p.call(24, binder.Object{Type: binder.TypeBinder}).Run()
	if first.Run() != Done || second.Run() != Blocked {
		t.Fatal(p.Dump())
	}
	var got binder.Command
	if _, err := binder.Protocol8.ParseCommand(first.Stream()[4:], &got); err != nil || got.SenderPID != 7 {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestFailureGivesTheNumbers(t *testing.T) {
	p := newPair(Hooks{})
	c := p.call(5000, binder.Object{Type: binder.TypeBinder})
	c.Run()
	if f, _ := c.Failure(); !strings.HasSuffix(f.String(), "5008 bytes needed; of 4096, 4096 are free, 4096 in one piece, and 2048 for oneway calls") {
		t.Error(f)
	}
}

// The agent cannot stop a kernel half way through a send, so this is where a
// death is tried at every step of one.
func TestReceiverDiesAtEachStep(t *testing.T) {
	for steps := 0; ; steps++ {
		p := newPair(Hooks{})
		c := p.call(24, binder.Object{Type: binder.TypeBinder, Pointer: 1})
		for range steps {
			c.Step()
		}
		done := c.Status() == Done
		p.server.BeginRelease().Run()
		c.Run()
		queue := p.client.Thread(20).Queue()
		if err := p.Check(); err != nil || queue[len(queue)-1].Return != binder.BRDeadReply || p.client.Thread(20).Stack() != nil || len(p.client.Nodes()) != 0 {
			t.Errorf("after %d steps: %v\n%s", steps, err, p.Dump())
		}
		if done {
			return
		}
	}
}
