package decode

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// HandleGroup is the handles that a process has kept of those that one method gave it.
type HandleGroup struct {
	Holder Endpoint
	// Device is the name of the binder device.
	Device string
	// Owner made the object behind the latest one.
	Owner Endpoint
	// Label is as [Call.Label] gives it.
	Label string
	Count int
	// First and Last are the calls that handed over the oldest and the latest.
	First, Last binder.EventID
}

// Handles returns what an open has taken during the stream and still holds,
// largest group first. Handles to registered services do not count.
func (d *Decoder) Handles(open binder.OpenID) []HandleGroup {
	o := d.opens[openKey{open: open}]
	if o == nil {
		return nil
	}
	var groups []HandleGroup
	index := map[*operation]int{}
	for _, r := range o.refs {
		n := r.node.resolve()
		if r.count == 0 || r.call == 0 || n.Service != "" {
			continue
		}
		i, ok := index[r.operation]
		if !ok {
			i, index[r.operation] = len(groups), len(groups)
			groups = append(groups, HandleGroup{Holder: o.process.endpoint(0), Device: o.device.Name, Label: r.operation.label(), First: r.call})
		}
		g := &groups[i]
		if g.Count, g.First = g.Count+1, min(g.First, r.call); r.call > g.Last {
			g.Last, g.Owner = r.call, n.owner.endpoint(0)
		}
	}
	slices.SortFunc(groups, func(a, b HandleGroup) int { return cmp.Or(b.Count-a.Count, cmp.Compare(a.First, b.First)) })
	return groups
}
