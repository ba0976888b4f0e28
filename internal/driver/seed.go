package driver

import (
	"fmt"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

// Seeder rebuilds state from the kernel's state file, one process at a time.
// That file lacks much: flags of nodes, cookies of death requests, the size of
// thread pools, and what is in buffers and queues.
type Seeder struct {
	nodes map[binder.NodeID]*Node
	refs  []seededRef
}

type seededRef struct {
	holder       *Process
	handle       binder.Handle
	node         binder.NodeID
	strong, weak int
	dead         bool
}

// Read takes in the part of the file about p, and reports whether it shows
// any buffer, queued work or call in progress. Only with placeBuffers does it
// believe in the buffers.
func (s *Seeder) Read(p *Process, text string, placeBuffers bool) (busy bool) {
	if s.nodes == nil {
		s.nodes = map[binder.NodeID]*Node{}
	}
	for line := range strings.Lines(text) {
		switch word, _, _ := strings.Cut(strings.TrimSpace(line), " "); {
		case word == "proc" || word == "context" || word == "":
		case word == "thread":
			p.seedThread(line)
		case word == "node" && !strings.Contains(line, "node work"):
			s.readNode(p, line)
		case word == "ref":
			s.readRef(p, line)
		case word == "buffer" && placeBuffers:
			p.seedBuffer(line)
			fallthrough
		default:
			busy = true
		}
	}
	return busy
}

func (p *Process) seedThread(line string) {
	var tid binder.TID
	var looper looperState
	if _, err := fmt.Sscanf(line, " thread %d: l %x", &tid, &looper); err == nil {
		p.AssumeThread(tid).looper = looper &^ looperWaiting
	}
}

// after returns what follows a key in a line. Android's kernels add keys.
func after(line, key string) string {
	_, rest, _ := strings.Cut(line, " "+key+" ")
	return rest
}

func count(line, key string) (n int) {
	_, _ = fmt.Sscanf(after(line, key), "%d", &n) // a missing count is 0
	return n
}

func (s *Seeder) readNode(p *Process, line string) {
	var id binder.NodeID
	var o binder.Object
	if _, err := fmt.Sscanf(line, " node %d: u%x c%x", &id, &o.Pointer, &o.Cookie); err != nil {
		return
	}
	o.Flags = binder.ObjectAcceptsFDs
	n := p.nodeFor(o)
	n.edit()
	n.ID, n.belief.flagless = id, true
	n.toldStrong, n.toldWeak = count(line, "hs") != 0, count(line, "hw") != 0
	// Whatever has the local counts will not be seen to let go of them.
	n.assumeHeld(count(line, "ls") > 0, count(line, "lw") > 0)
	s.nodes[id] = n
}

func (s *Seeder) readRef(p *Process, line string) {
	r := seededRef{
		holder: p, handle: binder.Handle(count(line, "desc")), node: binder.NodeID(count(line, "node")),
		strong: count(line, "s"), weak: count(line, "w"), dead: strings.Contains(line, "dead node"),
	}
	if r.node != 0 && r.strong >= 0 && r.weak >= 0 && r.strong+r.weak > 0 {
		s.refs = append(s.refs, r)
	}
}

func (p *Process) seedBuffer(line string) {
	var id, data, offsets, extra uint64
	var at binder.Address
	if _, err := fmt.Sscanf(line, " buffer %d: %x size %d:%d:%d", &id, &at, &data, &offsets, &extra); err != nil {
		return
	}
	// 6.12 prints an offset. 6.1 prints an address, which may be hashed and then fits nowhere.
	if at != 0 && uint64(at) < p.space.size || strings.Contains(line, ": 0 size") {
		at += p.space.base
	}
	p.AssumeBuffer(at, roomFor(&Buffer{DataSize: data, OffsetsSize: offsets, ExtraSize: extra}, p.d.word))
}

// Link makes the refs that have been read. One whose node no process showed
// gets a nameless node of stranger's, and is a guess.
func (s *Seeder) Link(stranger func(*Context) *Process) {
	for _, seed := range s.refs {
		p, n := seed.holder, s.nodes[seed.node]
		switch {
		case n == nil && seed.dead:
			n = &Node{ID: seed.node, d: p.d, epoch: p.d.epoch}
			p.d.deadNodes.push(p.d, n)
		case n == nil:
			n = stranger(p.Context).AssumeNamelessNode()
		}
		s.nodes[seed.node] = n
		if n.owner == p || n.owner != nil && n.owner.Context != p.Context || p.findRef(seed.handle, false) != nil {
			continue
		}
		r := p.bind(seed.handle, n)
		if seed.strong > 0 {
			r.hold(true)
		}
		r.strong, r.weak = seed.strong, seed.weak
		if seed.handle == 0 && n.owner != nil && !n.Nameless() {
			n.AssumeManager()
		}
	}
	s.refs = nil
}
