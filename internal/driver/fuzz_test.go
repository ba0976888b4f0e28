package driver

import (
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

// world plays a tape of bytes on a driver. The tape chooses who acts, what they
// send, raw bytes included, and how their critical sections interleave.
type world struct {
	t    testing.TB
	d    *Driver
	x    *Context
	tape []byte
	worldState
}

// worldState is what has to go back and forth with the driver's snapshots.
type worldState struct {
	opens    [3]*Process
	calls    [3][3]*Call
	deferred [3]*Deferred
	lastPID  binder.PID
	files    int
}

func newWorld(t testing.TB, tape []byte) *world {
	w := &world{t: t, tape: tape}
	w.d = New([]Profile{Linux612, Linux61, Linux612, Protocol7}[w.below(4)])
	w.x = w.d.NewContext(1, "binder")
	return w
}

func (w *world) below(n int) int {
	if len(w.tape) == 0 {
		return 0
	}
	b := w.tape[0]
	w.tape = w.tape[1:]
	return int(b) % n
}

func (w *world) raw(n int) []byte {
	b := make([]byte, n)
	w.tape = w.tape[copy(b, w.tape):]
	return b
}

// value is usually small, and now and then anything.
func (w *world) value(n int) uint64 {
	if w.below(64) == 63 {
		return le.Uint64(w.raw(8))
	}
	return uint64(w.below(n))
}

// memory is flat and starts at 0. Writes are checked and dropped.
type memory []byte

func (m memory) Readable(at binder.Address, size uint64) bool {
	return uint64(at) <= uint64(len(m)) && size <= uint64(len(m))-uint64(at)
}

func (m memory) Read(at binder.Address, into []byte) bool {
	return m.Readable(at, uint64(len(into))) && copy(into, m[at:]) > 0
}

func (m memory) Write(at binder.Address, data []byte) bool { return m.Readable(at, uint64(len(data))) }

// worldFiles refuses some descriptors, and some numbers of files.
type worldFiles struct{ count *int }

func (f worldFiles) Release()        { *f.count-- }
func (f worldFiles) Close(binder.FD) {}

func (f worldFiles) Get(fd binder.FD) File {
	if fd%4 == 2 {
		return nil
	}
	*f.count++
	return f
}

func (f worldFiles) Install(files []File) ([]binder.FD, bool) {
	if len(files) > 1 && len(files)%2 == 0 {
		return nil, false
	}
	*f.count -= len(files)
	return make([]binder.FD, len(files)), true
}

func (w *world) act() {
	i, j := w.below(3), w.below(3)
	p, c := w.opens[i], w.calls[i][j]
	switch n := w.below(200); {
	case w.deferred[i] != nil:
		if w.deferred[i].Step() == Done {
			w.deferred[i] = nil
		}
	case p == nil || p.dead:
		w.lastPID += 10
		p = w.x.Open(1, w.lastPID, nil)
		w.opens[i], w.calls[i] = p, [3]*Call{}
		_ = p.Map(Mapping{Mapping: binder.Mapping{Size: 4096}, PID: p.PID, Store: [][]byte{nil, make([]byte, 4096)}[w.below(2)]})
		arg := w.d.protocol.AppendObject(nil, binder.Object{Type: binder.TypeBinder, Flags: binder.ObjectAcceptsFDs})
		p.Begin(Caller{TID: 1}, w.d.protocol.WireRequest(binder.IoctlSetContextMgrExt), arg).Run()
	case n == 0:
		w.deferred[i] = p.BeginRelease()
	case n == 1:
		w.deferred[i] = p.BeginFlush()
	case n == 2 && w.below(4) == 0:
		p.Unmap()
	case n == 3:
		p.Poll(binder.TID(j))
	case c == nil || c.Status() == Done || n == 4:
		w.begin(i, j)
	case c.Status() == Blocked && n < 40:
		c.Interrupt()
	case c.Status() == Blocked:
		c.Expire()
	default:
		for steps := 1 + w.below(12); steps > 0 && c.Step() == Running; steps-- {
			w.check()
		}
	}
	w.check()
}

func (w *world) check() {
	if err := w.d.Check(); err != nil {
		w.t.Fatalf("%v\n%s", err, w.d.Dump())
	}
}

func (w *world) begin(i, j int) {
	p, protocol := w.opens[i], w.d.protocol
	m := make(memory, 256)
	request, arg := binder.IoctlWriteRead, []byte(nil)
	switch n := w.below(16); n {
	case 0:
		request = binder.Requests()[w.below(len(binder.Requests()))]
		arg = w.raw(w.below(50))
	case 1:
		request = binder.IoctlFreeze
		arg = le.AppendUint32(le.AppendUint32(le.AppendUint32(nil, uint32(w.lastPID)-10*uint32(w.below(3))), uint32(w.below(3)/2)), uint32(w.below(2)))
	default:
		var stream []byte
		for range w.below(4) {
			stream = w.appendCommand(stream, &m, p)
		}
		io := binder.WriteRead{WriteBuffer: binder.Address(len(m)), WriteSize: uint64(len(stream)), ReadSize: 256 * w.value(2)}
		m, arg = append(m, stream...), protocol.AppendWriteRead(nil, io)
	}
	caller := Caller{PID: p.PID, TID: binder.TID(j), Memory: m, Files: worldFiles{&w.files}, NonBlocking: w.below(3) == 0}
	if c := w.calls[i][j]; c != nil && c.Status() == Done {
		p.BeginIn(c, &caller, protocol.WireRequest(request), arg)
	} else {
		w.calls[i][j] = p.Begin(caller, protocol.WireRequest(request), arg)
	}
}

func (w *world) appendCommand(stream []byte, m *memory, p *Process) []byte {
	c := binder.Command{Handle: binder.Handle(w.value(3)), Pointer: binder.Address(w.value(3))}
	switch n := w.below(16); {
	case n == 0:
		return append(stream, w.raw(w.below(80))...)
	case n < 7:
		c.Op = binder.Ops()[w.below(22)]
	case n < 10:
		c.Op = binder.BCFreeBuffer
		if buffers := p.Buffers(); len(buffers) > 0 {
			c.Pointer = buffers[w.below(len(buffers))].Address()
		}
	default:
		c.Op = []binder.Op{binder.BCTransactionSG, binder.BCTransactionSG, binder.BCReplySG}[w.below(3)]
		c.Flags = []binder.Flags{0x10, 0x10, 0x11, 0x71}[w.below(4)]
		w.addParcel(&c, m)
	}
	return w.d.protocol.AppendCommand(stream, &c)
}

func (w *world) addParcel(c *binder.Command, m *memory) {
	data, offsets := make([]byte, 4), []byte(nil)
	for range w.below(4) {
		offsets = w.d.protocol.AppendWord(offsets, uint64(len(data))+w.value(1))
		data = w.d.protocol.AppendObject(data, binder.Object{
			Type: binder.ObjectTypes()[w.below(7)], Flags: binder.ObjectFlags([]int{0x100, 0x101, 0x1100}[w.below(3)]),
			Pointer: binder.Address(w.value(3)), Handle: binder.Handle(w.value(3)), FD: binder.FD(w.below(8)),
			Length: w.value(3) * (1 + 7*w.value(2)), Parent: w.value(2), ParentOffset: 4 * w.value(3),
		})
	}
	c.Data, c.DataSize, c.BuffersSize = binder.Address(len(*m)), uint64(len(data))+w.value(1), 64+w.value(1)
	c.Offsets, c.OffsetsSize = c.Data+binder.Address(len(data)), uint64(len(offsets))+w.value(1)
	*m = append(append(*m, data...), offsets...)
}

// closeAll releases every process, after which nothing may be left.
func (w *world) closeAll() {
	for i, p := range w.opens {
		if w.deferred[i] != nil {
			w.deferred[i].Run()
		}
		if p != nil && !p.dead {
			p.BeginRelease().Run()
		}
	}
	if !w.d.Empty() || w.files != 0 {
		w.t.Fatalf("%d files are left, and:\n%s", w.files, w.d.Dump())
	}
}

func randomTape(seed uint64, size int) []byte {
	tape := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(tape)
	return tape
}

// FuzzDriver looks for a panic, a broken invariant or a leak.
func FuzzDriver(f *testing.F) {
	for seed := range uint64(200) {
		f.Add(randomTape(seed, 500+50*int(seed)))
	}
	f.Fuzz(func(t *testing.T, tape []byte) {
		w := newWorld(t, tape)
		for len(w.tape) > 0 {
			w.act()
		}
		w.closeAll()
	})
}

// A change that skips an edit method shows as a state that does not come back.
func TestRestoreBringsEverythingBack(t *testing.T) {
	type mark struct {
		snapshot *Snapshot
		state    worldState
		sum      uint64
	}
	for seed := range uint64(40) {
		w, random := newWorld(t, randomTape(seed, 8000)), rand.New(rand.NewPCG(seed, 1))
		var marks []mark
		for len(w.tape) > 0 {
			marks = append(marks, mark{w.d.Snapshot(), w.worldState, w.fingerprint()})
			for range 1 + random.IntN(3) {
				w.act()
			}
			if random.IntN(3) > 0 {
				continue
			}
			// Go anywhere and check, and then carry on from nearby.
			for _, back := range []int{random.IntN(len(marks)), random.IntN(min(len(marks), 2))} {
				m := marks[len(marks)-1-back]
				w.d.Restore(m.snapshot)
				if w.worldState = m.state; w.fingerprint() != m.sum {
					t.Fatalf("seed %d: snapshot %d of %d came back changed", seed, len(marks)-back, len(marks))
				}
			}
		}
		w.closeAll()
	}
}

func (w *world) fingerprint() uint64 { return Fingerprint(w.d, w.worldState) }

// Fingerprint hashes every field that can be reached, but for history's own.
func Fingerprint(roots ...any) uint64 {
	h, seen := fnv.New64(), map[uintptr]int{}
	for _, root := range roots {
		walk(h, reflect.ValueOf(root), seen)
	}
	return h.Sum64()
}

func walk(h io.Writer, v reflect.Value, seen map[uintptr]int) {
	put := func(n uint64) { _, _ = h.Write(le.AppendUint64(make([]byte, 0, 8), n)) }
	switch v.Kind() {
	case reflect.Pointer:
		// A queue has the address of its first field, and may be its owner's first.
		key := v.Pointer() + v.Type().Elem().Size()<<48
		number, known := seen[key]
		if put(uint64(number)); !known && !v.IsNil() {
			seen[key] = len(seen) + 1
			walk(h, v.Elem(), seen)
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if name := fieldName(v.Type(), i); name != "epoch" && name != "history" && name != "store" && name != "Memory" && name != "Files" && name != "file" {
				walk(h, v.Field(i), seen)
			}
		}
	case reflect.Slice, reflect.Array:
		put(uint64(v.Len()))
		if v.Type().Elem().Kind() == reflect.Uint8 && (v.Kind() == reflect.Slice || v.CanAddr()) {
			_, _ = h.Write(v.Bytes())
			return
		}
		for i := range v.Len() {
			walk(h, v.Index(i), seen)
		}
	case reflect.Bool:
		put(uint64(bit(v.Bool())))
	default:
		if v.CanInt() {
			put(uint64(v.Int()))
		} else if v.CanUint() {
			put(v.Uint())
		}
	}
}

var fieldNames = map[reflect.Type][]string{}

// fieldName is reflect's, which is too slow to call for every value.
func fieldName(t reflect.Type, i int) string {
	if fieldNames[t] == nil {
		for field := range t.Fields() {
			fieldNames[t] = append(fieldNames[t], field.Name)
		}
	}
	return fieldNames[t][i]
}

func ExampleCall_Step() {
	d := New(Linux612)
	p := d.NewContext(1, "binder").Open(1, 100, nil)
	arg := binder.Protocol8.AppendWriteRead(nil, binder.WriteRead{ReadSize: 256})
	for range 2 {
		c := p.Begin(Caller{PID: 100, TID: 100, Memory: make(memory, 256)}, uint32(binder.IoctlWriteRead), arg)
		for ; c.Status() == Running; c.Step() {
			fmt.Print(c.Next(), ", ")
		}
		fmt.Println("blocked:", c.Status() == Blocked)
	}
	// Output:
	// enter, read, wait, dequeue, spawn, pass on, finish, blocked: false
	// enter, read, wait, blocked: true
}
