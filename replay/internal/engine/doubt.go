package engine

import (
	"cmp"
	"math"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// A gap is a part of the past that the replay did not see: the time before a late
// start, a loss, or what a filter left out. It casts doubt on the objects that were
// alive then, and on no later one. Each doubt ends with its object, or when the
// capture shows the fact in question.
//
// Doubt is kept in the tags of the driver's objects and in [openState], so going
// back to a checkpoint takes it back too.

// The values of [openDoubt] for a process of which everything is known.
const (
	allBytes   = math.MaxUint64
	allHandles = math.MaxUint32
)

// openDoubt is what the replay may have wrong about one open.
type openDoubt struct {
	// gap is the cause of the latest doubt. While it is set the process may have
	// asked for notices unseen.
	gap Reason
	// gapAt is where all that was known of its threads became void, or 0.
	gapAt position
	// unseenNodes says that it may own nodes, and have loopers, that the driver lacks.
	unseenNodes bool
	// unseenRefs says that it may have a handle for a doubted node under another name.
	unseenRefs bool
	// Below handlesKnown, the driver is right about which handles are in use.
	handlesKnown binder.Handle
	// Below bytesKnown, the mapping has no buffer that the driver lacks.
	bytesKnown uint64
	// unseenBuffers is how many buffers from before the capture are yet to be freed,
	// going by the starting state. It is negative if that does not say.
	unseenBuffers int
	// bufferGap is the cause of doubt about the mapping, and doubtedBuffers says
	// that some buffer in it may have a [bufferDoubt].
	bufferGap      Reason
	doubtedBuffers bool
	// statusUnknown says that it may be frozen or dead, unlike the driver's.
	statusUnknown bool
	// poolLearnt says that the limit on its threads is not known, and poolUnknown
	// that no read has shown yet whether the driver may ask for one more.
	poolLearnt, poolUnknown bool
	queue                   queueDoubt
	// releasingUntil is the end of its latest write that lets go of a doubted node.
	releasingUntil position
}

// queueDoubt says that a process's queue may hold other work than the driver's does.
type queueDoubt struct {
	// anyWork is for a gap. Without it, only counts and notices are in doubt.
	set, anyWork bool
	// The work was queued by this place and about this time, if it was at all.
	until position
	time  binder.Time
}

// nodeDoubt is the tag of a node that may have other holders than the driver's.
type nodeDoubt struct {
	reason Reason
	// kernelID is the node's id in the kernel, if that is known.
	kernelID binder.NodeID
	// flagsUnknown says that no call has shown whether it asks for a security context.
	flagsUnknown bool
	// onewaysUnknown says that the driver may be wrong about its oneway calls.
	onewaysUnknown bool
	// unseenStrong and unseenWeak are local counts that stand for unseen holders.
	unseenStrong, unseenWeak bool
}

// refDoubt is the tag of a ref whose counts are not known.
type refDoubt struct {
	reason Reason
	// guessed says that the handle may name another node.
	guessed bool
	// atLeast is a lower bound on its strong count, once every write that has begun
	// is over. That is at loweredUntil.
	atLeast      int
	loweredUntil position
}

// bufferDoubt is the tag of a buffer that may be free, or be several.
type bufferDoubt struct {
	// An allocation of this size has passed it by, so it hides no hole as large.
	passedBy uint64
}

// threadDoubt is the tag of a thread. A part of the thread is known if its place
// here is not before [openDoubt.gapAt].
type threadDoubt struct {
	queueKnownAt, stackKnownAt position
	// errorGuessed says why its extended error may differ from the driver's.
	errorGuessed Reason
	// resultGuessed says why the failure that it will read next was not foreseen.
	resultGuessed Reason
	errorKnownAt  position
	// asleepAtStart says that the starting state showed it waiting for work.
	asleepAtStart bool
}

// unknown is before any gap.
const unknown position = -1

func doubtOfNode(n *driver.Node) nodeDoubt {
	d, _ := n.Tag().(nodeDoubt)
	return d
}

func doubtOfRef(r *driver.Ref) refDoubt {
	d, _ := r.Tag().(refDoubt)
	return d
}

func doubtOfThread(t *driver.Thread) threadDoubt {
	d, _ := t.Tag().(threadDoubt)
	return d
}

func isDoubted(b *driver.Buffer) bool { return b.Tag() != nil }

func editNode(n *driver.Node, change func(*nodeDoubt)) {
	d := doubtOfNode(n)
	change(&d)
	n.SetTag(d)
}

func editThread(t *driver.Thread, change func(*threadDoubt)) {
	d := doubtOfThread(t)
	change(&d)
	t.SetTag(d)
}

func stateOf(o *open) *openState {
	if o == nil {
		return &openState{openDoubt: noDoubt}
	}
	return &o.state.Value
}

var noDoubt = openDoubt{handlesKnown: allHandles, bytesKnown: allBytes}

func queueUnknown(t *driver.Thread) bool {
	return doubtOfThread(t).queueKnownAt < stateOf(openOf(t.Process)).gapAt
}

func stackUnknown(t *driver.Thread) bool {
	return doubtOfThread(t).stackKnownAt < stateOf(openOf(t.Process)).gapAt
}

// isGuessed says that a handle may name another node than the driver's.
func isGuessed(r *driver.Ref) bool { return doubtOfRef(r).guessed || isNameless(r.Node) }

// hasGap says that there is any doubt at all.
func (e *engine) hasGap() bool { return e.world.Value.gap != Verified }

// gapOf is the cause to give for doubt about an open.
func (e *engine) gapOf(o *open) Reason {
	return cmp.Or(stateOf(o).gap, stateOf(o).bufferGap, e.missingStart())
}

// missingStart says why the beginning of something was not seen.
func (e *engine) missingStart() Reason {
	if e.filter.active {
		return Filtered
	}
	return cmp.Or(e.world.Value.gap, UnknownStart)
}

// inGap says that events of the open may be missing, or be counted twice, even
// now. Nothing that it shows then ends a doubt.
func (e *engine) inGap(o *open) bool {
	return o.isPartial() || o.usedDuringSnapshot && !e.world.Value.snapshotOver
}

// noteGap gives an open a cause for doubt, and returns its doubt to be changed.
func (e *engine) noteGap(o *open, reason Reason) *openDoubt {
	if o == nil {
		return &openDoubt{}
	}
	e.processOf(o)
	if e.world.Value.gap != reason {
		e.world.Edit(e.driver).gap = reason
	}
	d := &o.state.Edit(e.driver).openDoubt
	d.gap = reason
	return d
}

// doubtEverything follows a gap in which anything may have happened.
func (e *engine) doubtEverything(reason Reason) {
	e.world.Edit(e.driver).gap = reason
	for _, p := range e.driver.Processes() {
		e.doubtOpen(openOf(p), reason)
	}
}

// doubtOpen doubts all that an open has now.
func (e *engine) doubtOpen(o *open, reason Reason) {
	if o == nil {
		return
	}
	p, d := e.processOf(o), e.noteGap(o, reason)
	d.gapAt, d.unseenNodes, d.unseenRefs, d.handlesKnown = e.now+1, true, true, 0
	d.statusUnknown, d.poolLearnt, d.poolUnknown = true, true, true
	e.doubtQueue(o, e.now)
	d.queue.anyWork = true
	e.doubtMapping(o, reason)
	for _, b := range p.Buffers() {
		e.doubtBuffer(b)
	}
	for _, n := range p.Nodes() {
		e.doubtNode(n, reason)
		editNode(n, func(d *nodeDoubt) { d.onewaysUnknown = true })
	}
	for _, r := range p.Refs() {
		e.doubtRef(r, reason, true)
	}
}

// doubtMapping allows for unseen buffers anywhere in an open's mapping.
func (e *engine) doubtMapping(o *open, reason Reason) {
	state := o.state.Edit(e.driver)
	state.bufferGap, state.bytesKnown, state.unseenBuffers = reason, 0, -1
}

func (e *engine) doubtBuffer(b *driver.Buffer) {
	b.SetTag(bufferDoubt{passedBy: allBytes})
	if o := openOf(b.Owner()); o != nil {
		o.state.Edit(e.driver).doubtedBuffers = true
	}
}

func (e *engine) doubtNode(n *driver.Node, reason Reason) {
	editNode(n, func(d *nodeDoubt) { d.reason = reason })
	e.noteGap(openOf(n.Owner()), reason)
}

// doubtRef doubts a ref's counts, and so its node's.
func (e *engine) doubtRef(r *driver.Ref, reason Reason, guessed bool) {
	r.SetTag(refDoubt{reason: reason, guessed: guessed, loweredUntil: doubtOfRef(r).loweredUntil})
	d := e.noteGap(openOf(r.Holder()), reason)
	d.unseenRefs = d.unseenRefs || isGuessed(r)
	if doubtOfNode(r.Node).reason == Verified {
		e.doubtNode(r.Node, reason)
	}
}

// doubtHandlesFrom allows for a handle, and so those above it, to be free or in use.
func (e *engine) doubtHandlesFrom(o *open, h binder.Handle) {
	if o != nil && h < o.state.Value.handlesKnown {
		e.noteGap(o, e.gapOf(o)).handlesKnown = h
	}
}

// doubtQueue allows for counts and notices that were queued by a place in the timeline.
func (e *engine) doubtQueue(o *open, until position) {
	if o != nil {
		q := &e.noteGap(o, e.gapOf(o)).queue
		q.set, q.until, q.time = true, max(q.until, until), e.world.Value.time
	}
}

// doubtEveryQueue follows an act that may concern any node or watcher from before a gap.
func (e *engine) doubtEveryQueue(until position) {
	for _, p := range e.driver.Processes() {
		if o := openOf(p); stateOf(o).gap != Verified {
			e.doubtQueue(o, until)
		}
	}
}

// doubtThread allows for other work in a thread's own queue than the driver has there.
func (e *engine) doubtThread(t *driver.Thread) {
	o := openOf(t.Process)
	e.noteGap(o, e.gapOf(o))
	editThread(t, func(d *threadDoubt) { d.queueKnownAt, d.errorKnownAt = unknown, unknown })
}

// doubtStack allows for other calls on a thread's stack than the driver has there.
func (e *engine) doubtStack(t *driver.Thread) {
	o := openOf(t.Process)
	e.noteGap(o, e.gapOf(o))
	editThread(t, func(d *threadDoubt) { d.stackKnownAt = unknown })
}

// mayBeUnheld says that a doubted node may have lost its last holder without the
// driver's knowing.
func (e *engine) mayBeUnheld(n *driver.Node) bool { return e.mayBeUnheldBut(n, nil) }

// mayBeUnheldBut leaves one ref out of account.
func (e *engine) mayBeUnheldBut(n *driver.Node, except *driver.Ref) bool {
	holds := func(r *driver.Ref) bool {
		holder, d := openOf(r.Holder()), doubtOfRef(r)
		switch {
		case r == except || holder == nil || e.inGap(holder) || r.Holder().Dead():
			return false
		case d.reason != Verified:
			return d.atLeast > 0 && !d.guessed
		}
		return r.Strong() && holder.state.Value.releasingUntil < e.now
	}
	return doubtOfNode(n).reason != Verified && n.Owner() != nil && n != n.Owner().Context.ManagerNode() && !n.HasRef(holds)
}

// noteHeld follows the use of a doubted handle in a way that needs a strong count.
func (e *engine) noteHeld(r *driver.Ref) {
	r.RaiseCounts(1, 0)
	if d := doubtOfRef(r); d.reason != Verified && d.atLeast == 0 && d.loweredUntil < e.now && !e.inGap(openOf(r.Holder())) {
		d.atLeast = 1
		r.SetTag(d)
	}
}

// noteRaised follows a rise in the strong count of a ref.
func noteRaised(r *driver.Ref) {
	if d := doubtOfRef(r); d.reason != Verified {
		d.atLeast++
		r.SetTag(d)
	}
}
