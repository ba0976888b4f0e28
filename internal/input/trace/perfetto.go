package trace

import (
	"cmp"
	"errors"
	"io"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/input/tasks"
)

// maxTime keeps sums of times from overflowing.
const maxTime = 1<<62 - 1

// Perfetto is a [binder.Source] over a Perfetto trace.
type Perfetto struct {
	*Stream
	// Reopen, if set, reads the trace again from its start. A trace often has
	// its names at its end, so a long one is searched for them first.
	Reopen func() (io.ReadCloser, error)

	packets packets
	// namesOnly is set in that search.
	namesOnly bool
	cpus      []cpuState
	// sequence is the writer of the last bundle, and dropped says that packets are missing since.
	sequence uint64
	dropped  bool
	flat     flat
	err      error
}

// NewPerfetto returns a reader of the trace in in.
func NewPerfetto(in io.Reader) *Perfetto {
	p := &Perfetto{Stream: NewStream(BackendPerfetto, new(tasks.Table)), packets: packets{in: in}}
	p.Info.Producer = "perfetto"
	return p
}

// ReadEvent implements [binder.Source]. Events have no ID. After a reader's
// [ErrIdle] it may be called again.
func (p *Perfetto) ReadEvent(e *binder.Event) error {
	for p.err == nil {
		if p.window.full() && p.Reopen != nil {
			p.searchNames()
		}
		if p.Next(e, false) {
			return nil
		}
		if err := p.readPacket(); errors.Is(err, ErrIdle) {
			return err
		} else if errors.Is(err, io.EOF) {
			p.err = cmp.Or(p.packets.damage, err)
		} else {
			p.err = err
		}
	}
	if p.Finish(e) {
		return nil
	}
	return p.err
}

// AwaitKernel reads up to the first of the kernel's events.
func (p *Perfetto) AwaitKernel() error {
	for len(p.cpus) == 0 {
		if err := p.readPacket(); err != nil {
			return err
		}
	}
	return nil
}

func (p *Perfetto) searchNames() {
	in, err := p.Reopen()
	if p.Reopen = nil; err != nil {
		return // Names then come as the trace gives them.
	}
	defer in.Close()
	search := NewPerfetto(in)
	for search.namesOnly = true; search.readPacket() == nil; {
	}
	p.Tasks.Fill(search.Tasks)
	p.Info, p.offset = search.Info, search.offset
}

func (p *Perfetto) readPacket() error {
	packet, err := p.packets.next()
	if err != nil {
		return err
	}
	var bundle []byte
	sequence, dropped, m := uint64(0), false, message{rest: packet}
	for m.next() {
		switch m.field {
		case packetFtrace:
			bundle = m.data
		case packetSequence:
			sequence = m.value
		case packetDropped:
			dropped = m.value != 0
		case packetProcesses:
			p.readProcesses(m.data)
		case packetPackages:
			p.readPackages(m.data)
		case packetClocks:
			p.readClocks(m.data)
		case packetSystem:
			p.readSystem(m.data)
		case packetDeflated, packetZstandard:
			p.packets.unpack(m.field, m.data)
		}
	}
	if m.bad {
		p.packets.damaged("a packet is malformed")
	}
	// A writer's first packet is marked as if others had been dropped before it.
	p.dropped = p.dropped || dropped && sequence == p.sequence && len(p.cpus) > 0
	if bundle != nil && !p.namesOnly {
		p.sequence = sequence
		p.readBundle(bundle)
	}
	return nil
}

// readProcesses takes a ProcessTree. A trace may repeat all threads every few seconds.
func (p *Perfetto) readProcesses(tree []byte) {
	const process, thread = 1, 2
	for m := (message{rest: tree}); m.next(); {
		var name []byte
		var id, owner binder.PID
		uid := binder.UnknownUID
		for f := (message{rest: m.data}); f.next(); {
			switch {
			case f.field == 1:
				id = binder.PID(f.value)
			// A process's first argument is its name.
			case m.field == process && f.field == 3 && name == nil, m.field == thread && f.field == 2:
				name = f.data
			case m.field == process && f.field == 5:
				uid = binder.UID(f.value)
			case m.field == thread && f.field == 3:
				owner = binder.PID(f.value)
			}
		}
		switch m.field {
		case process:
			p.Tasks.Describe(id, string(name), uid)
		case thread:
			p.Tasks.NameThread(binder.TID(id), name).Place(owner)
		}
	}
}

func (p *Perfetto) readPackages(list []byte) {
	for m := (message{rest: list}); m.next(); {
		if m.field == 1 {
			p.Tasks.AddPackage(string(p.flat.read(m.data).data[1]), binder.UID(p.flat.values[2]))
		}
	}
}

// readClocks takes the first snapshot that ties the trace's clock to the time of day.
func (p *Perfetto) readClocks(snapshot []byte) {
	const realTime, bootTime = 1, 6
	var clocks [bootTime + 1]binder.Time
	for m := (message{rest: snapshot}); m.next(); {
		if v := &p.flat.read(m.data).values; m.field == 1 && v[1] <= bootTime {
			clocks[v[1]] = binder.Time(v[2] & maxTime)
		}
	}
	if p.offset == 0 && !p.opened && clocks[bootTime] != 0 && clocks[realTime] > clocks[bootTime] {
		p.offset = clocks[realTime] - clocks[bootTime]
	}
}

func (p *Perfetto) readSystem(system []byte) {
	f, info := p.flat.read(system), &p.Info
	info.Fingerprint, info.SDK, info.PageSize = string(f.data[2]), int(f.values[5]), int(f.values[6])
	info.Kernel, info.Arch = string(f.read(f.data[1]).data[3]), string(f.data[4])
}
