package engine

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android/statefile"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// The starting state is the kernel's state file, read just after the capture began.
// It has every thread, node and ref. It lacks the flags of nodes, requests for
// notices, the limits of pools, whether a process is frozen, and what is in buffers
// and queues. So it is exact for a process that had no buffer or work and did
// nothing during the reading, and a first guess for the others.

// seeder rebuilds the state one process at a time.
type seeder struct {
	*engine
	nodes map[binder.NodeID]*driver.Node
	refs  []listedRef
}

type listedRef struct {
	statefile.Ref
	holder *driver.Process
}

// seed reads the starting state, which comes as a run of events at the head of the stream.
func (e *engine) seed(first position) {
	// Whether an open was quiet depends on everything up to the end of the reading,
	// and on writes that were under way then, which show only later.
	for e.lookFurther() {
	}
	complete := e.ended || e.lastTime() > e.snapshotEnd
	var states []*tick
	for p := first; p < e.end(); p++ {
		switch k := e.at(p); {
		case k.kind != tickEvent || k.open == nil:
		case k.event.Kind == binder.KindMmap && k.event.Prior:
			e.mmap(k)
		case k.event.Kind == binder.KindState && k.open.prior:
			states = append(states, k)
		}
	}
	s := seeder{engine: e, nodes: map[binder.NodeID]*driver.Node{}}
	exact := map[*open]bool{}
	for _, k := range states {
		quiet := complete && !k.open.usedDuringSnapshot && !k.open.isPartial()
		exact[k.open] = s.read(e.processOf(k.open), k.event.Data, quiet) && quiet
	}
	s.link()

	// A process that the file does not show may hold any node.
	everyHolder := !e.filter.active
	for _, p := range e.driver.Processes() {
		if o := openOf(p); o != nil && o.prior {
			_, listed := exact[o]
			everyHolder = everyHolder && listed
		}
	}
	for _, k := range states {
		if exact[k.open] {
			e.trust(k.open, everyHolder)
		}
	}
	for _, k := range states {
		if !exact[k.open] {
			e.doubtListed(k.open)
		}
	}
}

// trust ends the doubt about all that the file shows of an open.
func (e *engine) trust(o *open, everyHolder bool) {
	state := o.state.Edit(e.driver)
	reason := state.gap
	state.openDoubt = noDoubt
	state.gap, state.statusUnknown, state.poolLearnt, state.poolUnknown = reason, true, true, true
	for _, n := range state.process.Nodes() {
		d := doubtOfNode(n)
		held := (d.unseenStrong || d.unseenWeak) && n != state.process.Context.ManagerNode()
		if d.onewaysUnknown = false; everyHolder && !held {
			d.reason = Verified
		}
		n.SetTag(d)
	}
	for _, r := range state.process.Refs() {
		r.SetTag(nil)
		if isNameless(r.Node) {
			e.doubtRef(r, reason, true)
		}
	}
}

// doubtListed doubts an open that the file shows, if not exactly.
func (e *engine) doubtListed(o *open) {
	e.doubtOpen(o, e.missingStart())
	if state := o.state.Edit(e.driver); o.listed && e.world.Value.gap != LostEvents && !state.partial {
		state.unseenNodes, state.unseenBuffers = e.inGap(o), o.listedBuffers
	}
}

// endSnapshot follows the reading of the file. The events until then were run on
// top of a state that may have had their effects already.
func (e *engine) endSnapshot() {
	e.world.Edit(e.driver).snapshotOver = true
	for _, p := range e.driver.Processes() {
		if o := openOf(p); o != nil && o.prior && o.usedDuringSnapshot {
			// The frees so far count too, since they may have come after the reading.
			left := o.state.Value.unseenBuffers
			if e.doubtListed(o); o.state.Value.unseenBuffers > 0 {
				o.state.Edit(e.driver).unseenBuffers = max(left, 0)
			}
		}
	}
}

// read takes in the part of the file about p, and reports whether that is all of p.
// It believes in the buffers only if the process was quiet.
func (s *seeder) read(p *driver.Process, text []byte, quiet bool) (whole bool) {
	const looperWaiting = 0x10
	whole, openOf(p).listed, openOf(p).listedBuffers, openOf(p).listedBytes = true, true, 0, 0
	for line := range statefile.Lines(text) {
		switch line.Kind {
		case statefile.KindHeading:
		case statefile.KindThread:
			t := p.AddThread(line.Thread.ID)
			t.SetLooper(line.Thread.Looper)
			t.SetTag(threadDoubt{asleepAtStart: line.Thread.Looper&looperWaiting != 0})
		case statefile.KindNode:
			// A kernel that hides addresses gives every node the pointer 0.
			if p.Node(line.Node.Pointer) != nil {
				whole, openOf(p).listed = false, false
				continue
			}
			s.nodes[line.Node.ID] = s.node(p, &line.Node)
		case statefile.KindRef:
			if r := line.Ref; r.Strong+r.Weak > 0 && (r.Node != 0 || s.rust) {
				s.refs = append(s.refs, listedRef{r, p})
			}
		case statefile.KindBuffer:
			openOf(p).listedBuffers++
			openOf(p).listedBytes += min(line.Buffer.DataSize+line.Buffer.OffsetsSize+line.Buffer.ExtraSize, 1<<32)
			if whole = false; quiet {
				s.buffer(p, &line.Buffer)
			}
		default:
			whole = false
		}
	}
	return whole
}

func (s *seeder) node(p *driver.Process, listed *statefile.Node) *driver.Node {
	n := s.addUnseenNode(p, listed.Pointer)
	n.SetIdentity(listed.ID, listed.Cookie, n.Flags)
	n.SetTold(listed.ToldStrong, listed.ToldWeak)
	editNode(n, func(d *nodeDoubt) { d.kernelID = listed.ID })
	// Whatever has the local counts will not be seen to let go of them.
	holdUnseen(n, listed.LocalStrong, listed.LocalWeak)
	return n
}

// buffer takes an offset or an address. One that is hashed fits nowhere.
func (s *seeder) buffer(p *driver.Process, b *statefile.Buffer) {
	at, m := b.At, p.Mapping()
	if !b.Hidden && uint64(at) < m.Size {
		at += m.Address
	}
	if size := (&driver.Buffer{DataSize: b.DataSize, OffsetsSize: b.OffsetsSize, ExtraSize: b.ExtraSize}).Room(s.driver); at%4 == 0 {
		s.assumeBuffer(p, at, size)
	}
}

// link makes the refs that have been read. One whose node no process showed gets a nameless one.
func (s *seeder) link() {
	for _, listed := range s.refs {
		p, n := listed.holder, s.nodes[listed.Node]
		switch {
		case n == nil && listed.Dead:
			n = s.driver.AddDeadNode(listed.Node)
		case n == nil:
			n = s.assumeNamelessNode(s.strangerOf(p.Context))
		}
		s.nodes[listed.Node] = n
		if owner := n.Owner(); owner == p || owner != nil && owner.Context != p.Context || p.Ref(listed.Handle) != nil {
			continue
		}
		p.SetRef(listed.Handle, n).RaiseCounts(listed.Strong, listed.Weak)
		if listed.Handle == 0 && n.Owner() != nil && !isNameless(n) {
			assumeManager(n)
		}
	}
}

func (e *engine) lastTime() binder.Time {
	for p := e.end() - 1; p >= e.first; p-- {
		if event := e.at(p).event; event != nil {
			return event.Time
		}
	}
	return 0
}
