package emulator

import (
	"bytes"
	"errors"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bindertrace/bindertrace/binder"
)

// peer is a process with one thread that speaks the raw protocol.
type peer struct {
	t *testing.T
	*Process
	binder.Thread
	device   binder.Device
	protocol binder.Protocol
	base     binder.Address
	memory   []byte
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newPair returns a kernel's context manager and a client.
func newPair(t *testing.T, config Config, flags binder.ObjectFlags) (k *Kernel, server, client *peer) {
	k, err := New(config)
	check(t, err)
	t.Cleanup(func() { check(t, k.Close()) })
	start := func(name string, uid binder.UID) *peer {
		p := &peer{t: t, Process: k.NewProcess(name, uid), protocol: k.protocol}
		p.device, err = p.Open("/dev/binder")
		check(t, err)
		p.base, p.memory, err = p.device.Map(8192)
		check(t, err)
		p.Thread, err = p.device.NewThread()
		check(t, err)
		return p
	}
	server, client = start("server", 1000), start("client", 10001)
	check(t, server.Ioctl(binder.IoctlSetContextMgrExt, k.protocol.AppendObject(nil, binder.Object{Type: binder.TypeBinder, Pointer: 0x10, Flags: flags})))
	check(t, client.Ioctl(binder.IoctlVersion, make([]byte, 4)))
	return k, server, client
}

func (p *peer) send(op binder.Op, flags binder.Flags, data []byte, objects ...binder.Object) {
	p.t.Helper()
	var offsets []byte
	for _, o := range objects {
		offsets, data = p.protocol.AppendWord(offsets, uint64(len(data))), p.protocol.AppendObject(data, o)
	}
	c := binder.Command{Op: op, Flags: flags, Data: p.Lend(data), DataSize: uint64(len(data)), Offsets: p.Lend(offsets), OffsetsSize: uint64(len(offsets))}
	_, _, err := p.WriteRead(p.protocol.AppendCommand(nil, &c), nil)
	check(p.t, err)
	p.Reclaim()
}

// last reads, and returns the last command.
func (p *peer) last() (last binder.Command, err error) {
	read := make([]byte, 256)
	_, filled, err := p.WriteRead(nil, read)
	for _, last = range p.protocol.Commands(read[:filled]) {
	}
	return last, err
}

func (p *peer) expect(op binder.Op) binder.Command {
	p.t.Helper()
	c, err := p.last()
	if err != nil || c.Op != op {
		p.t.Fatalf("got %v, %v; want %v", c, err, op)
	}
	return c
}

func (p *peer) data(c binder.Command) []byte { return p.memory[c.Data-p.base:][:c.DataSize] }

// inBackground runs something that blocks, and returns once it has.
func inBackground(k *Kernel, p *peer, do func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- do() }()
	for blocked := false; !blocked; runtime.Gosched() {
		k.mu.Lock()
		d := p.device.(*device)
		blocked = p.Thread.(*thread).waiting || d.pollable != nil
		k.mu.Unlock()
	}
	return result
}

func (p *peer) reads(op binder.Op) func() error {
	return func() error {
		c, err := p.last()
		if err == nil && c.Op != op {
			return errors.New("read " + c.String())
		}
		return err
	}
}

func TestCallInEachProfile(t *testing.T) {
	for profile, want := range map[Profile]struct{ version, offsets int }{Linux61: {8, 40}, Linux612: {8, 40}, Protocol7: {7, 28}} {
		_, server, client := newPair(t, Config{Profile: profile}, 0)
		version := make([]byte, 4)
		check(t, client.Ioctl(binder.IoctlVersion, version))
		client.send(binder.BCTransaction, 0, []byte("twelve bytes"), binder.Object{Type: binder.TypeBinder, Pointer: 0x20})
		call := server.expect(binder.BRTransaction)
		handle, _ := server.protocol.ParseObject(server.data(call)[12:])
		if int(version[0]) != want.version || int(call.Offsets-call.Data) != want.offsets || handle.Handle != 1 ||
			call.SenderPID != client.PID() || call.SenderUID != 10001 || !bytes.HasPrefix(server.data(call), []byte("twelve bytes")) {
			t.Errorf("%s: version %d, %v with offsets at %#x and %+v", profile, version[0], call, call.Offsets, handle)
		}
		server.send(binder.BCReply, 0, []byte("ok"))
		if reply := client.data(client.expect(binder.BRReply)); string(reply) != "ok" {
			t.Errorf("%s: the reply is %q", profile, reply)
		}
	}
	if _, err := New(Config{Profile: "5.4"}); err == nil || !strings.Contains(err.Error(), "6.12") {
		t.Errorf("an unknown profile gave %v", err)
	}
}

func TestProtocol7RefusesTheWiderCommands(t *testing.T) {
	_, _, client := newPair(t, Config{Profile: Protocol7}, 0)
	if written, _, err := client.WriteRead(binder.Protocol8.AppendCommand(nil, &binder.Command{Op: binder.BCTransaction}), nil); written != 0 || !errors.Is(err, binder.EINVAL) {
		t.Errorf("wrote %d, %v", written, err)
	}
}

func TestKillWakesBothSides(t *testing.T) {
	k, server, client := newPair(t, Config{}, 0)
	client.send(binder.BCTransaction, 0, nil)
	server.expect(binder.BRTransaction)
	waiting, serving := inBackground(k, client, client.reads(binder.BRDeadReply)), inBackground(k, server, server.reads(0))
	server.Kill()
	check(t, <-waiting)
	_, openErr := server.Open("binder")
	_, threadErr := server.device.NewThread()
	if err := <-serving; !errors.Is(err, binder.EBADF) || !errors.Is(threadErr, binder.EBADF) || !errors.Is(openErr, binder.ESRCH) {
		t.Errorf("the dead process got %v, %v and %v", err, threadErr, openErr)
	}
	if state := k.State(); strings.Contains(state, "proc 100") || !strings.Contains(state, "proc 101") {
		t.Error(state)
	}
}

func TestFreezeStopsThreads(t *testing.T) {
	k, server, client := newPair(t, Config{}, 0)
	client.send(binder.BCTransaction, 0, nil)
	if err := server.Freeze(time.Millisecond); !errors.Is(err, binder.EAGAIN) {
		t.Errorf("freezing a busy process gave %v", err)
	}
	frozen := make(chan error)
	server.expect(binder.BRTransaction)
	go func() { frozen <- server.Freeze(time.Hour) }()
	server.send(binder.BCReply, 0, nil)
	check(t, <-frozen)
	client.expect(binder.BRReply)
	client.send(binder.BCTransaction, 0, nil)
	client.expect(binder.BRFrozenReply)
	check(t, server.Thaw())
	server.expect(binder.BRTransactionComplete)

	serving := inBackground(k, server, server.reads(binder.BRTransaction))
	check(t, server.Freeze(0))
	client.send(binder.BCTransaction, binder.FlagOneway, nil)
	client.expect(binder.BRTransactionPendingFrozen)
	if state := k.State(); !strings.Contains(state, "pending transaction") {
		t.Errorf("a frozen thread has read:\n%s", state)
	}
	check(t, server.Thaw())
	check(t, <-serving)
}

func TestPoll(t *testing.T) {
	k, server, client := newPair(t, Config{}, 0)
	cancelled := make(chan struct{})
	close(cancelled)
	poll := func() error {
		if ready, err := server.Poll(nil); !ready {
			return errors.Join(err, errors.New("not ready"))
		}
		return nil
	}
	polling := inBackground(k, server, poll)
	client.send(binder.BCTransaction, binder.FlagOneway, nil)
	check(t, <-polling)
	server.expect(binder.BRTransaction)
	if ready, err := server.Poll(cancelled); ready || err != nil {
		t.Errorf("an idle thread polled %t, %v", ready, err)
	}
	polling = inBackground(k, server, poll)
	if check(t, server.device.Close()); !errors.Is(<-polling, binder.EBADF) {
		t.Error("a close did not end the poll")
	}
}

func TestFilesLiveAsLongAsSomebodyHasThem(t *testing.T) {
	_, server, client := newPair(t, Config{}, binder.ObjectAcceptsFDs)
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	fd, err := client.device.Files().Install(w)
	check(t, errors.Join(err, w.Close()))
	for range 2 {
		client.send(binder.BCTransaction, binder.FlagOneway, nil, binder.Object{Type: binder.TypeFD, FD: fd})
	}
	check(t, client.device.Files().Close(fd))
	if err := client.device.Files().Close(fd); !errors.Is(err, binder.EBADF) {
		t.Errorf("a second close gave %v", err)
	}

	object, _ := server.protocol.ParseObject(server.data(server.expect(binder.BRTransaction)))
	got, err := server.device.Files().Open(object.FD)
	check(t, err)
	_, err = got.WriteString("hello")
	check(t, errors.Join(err, got.Close()))
	if usage := server.Usage(); usage != (Usage{Nodes: 1, Buffers: 2, Files: 1}) {
		t.Errorf("the server holds %+v", usage)
	}
	// One copy is in its table and one is still queued.
	server.Kill()
	if text, err := io.ReadAll(r); string(text) != "hello" || err != nil {
		t.Errorf("read %q, %v", text, err)
	}
}

func TestStrayAddressesFault(t *testing.T) {
	_, _, client := newPair(t, Config{}, 0)
	returned := client.Lend(make([]byte, 8))
	client.Reclaim()
	for _, address := range []binder.Address{0, returned, 1<<64 - 4} {
		_, _, err := client.WriteRead(client.protocol.AppendCommand(nil, &binder.Command{Op: binder.BCTransaction, Data: address, DataSize: 8}), nil)
		check(t, err)
		client.expect(binder.BRFailedReply)
	}
	if err := client.Ioctl(binder.IoctlGetExtendedError, nil); !errors.Is(err, binder.EFAULT) {
		t.Errorf("a short argument gave %v", err)
	}
}

type events struct {
	all []*binder.Event
	err error
}

func (s *events) WriteEvent(e *binder.Event) error {
	s.all = append(s.all, e.Clone())
	return s.err
}

func TestRecording(t *testing.T) {
	sink := new(events)
	k, server, client := newPair(t, Config{Record: sink, Clock: func() time.Time { return time.Unix(1, 0) }}, binder.ObjectSecurityContext)
	client.SetSecurityContext("u:r:app:s0")
	client.send(binder.BCTransaction, 0, []byte("data"), binder.Object{Type: binder.TypeBinder, Pointer: 0x20})
	server.expect(binder.BRTransactionSecCtx)
	check(t, k.Close())

	var kinds []string
	for _, e := range sink.all {
		kinds = append(kinds, e.Kind.String())
	}
	const want = "info process device open mmap process open mmap enter exit enter exit enter send exit enter exit unmap flush release unmap flush release end"
	if got := strings.Join(kinds, " "); got != want {
		t.Fatalf("got %s", got)
	}
	sent, delivered := sink.all[13].Transaction, sink.all[16].Transaction
	if !sink.all[0].Info.Emulated || sink.all[0].Time != 1e9 || sink.all[5].Process.Name != "client" {
		t.Errorf("the stream begins %+v", sink.all[0])
	}
	if sent.ID == 0 || sent.ID != delivered.ID || sent.PeerPID != server.PID() || delivered.PeerPID != client.PID() ||
		!bytes.HasPrefix(sent.Data, []byte("data")) || string(delivered.SecurityContext) != "u:r:app:s0" {
		t.Errorf("sent %+v\ndelivered %+v", sent, delivered)
	}
	if handle, _ := binder.Protocol8.ParseObject(delivered.Objects); handle.Type != binder.TypeHandle || handle.Handle != 1 {
		t.Errorf("delivered %+v", handle)
	}
	if marks := sink.all[14].Marks; !slices.Equal(marks, []binder.Mark{{TID: 101, Point: binder.PointAllocated}, {TID: 101, Point: binder.PointWritten}}) {
		t.Errorf("the marks are %v", marks)
	}
}

func TestCloseReportsTheSinksError(t *testing.T) {
	sink := &events{err: io.ErrShortWrite}
	k, _ := New(Config{Record: sink})
	k.NewProcess("a", 0)
	if err := k.Close(); !errors.Is(err, io.ErrShortWrite) || len(sink.all) != 1 {
		t.Errorf("got %v after %d events", err, len(sink.all))
	}
}
