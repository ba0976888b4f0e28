package replay_test

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/replay"
	"github.com/bindertrace/bindertrace/replay/internal/engine"
)

var (
	tries = flag.Int("tries", 41, "mutations to try on each kind of capture")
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

func onAnyCommand(change func(all []binder.Command, at int) []binder.Command) mutation {
	return func(s events, i int, r *rand.Rand) bool {
		all := commands(s[i])
		if len(all) < 2 {
			return false
		}
		all = change(all, 1+r.IntN(len(all)-1))
		if !slices.ContainsFunc(all, func(c binder.Command) bool { return c.Op.Delivers() }) {
			s[i].Transaction = binder.Transaction{}
		}
		setCommands(s[i], all)
		return true
	}
}

func returns(e *binder.Event, op binder.Op) bool {
	return slices.ContainsFunc(commands(e), func(c binder.Command) bool { return c.Op == op })
}

// invent adds a command to a read, where a driver could have put one.
func invent(op binder.Op) mutation {
	return func(s events, i int, _ *rand.Rand) bool {
		all, c := commands(s[i]), binder.Command{Op: op}
		if len(all) == 0 {
			return false
		}
		at, last := 1, all[len(all)-1].Op
		if op == binder.BRDeadBinder || op == binder.BRTransaction {
			if at = len(all); last.Delivers() || last == binder.BRDeadBinder {
				return false
			}
		}
		// It is about something that the process has, if it can be.
		for _, e := range slices.Backward(s[:i]) {
			if e.Open == s[i].Open && e.Kind == binder.KindExit && returns(e, binder.BRTransaction) {
				c = commands(e)[len(commands(e))-1]
				break
			}
		}
		c.Op = op
		setCommands(s[i], slices.Insert(all, at, c))
		return true
	}
}

// misroute has two threads get each other's reads.
func misroute(suits func(e, other *binder.Event) bool) mutation {
	return func(s events, i int, _ *rand.Rand) bool {
		for j := i + 1; j < min(i+40, len(s)); j++ {
			if other := s[j]; other.Kind == binder.KindExit && other.TID != s[i].TID && len(other.Stream) > 4 && len(s[i].Stream) > 4 && suits(s[i], other) {
				s[j] = other.Clone()
				mine, theirs := commands(s[i]), commands(other)
				s[i].Transaction, s[j].Transaction = s[j].Transaction, s[i].Transaction
				setCommands(s[i], theirs)
				setCommands(s[j], mine)
				return true
			}
		}
		return false
	}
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
	{"command dropped", onAnyCommand(func(all []binder.Command, at int) []binder.Command { return slices.Delete(all, at, at+1) })},
	{"command repeated", onAnyCommand(func(all []binder.Command, at int) []binder.Command { return slices.Insert(all, at, all[at]) })},
	{"completion invented", invent(binder.BRTransactionComplete)},
	{"failure invented", invent(binder.BRDeadReply)},
	{"release invented", invent(binder.BRRelease)},
	{"death invented", invent(binder.BRDeadBinder)},
	{"delivery invented", invent(binder.BRTransaction)},
	{"reply misrouted", misroute(func(e, other *binder.Event) bool { return returns(e, binder.BRReply) && returns(other, binder.BRReply) })},
	{"read misrouted", misroute(func(e, other *binder.Event) bool {
		return e.Open != other.Open && !slices.Equal(e.Stream, other.Stream)
	})},
	{"peer", func(s events, i int, _ *rand.Rand) bool {
		s[i].Transaction.PeerTID += 1000
		return s[i].Transaction.PeerTID != 1000
	}},
}

// comparedSet notes which ioctls count as compared.
type comparedSet map[binder.EventID]bool

func (set comparedSet) Settled(e *binder.Event, outcome *engine.Outcome) error {
	set[e.ID] = e.Kind == binder.KindExit && outcome.Unverified == engine.Verified
	return nil
}

// mutate returns the capture with one return altered, or no event if none has such an output.
func (s events) mutate(apply mutation, r *rand.Rand) (events, *binder.Event) {
	mutated := slices.Clone(s)
	for _, i := range r.Perm(len(s)) {
		if s[i].Kind == binder.KindExit {
			if mutated[i] = s[i].Clone(); apply(mutated, i, r) {
				return mutated, mutated[i]
			}
			mutated[i] = s[i]
		}
	}
	return nil, nil
}

func TestMutationsAreFlagged(t *testing.T) {
	t.Parallel()
	complete := read(t, load)
	for _, kind := range []struct {
		name    string
		capture events
		// Of all mutations, so many in a hundred have to be flagged.
		percent int
	}{
		{"complete", complete, 100}, {"complete on 6.1", read(t, load61), 100},
		{"late", read(t, "../testdata/captures/late-6.12.pcapng.zst"), 99},
		{"denial", schedule(3, denials, 30_000).capture, 99},
		{"loss", complete.withLoss(len(complete)/8, 200), 85},
		{"filtered", read(t, "../testdata/captures/filtered-6.12.pcapng.zst"), 70},
	} {
		t.Run(kind.name, func(t *testing.T) {
			flagged, tried := tryMutations(t, kind.capture, kind.percent == 100)
			// A short run may miss one by chance.
			if t.Logf("%d of %d mutations are flagged", flagged, tried); 100*min(flagged+100-kind.percent, flagged+1) < kind.percent*tried {
				t.Errorf("want %d%%", kind.percent)
			}
		})
	}
}

func tryMutations(t *testing.T, original events, complete bool) (flagged, tried int) {
	compared, source := comparedSet{}, original
	if _, err := engine.Run(&source, engine.Options{}, compared); err != nil {
		t.Fatal(err)
	}
	if r := original.verify(t, replay.Options{}); r.Diverged() || r.Compared < r.Ioctls/4 {
		t.Fatal(r)
	}
	r, elsewhere := rand.New(rand.NewPCG(*seed, 0)), 0
	for try := range *tries {
		// A quick run gives a capture with a gap, whose searches are slow, every third kind.
		if !complete && *tries == len(mutations) && try%3 != 0 {
			continue
		}
		m := mutations[try%len(mutations)]
		mutated, event := original.mutate(m.apply, r)
		if event == nil {
			if complete {
				t.Fatalf("the capture has nothing for the mutation %q", m.name)
			}
			continue
		}
		until := mutated[min(slices.Index(mutated, event)+400, len(mutated)-1)].ID
		report := mutated.verify(t, replay.Options{Until: until})
		if !report.Diverged() && compared[event.ID] {
			// What contradicts it may come much later.
			report = mutated.verify(t, replay.Options{})
		}
		tried++
		switch {
		case report.Diverged():
			// An output that some order allows is reported where another contradicts it.
			if flagged++; complete && report.Divergences[0].Event != event.ID {
				t.Logf("try %d, %s at event %d is flagged elsewhere:\n%v", try, m.name, event.ID, report)
				elsewhere++
			}
		case compared[event.ID]:
			t.Errorf("try %d, %s at event %d (%v) is not flagged, though it counted as compared:\n%v", try, m.name, event.ID, commands(event), report)
		default:
			t.Logf("try %d, %s at event %d is not flagged", try, m.name, event.ID)
		}
	}
	if elsewhere > tried/50 {
		t.Errorf("%d of %d mutations are flagged at another event", elsewhere, tried)
	}
	return flagged, tried
}
