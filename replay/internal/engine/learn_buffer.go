package engine

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
)

// learnRoom finds room for a transaction that is seen to have had it.
func (e *engine) learnRoom(o *op, s *send, target *open) {
	x := o.call.Sending()
	if x.To.Mapping().Size == 0 {
		var inside binder.Address
		if e.knowsReceiver(s) {
			inside = s.receiver.delivery.address
		}
		e.assumeMapping(x.To, inside)
	}
	if x.To.HasRoom(x.Buffer()) {
		return
	}
	if e.refused(s) {
		o.run.Edit(e.driver).assumed = target.state.Value.bufferGap
	} else {
		e.doubtThread(o.call.Thread())
		e.assumeRoom(x.To)
	}
}

// learnAddress follows an allocation in a mapping that may have unseen buffers. The
// driver's address counts as compared if it lies in the part that is known, and if the
// receiver is seen to free it: that free would refute any other recorded address.
func (e *engine) learnAddress(s *send, target *open) {
	b, state := s.state().transaction.Buffer(), &target.state.Value
	predicted := b.Address()
	within := b.Offset+b.Size <= state.bytesKnown
	certain := (within || state.unseenBuffers == 0) && !e.inGap(target) && !e.hidesHole(target, b.Size)
	uncertain := func() { s.run.Edit(e.driver).bufferDoubt = state.bufferGap }
	if !e.knowsReceiver(s) || s.receiver.delivery.op == 0 {
		if n := s.state().transaction.Node; !certain || n != nil && doubtOfNode(n).flagsUnknown {
			uncertain()
			e.doubtBuffer(b)
		}
		return
	}
	seen := s.receiver.delivery.address
	borneOut := certain && (within && e.freesLater(s.receiver, predicted) || !within && e.freesItself(s.receiver, predicted))
	if borneOut && seen != predicted && (!e.marks.allocator || !within) {
		borneOut = !e.freesLater(s.receiver, seen)
	}
	switch {
	case borneOut:
	case seen == predicted:
		uncertain()
	case certain && e.marks.allocator && !e.mayStartHole(target, b, seen):
		return
	case !e.marks.allocator && overlapsKnown(b, seen):
		// Its true time is after a free that is still to come. Its delivery moves it.
		uncertain()
	default:
		uncertain()
		e.assumeAddress(b, seen)
	}
	if b.Address() == seen && !e.inGap(target) {
		e.noteAllocation(target, b)
	}
}

// hidesHole says that a doubted buffer may stand where the kernel has a hole of some size.
func (e *engine) hidesHole(o *open, size uint64) bool {
	if !o.state.Value.doubtedBuffers {
		return false
	}
	found := false
	for s := range o.state.Value.process.Spans(0) {
		if s.Buffer != nil && isDoubted(s.Buffer) {
			if found = true; s.Buffer.Tag().(bufferDoubt).passedBy > size {
				return true
			}
		}
	}
	o.state.Edit(e.driver).doubtedBuffers = found
	return false
}

// mayStartHole says that unseen buffers could have led the kernel to put b at an address.
func (e *engine) mayStartHole(o *open, b *driver.Buffer, address binder.Address) bool {
	state := &o.state.Value
	offset := uint64(address - state.process.Mapping().Address)
	if state.doubtedBuffers || offset+b.Size > state.bytesKnown {
		return true
	}
	s := spanAt(state.process, offset)
	return s.Buffer == nil && s.Offset == offset
}

// noteAllocation takes what a buffer's true place shows of the rest of the mapping.
func (e *engine) noteAllocation(o *open, b *driver.Buffer) {
	p, known := b.Owner(), o.state.Value.bytesKnown
	for s := range p.Spans(known) {
		if s.Buffer == nil || s.Offset+s.Size <= known {
			break
		}
		known = s.Offset + s.Size
	}
	o.state.Edit(e.driver).bytesKnown = known
	// The C driver uses the last hole only if no smaller one will do.
	after := spanAt(p, b.Offset+b.Size)
	if !o.state.Value.doubtedBuffers || e.rust || after.Buffer != nil || after.Offset+after.Size != p.Mapping().Size {
		return
	}
	for _, other := range p.Buffers() {
		if isDoubted(other) && other.Tag().(bufferDoubt).passedBy > b.Size {
			other.SetTag(bufferDoubt{passedBy: b.Size})
		}
	}
}

// freesLater says that a process frees an address after an ioctl, before it is given it again.
func (e *engine) freesLater(o *op, address binder.Address) bool {
	return e.writesLater(o, func(_ *op, c *binder.Command) (found, over bool) {
		return c.Op == binder.BCFreeBuffer && c.Pointer == address, c.Op.Delivers() && c.Data == address
	})
}

// freesItself says that the next to free an address is the thread of an ioctl. Another
// thread may be freeing a buffer that the replay has elsewhere, or lacks.
func (e *engine) freesItself(o *op, address binder.Address) bool {
	return e.writesLater(o, func(later *op, c *binder.Command) (found, over bool) {
		frees := c.Op == binder.BCFreeBuffer && c.Pointer == address
		return frees && later.tid == o.tid, frees || c.Op.Delivers() && c.Data == address
	})
}

// learnFree comes before [driver.StepClaim]. A doubted buffer may be several, of
// which only the one at the freed address goes.
func (e *engine) learnFree(o *op) {
	p := o.process()
	command, _ := o.call.Command()
	offset := uint64(command.Pointer - p.Mapping().Address)
	if offset >= p.Mapping().Size {
		return
	}
	s := spanAt(p, offset)
	known := s.Buffer != nil && !isDoubted(s.Buffer)
	if o.open.state.Value.unseenBuffers > 0 && (!known || e.inGap(o.open)) {
		o.open.state.Edit(e.driver).unseenBuffers--
	}
	if known {
		return
	}
	e.doubtBytesFrom(o.open, offset)
	if s.Buffer != nil && s.Offset < offset && s.Buffer.Delivered() {
		address := s.Buffer.Address()
		e.evict(s.Buffer)
		e.assumeBuffer(p, address, offset-s.Offset)
	}
}

// overlapsKnown says that b would lie on a buffer that is not in doubt, if it were at an address.
func overlapsKnown(b *driver.Buffer, address binder.Address) bool {
	offset := uint64(address - b.Owner().Mapping().Address)
	for s := range b.Owner().Spans(offset) {
		if s.Offset >= offset+b.Size {
			break
		}
		if s.Buffer != nil && s.Buffer != b && !isDoubted(s.Buffer) {
			return true
		}
	}
	return false
}
