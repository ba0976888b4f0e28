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

// Perfetto reads a Perfetto trace.
type Perfetto struct {
	*Stream
	// Reopen, if set, reads the trace again from its start. A trace often has
	// its names at its end, so a long one is searched for them first.
	Reopen func() (io.ReadCloser, error)

	packets packets
	// searched gives the reader that has made that search, in which namesOnly is set.
	searched  chan *Perfetto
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

// Import returns the next few events, as [Stream.Next] does, or an error. After a
// reader's [ErrIdle] it may be called again.
func (p *Perfetto) Import() ([]Packed, error) {
	for p.err == nil {
		// The search starts early, to run beside the filling of the window.
		if p.Reopen != nil && (p.window.count > windowSize/32 || p.window.full()) {
			p.searchNames()
		}
		if p.searched != nil && p.window.full() {
			search := <-p.searched
			p.Tasks.Fill(search.Tasks)
			p.Info, p.offset, p.searched = search.Info, search.offset, nil
		}
		if events := p.Next(false); len(events) > 0 {
			return events, nil
		}
		if err := p.readPacket(); errors.Is(err, ErrIdle) {
			return nil, err
		} else if errors.Is(err, io.EOF) {
			p.err = cmp.Or(p.packets.damage, err)
		} else {
			p.err = err
		}
	}
	if events := p.Finish(false); len(events) > 0 {
		return events, nil
	}
	return nil, p.err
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
	searched := make(chan *Perfetto, 1)
	p.searched = searched
	go func() {
		search := NewPerfetto(in)
		for search.namesOnly = true; search.readPacket() == nil; {
		}
		in.Close()
		searched <- search
	}()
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
	for m := walk(tree); m.next(); {
		var name []byte
		var id, owner binder.PID
		uid := binder.UnknownUID
		for f := walk(m.data); f.next(); {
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
	for m := walk(list); m.next(); {
		if m.field == 1 {
			p.Tasks.AddPackage(string(p.flat.read(m.data).data[1]), binder.UID(p.flat.values[2]))
		}
	}
}

// readClocks takes the first snapshot that ties the trace's clock to the time of day.
func (p *Perfetto) readClocks(snapshot []byte) {
	const realTime, bootTime = 1, 6
	var clocks [bootTime + 1]binder.Time
	for m := walk(snapshot); m.next(); {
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
