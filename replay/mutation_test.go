package replay_test

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/replay"
)

var (
	tries = flag.Int("tries", 310, "mutations to try")
	seed  = flag.Uint64("seed", 1, "seed of the mutations")
)

// mutation alters one output of the return s[i], or reports that it has none of its kind.
type mutation func(s events, i int, r *rand.Rand) bool

func onCommand(match func(binder.Op) bool, change func(*binder.Command, *rand.Rand)) mutation {
	return func(s events, i int, r *rand.Rand) bool {
		all := commands(s[i])
		at := slices.IndexFunc(all, func(c binder.Command) bool { return match(c.Op) })
		if at >= 0 {
			change(&all[at], r)
			setCommands(s[i], all)
		}
		return at >= 0
	}
}

func is(ops ...binder.Op) func(binder.Op) bool {
	return func(op binder.Op) bool { return slices.Contains(ops, op) }
}

// swapOp turns one of some commands, which have one layout, into another.
func swapOp(ops ...binder.Op) mutation {
	return onCommand(is(ops...), func(c *binder.Command, r *rand.Rand) {
		c.Op = ops[(slices.Index(ops, c.Op)+1+r.IntN(len(ops)-1))%len(ops)]
	})
}

func onObject(kind binder.ObjectType, change func(*binder.Object, *rand.Rand)) mutation {
	return func(s events, i int, r *rand.Rand) bool {
		o, err := binder.Protocol8.ParseObject(s[i].Transaction.Objects)
		if err != nil || o.Type != kind {
			return false
		}
		change(&o, r)
		binder.Protocol8.AppendObject(s[i].Transaction.Objects[:0], o)
		return true
	}
}

func onCounts(change func(*binder.WriteRead)) mutation {
	return func(s events, i int, _ *rand.Rand) bool {
		io, err := binder.Protocol8.ParseWriteRead(s[i].Arg)
		change(&io)
		s[i].Arg = binder.Protocol8.AppendWriteRead(nil, io)
		return err == nil
	}
}

// overtake has a thread get two calls in the wrong order, though the first had
// been queued before the second was begun.
func overtake(s events, i int, _ *rand.Rand) bool {
	isCall := func(e *binder.Event) bool {
		all := commands(e)
		return e.Kind == binder.KindExit && len(all) == 2 && all[1].Op == binder.BRTransaction && all[1].Flags&binder.FlagOneway != 0
	}
	if !isCall(s[i]) {
		return false
	}
	j := i + 1 + slices.IndexFunc(s[i+1:], func(e *binder.Event) bool { return e.TID == s[i].TID && isCall(e) })
	if j == i || s[i].Transaction.PeerTID != s[j].Transaction.PeerTID || s[i].Transaction.Node != s[j].Transaction.Node {
		return false
	}
	if !slices.ContainsFunc(s[:i], func(e *binder.Event) bool { return e.Transaction.ID == s[j].Transaction.ID }) {
		return false
	}
	s[j] = s[j].Clone()
	s[i].Stream, s[j].Stream = s[j].Stream, s[i].Stream
	s[i].Transaction, s[j].Transaction = s[j].Transaction, s[i].Transaction
	return true
}

var (
	counts  = []binder.Op{binder.BRIncRefs, binder.BRAcquire, binder.BRRelease, binder.BRDecRefs}
	notices = []binder.Op{binder.BRDeadBinder, binder.BRClearDeathNotificationDone}
	deliver = binder.Op.Delivers
)

var mutations = []struct {
	name  string
	apply mutation
}{
	{"errno", func(s events, i int, _ *rand.Rand) bool {
		s[i].Errno = map[bool]binder.Errno{true: binder.EINVAL}[s[i].Errno == 0]
		return true
	}},
	{"version", func(s events, i int, _ *rand.Rand) bool {
		s[i].Arg = []byte{7, 0, 0, 0}
		return s[i].Request == binder.IoctlVersion
	}},
	{"write_consumed", onCounts(func(io *binder.WriteRead) { io.WriteConsumed += 4 })},
	{"read_consumed", onCounts(func(io *binder.WriteRead) { io.ReadConsumed += 4 })},
	{"target ptr", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.Pointer += 16 })},
	{"target cookie", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.Cookie += 16 })},
	{"code", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.Code++ })},
	{"flags", onCommand(deliver, func(c *binder.Command, r *rand.Rand) { c.Flags ^= 1 << r.IntN(7) })},
	{"sender_pid", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.SenderPID++ })},
	{"sender_euid", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.SenderUID += 1000 })},
	{"data_size", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.DataSize += 4 })},
	{"offsets_size", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.OffsetsSize += 8 })},
	{"buffer", onCommand(deliver, func(c *binder.Command, r *rand.Rand) {
		shift := binder.Address(8 + 8*r.IntN(64))
		c.Data, c.Offsets = c.Data+shift, c.Offsets+shift
	})},
	{"offsets", onCommand(deliver, func(c *binder.Command, _ *rand.Rand) { c.Offsets += 8 })},
	{"call or reply", swapOp(binder.BRTransaction, binder.BRReply)},
	{"completion or error", swapOp(binder.BRTransactionComplete, binder.BRFailedReply, binder.BRDeadReply, binder.BRFrozenReply, binder.BROnewaySpamSuspect)},
	{"first word", onCommand(is(binder.BRNoop), func(c *binder.Command, _ *rand.Rand) { c.Op = binder.BRTransactionComplete })},
	{"count", swapOp(counts...)},
	{"count ptr", onCommand(is(counts...), func(c *binder.Command, _ *rand.Rand) { c.Pointer += 8 })},
	{"count cookie", onCommand(is(counts...), func(c *binder.Command, _ *rand.Rand) { c.Cookie += 8 })},
	{"notice", swapOp(notices...)},
	{"notice cookie", onCommand(is(notices...), func(c *binder.Command, _ *rand.Rand) { c.Cookie += 1 << 20 })},
	{"handle", onObject(binder.TypeHandle, func(o *binder.Object, r *rand.Rand) { o.Handle += binder.Handle(1 + r.IntN(3)) })},
	{"handle strength", onObject(binder.TypeHandle, func(o *binder.Object, _ *rand.Rand) { o.Type = binder.TypeWeakHandle })},
	{"handle cookie", onObject(binder.TypeHandle, func(o *binder.Object, _ *rand.Rand) { o.Cookie++ })},
	{"object flags", onObject(binder.TypeHandle, func(o *binder.Object, _ *rand.Rand) { o.Flags ^= binder.ObjectAcceptsFDs })},
	{"fd object", onObject(binder.TypeFD, func(o *binder.Object, _ *rand.Rand) { o.Cookie++ })},
	{"object offset", func(s events, i int, _ *rand.Rand) bool {
		offsets := s[i].Transaction.Offsets
		return len(offsets) > 0 && len(binder.Protocol8.AppendWord(offsets[:0], binder.Protocol8.Word(offsets)+4)) > 0
	}},
	{"completion dropped", func(s events, i int, _ *rand.Rand) bool {
		all := commands(s[i])
		kept := slices.DeleteFunc(slices.Clone(all), func(c binder.Command) bool { return c.Op == binder.BRTransactionComplete })
		setCommands(s[i], kept)
		return len(kept) < len(all)
	}},
	{"commands swapped", func(s events, i int, _ *rand.Rand) bool {
		all := commands(s[i])
		if len(all) < 3 || all[1].Op != binder.BRIncRefs && all[1].Op != binder.BRTransactionComplete || all[1] == all[2] {
			return false
		}
		all[1], all[2] = all[2], all[1]
		setCommands(s[i], all)
		return true
	}},
	{"calls overtaking", overtake},
}

func TestEveryMutationIsFlaggedAtItsEvent(t *testing.T) {
	t.Parallel()
	captures := []events{read(t, load), read(t, load61)}
	r := rand.New(rand.NewPCG(*seed, 0))
	single := 0
	for try := range *tries {
		m, original := mutations[try%len(mutations)], captures[try/len(mutations)%2]
		mutated := slices.Clone(original)
		var event *binder.Event
		for _, i := range r.Perm(len(original)) {
			if original[i].Kind == binder.KindExit {
				if mutated[i] = original[i].Clone(); m.apply(mutated, i, r) {
					event = mutated[i]
					break
				}
				mutated[i] = original[i]
			}
		}
		if event == nil {
			t.Fatalf("the capture has nothing for the mutation %q", m.name)
		}
		report := mutated.verify(t, replay.Options{Until: min(event.ID+400, original[len(original)-1].ID)})
		if !report.Diverged() || report.Divergences[0].Event != event.ID {
			t.Errorf("try %d, %s at event %d (%v):\n%v", try, m.name, event.ID, commands(event), report)
		} else if len(report.Divergences) == 1 {
			single++
		} else if m.name != "calls overtaking" {
			t.Errorf("try %d, %s at event %d: one fault gave several reports:\n%v", try, m.name, event.ID, report)
		}
	}
	t.Logf("%d mutations of %d kinds; %d gave exactly one report", *tries, len(mutations), single)
}
