package conformance

import (
	"fmt"
	"slices"
	"strings"
)

var churnStart = []string{"a1 open", "a1 mmap", "a1 BINDER_SET_CONTEXT_MGR", "b1 open", "b1 mmap", "b1 BINDER_VERSION"}

// churn has two processes call each other and hoard the buffers, freeing them in
// bursts and out of order. That leaves many holes of few sizes, so which one a
// call gets depends on the whole history of the allocator's tree.
func (g *generator) churn(rounds int) {
	for _, step := range churnStart {
		g.step(step)
	}
	g.started = 2
	server, client := g.machine.processes[0].opens[0], g.machine.processes[1].opens[0]
	sizes, hoard := 1+g.IntN(6), 10+g.IntN(60)
	frees := func(f *open) string {
		var text strings.Builder
		buffers := f.Buffers()
		for n := pick(g, 0, 0, 0, 1, 3, 12); n > 0 && len(buffers) > hoard/2 && (len(buffers) > hoard || g.chance(50)); n-- {
			i := g.IntN(len(buffers))
			fmt.Fprintf(&text, "BC_FREE_BUFFER buffer=%d; ", buffers[i].Offset)
			buffers = slices.Delete(buffers, i, i+1)
		}
		return text.String()
	}
	g.step("a1 wait")
	for range rounds {
		g.step(fmt.Sprintf("b1 %sBC_TRANSACTION size=%d; wait", frees(client), 8+8*g.IntN(sizes)))
		g.step(fmt.Sprintf("a1 %sBC_REPLY size=%d; read", frees(server), 8+8*g.IntN(sizes)))
		g.step("a1 wait")
	}
	clear(g.owed)
}
