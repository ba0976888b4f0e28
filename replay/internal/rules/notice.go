package rules

import "github.com/bindertrace/bindertrace/binder"

// watches has an upper bound on the death notices that an open has asked for, by
// cookie. It is nil unless every request of the open has been seen.
type watches map[binder.Cookie]int

// mostWatches bounds the cookies that are kept, since a notice also goes unseen with its ref.
const mostWatches = 1 << 16

// watchesOf gives up on an open once any of its requests may be missing.
func (c *Checker) watchesOf(o *open) watches {
	if o.openedIn != c.stretch || c.filtered || len(o.watches) == mostWatches {
		o.watches = nil
	}
	return o.watches
}

func (c *Checker) noteWatch(o *open, command []byte) {
	var request binder.Command
	if _, err := c.protocol.ParseCommand(command, &request); err == nil && c.watchesOf(o) != nil {
		o.watches[request.Cookie]++
	}
}

// askedFor reports whether an open can be given a death, or the confirmation that ends a watch.
func (c *Checker) askedFor(o *open, notice *binder.Command) bool {
	w := c.watchesOf(o)
	switch n := w[notice.Cookie]; {
	case w == nil || n == 0:
		return w == nil
	case notice.Op == binder.BRDeadBinder:
	case n == 1:
		delete(w, notice.Cookie)
	default:
		w[notice.Cookie]--
	}
	return true
}
