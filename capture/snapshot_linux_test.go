package capture

import (
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

func TestTracersClosedOpenIsNoPartOfTheStartingState(t *testing.T) {
	// No process has these ids, so neither has a descriptor.
	const tracer, dying binder.PID = 1 << 30, 1<<30 + 1
	h := &system{misc: map[deviceNumber]string{10<<20 | 60: "binder"}, self: tracer}
	for pid, want := range map[binder.PID]int{tracer: 0, dying: 1} {
		if got := len(h.matchSections(pid, []*stateSection{{pid: pid, context: "binder"}})); got != want {
			t.Errorf("process %d has %d opens, want %d", pid, got, want)
		}
	}
}
