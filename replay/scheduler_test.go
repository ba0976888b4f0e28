package replay_test

import (
	"flag"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
	"github.com/bindertrace/bindertrace/internal/driver/record"
	"github.com/bindertrace/bindertrace/replay"
)

var (
	schedules = flag.Int("schedules", 24, "random schedules to replay")
	onlyKills = flag.Bool("kills", false, "give the schedules frequent kills in place of freezes, and let a search give up")
)

// upsets says how the load is disturbed: after up to gap steps, in one of so many
// ways. The first two ways are kills, and the rest freezes.
// If denyOdds is set, the security policy denies one thing in so many.
type upsets struct {
	gap, kinds, denyOdds int
	rust                 bool
}

var killsAndFreezes, frequentKills, denials = upsets{gap: 12_000, kinds: 4}, upsets{gap: 4_000, kinds: 2}, upsets{gap: 12_000, kinds: 4, denyOdds: 200}

// The emulator's own captures say nothing of its rules. They test the search: each
// has a legal order, and stalls are far more frequent than a guest gives them.
func TestFindsTheOrderOfStalledThreads(t *testing.T) {
	t.Parallel()
	kind := killsAndFreezes
	if *onlyKills {
		kind = frequentKills
	}
	for i := range uint64(*schedules) {
		t.Run(fmt.Sprint(*seed+i), func(t *testing.T) { assertOrderFound(t, scheduled(*seed+i, kind)) })
	}
}

func TestFindsTheOrderAroundDeaths(t *testing.T) {
	t.Parallel()
	for name, seed := range map[string]uint64{
		"a call finds no room just before the unmapping":               94,
		"the capture ends before the unmapping":                        147,
		"an exiting process is handed one call and not others":         182,
		"a handle is counted as it goes and is given again":            50770,
		"a release stands still until the next is asked for":           60751,
		"a call finds no manager and never returns":                    60578,
		"an exiting process still has room for a call that then fails": 60934,
		"a new manager is called before its ioctl returns":             412,
		"a failed allocation returns after the release":                470,
		"the work queue stands still before a release":                 20155,
		"a node is forgotten by a read that returns late":              20560,
		"a call is queued before a release and returns long after":     80373,
		"calls that are never read take the lower handles":             100385,
		"a read that stands still leaves another to ask for a thread":  101239,
		"releases queue up behind one that stands still":               101195,
		"a call stands still until its receiver has died":              101046,
		"a read that stands still has half of a node's release":        102150,
		"a new thread looks for work while another sleeps":             103839,
		"two sleepers that never return are handed a call each":        30771,
	} {
		t.Run(name, func(t *testing.T) { assertOrderFound(t, scheduled(seed, frequentKills)) })
	}
}

func assertOrderFound(t *testing.T, capture events) {
	t.Helper()
	if r := capture.verify(t, replay.Options{}); r.Diverged() || r.Unverified > 0 && !*onlyKills || r.Compared < 2000 {
		t.Error(r)
		capture.keep(t)
	}
}

// scheduler runs tasks on one driver a critical section at a time, in a seeded order.
type scheduler struct {
	*rand.Rand
	driver   *driver.Driver
	device   *driver.Context
	recorder *record.Recorder
	capture  events
	states   []startingState
	now      int
	tasks    []*task
	current  *task
	lastID   int
	mapSize  uint64
	upsets   upsets
	// exiting has lost its memory, which the driver has yet to hear.
	exiting *driver.Process
	// deferred is the kernel's work queue.
	deferred []*driver.Deferred
}

type task struct {
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool
	// It runs once the time is wakeAt and ready says so.
	wakeAt int
	ready  func() bool
}

// One step in stallOdds is followed by a stall of up to longestStall steps.
const stallOdds, longestStall = 400, 4000

func scheduled(seed uint64, kind upsets) events { return schedule(seed, kind, 100_000).capture }

func schedule(seed uint64, kind upsets, steps int) *scheduler {
	s := &scheduler{Rand: rand.New(rand.NewPCG(seed, 0)), lastID: 100, upsets: kind}
	// The smaller buffer is often full.
	s.mapSize = []uint64{64 << 10, 8 << 10}[seed/4%2]
	profile := []driver.Profile{driver.Linux61, driver.Linux612}[seed%2]
	if kind.rust {
		profile = driver.Rust
	}
	s.driver = driver.New(profile)
	s.driver.Hooks.Permit = func(_ *driver.Call, access driver.Access, _ *driver.Process) bool {
		return kind.denyOdds == 0 || access == driver.AccessManager || s.IntN(kind.denyOdds) != 0
	}
	s.device = s.driver.NewContext(1, "binder")
	s.recorder = record.Attach(s.driver, &s.capture, func() binder.Time { return binder.Time(s.now) }, binder.Info{})
	s.spawn(s.runWorkQueue)
	s.spawn(func() { s.direct([]uint32{0, 3}[seed/2%2]) })
	s.run(steps)
	return s
}

// startingState is the state file as it was after so many events.
type startingState struct {
	at     int
	events events
}

func (s *scheduler) readState() {
	state := startingState{at: len(s.capture)}
	for _, p := range s.driver.Processes() {
		state.events = append(state.events, &binder.Event{
			Kind: binder.KindState, Prior: true, Time: binder.Time(s.now), Device: 1, Open: p.ID, PID: p.PID, Data: []byte(p.Dump()),
		})
	}
	s.states = append(s.states, state)
}

func (s *scheduler) spawn(body func()) {
	t := &task{}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (ended{}) {
				panic(cause)
			}
		}()
		t.yield = yield
		body()
	})
	s.tasks = append(s.tasks, t)
}

// ended unwinds a task that is not to go on.
type ended struct{}

func (s *scheduler) run(steps int) {
	var cpus [2]*task
	runnable := func(t *task) bool { return t != nil && t.wakeAt <= s.now && (t.ready == nil || t.ready()) }
	for ; steps > 0; s.now++ {
		cpu := s.IntN(len(cpus))
		if !runnable(cpus[cpu]) || s.IntN(200) == 0 {
			cpus[cpu] = nil
			for i, from := 0, s.IntN(len(s.tasks)); i < len(s.tasks) && cpus[cpu] == nil; i++ {
				if t := s.tasks[(from+i)%len(s.tasks)]; t != cpus[1-cpu] && runnable(t) {
					cpus[cpu] = t
				}
			}
		}
		if s.current = cpus[cpu]; s.current == nil {
			continue
		}
		if steps--; steps%5000 == 1 {
			s.readState()
		}
		if _, alive := s.current.resume(); !alive {
			s.tasks, cpus[cpu] = slices.DeleteFunc(s.tasks, func(t *task) bool { return t == s.current }), nil
		} else if s.IntN(stallOdds) == 0 {
			s.current.wakeAt = max(s.current.wakeAt, s.now+int(math.Pow(longestStall, s.Float64())))
		}
	}
	for _, t := range s.tasks {
		t.stop()
	}
}

// await ends a step. A nil condition holds at once.
func (s *scheduler) await(ready func() bool) {
	t := s.current
	if t.ready = ready; !t.yield(struct{}{}) {
		panic(ended{})
	}
}

func (s *scheduler) sleep(most int) {
	s.current.wakeAt = s.now + s.IntN(most)
	s.await(nil)
}

func (s *scheduler) runWorkQueue() {
	for {
		s.await(func() bool { return len(s.deferred) > 0 })
		if s.deferred[0].Step() == driver.Done {
			s.deferred = s.deferred[1:]
		}
	}
}
