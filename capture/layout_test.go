package capture

import "testing"

func TestFindSignalAmongNeighbours(t *testing.T) {
	const (
		base                         = 0xffff_8000_0000_0000
		taskSize, listAt, signalAt   = 3584, 1200, 1600
		theirs, ours, list, limitsAt = 0x4000, 0x4400, 16, 640
	)
	memory := make([]byte, 0x5000)
	put := func(at int, word uint64) { le.PutUint64(memory[at:], word) }
	put(listAt, base+ours+list)
	put(signalAt, base+ours)
	put(taskSize+signalAt, base+theirs)
	put(theirs, 1<<32|1)
	put(ours, 5<<32|5)
	put(ours+list, base+listAt)

	s := &surveyor{peek: func(address uint64, size int) []byte { return memory[address-base:][:size] }}
	s.task, s.limits = base, []byte("the tracer's limits")
	copy(memory[ours+limitsAt:], s.limits)
	if !s.findSignal() || s.taskSignal != signalAt {
		t.Errorf("the member is at %d, want %d", s.taskSignal, signalAt)
	}
}
