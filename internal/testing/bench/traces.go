package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	pt "github.com/bindertrace/bindertrace/internal/testing/perfettotest"
)

const (
	traceSize = 500e6
	traceCPUs = 8
)

// tracedCall is one call of the made-up traces. Its id is also its place in them.
type tracedCall struct {
	at                        time.Duration
	id, cpu                   int
	caller, server, thread    int
	code, size                int
	oneway                    bool
	clientSlices, otherEvents int
}

// tracedCalls follows the Pixel 6a's mix of calls, where half are oneway. Each has
// that many events of the scheduler and slices of other code around it.
func tracedCalls(noise int) func() tracedCall {
	random, id := rand.New(rand.NewPCG(1, 1)), 0
	return func() tracedCall {
		id += 2
		server := 1000 + 100*random.IntN(servers)
		return tracedCall{
			at: time.Second + time.Duration(id)*100*time.Microsecond, id: id, cpu: random.IntN(traceCPUs),
			caller: 5000 + random.IntN(clients), server: server, thread: server + 1 + random.IntN(4),
			code: 1 + random.IntN(20), size: 100 + 4*random.IntN(200), oneway: random.IntN(2) == 0, clientSlices: noise / 4, otherEvents: noise / 2,
		}
	}
}

func (c *tracedCall) flags() int {
	if c.oneway {
		return 0x11
	}
	return 0x10
}

func (c *tracedCall) slice() string {
	return fmt.Sprintf("AIDL::java::ISystem::method%d::server", c.code)
}

func (c *tracedCall) perfetto() []byte {
	const schedSwitch = 4
	var events [][]byte
	for range c.clientSlices {
		events = append(events, pt.Begin(c.at, c.caller, c.caller, "Choreographer#doFrame 1234567"), pt.End(c.at, c.caller, c.caller))
	}
	for range c.otherEvents {
		events = append(events, pt.Event(c.at, c.caller, schedSwitch, pt.Message(1, []byte("RenderThread")), pt.Number(2, c.caller), pt.Number(3, 120),
			pt.Number(4, 1), pt.Message(5, []byte("swapper/1")), pt.Number(6, 0), pt.Number(7, 120)))
	}
	events = append(events, pt.Send(c.at, c.caller, pt.Transaction{ID: c.id, Node: c.server, ToPID: c.server, Code: c.code, Flags: c.flags(), Size: c.size}),
		pt.Receive(c.at+20e3, c.thread, c.id), pt.Begin(c.at+30e3, c.server, c.thread, c.slice()), pt.End(c.at+80e3, c.server, c.thread))
	if !c.oneway {
		events = append(events, pt.Send(c.at+90e3, c.thread, pt.Transaction{ID: c.id + 1, ToPID: c.caller, ToTID: c.caller, Size: 8, Reply: true}),
			pt.Receive(c.at+99e3, c.caller, c.id+1))
	}
	return slices.Concat(events...)
}

func writePerfetto(out io.Writer, noise int) {
	const bundleSize = 16 << 10
	var bundles [traceCPUs][]byte
	for next, written := tracedCalls(noise), 0; written < traceSize; {
		c := next()
		if bundles[c.cpu] = append(bundles[c.cpu], c.perfetto()...); len(bundles[c.cpu]) > bundleSize {
			n, _ := out.Write(pt.Bundle(c.cpu, bundles[c.cpu]))
			written, bundles[c.cpu] = written+max(n, bundleSize), nil
		}
	}
	// Names come last, which costs a second pass.
	for i := range servers {
		_, _ = out.Write(pt.Process(1000+100*i, 1000, fmt.Sprint("server", i), nil))
	}
}

func writeFtrace(out io.Writer, noise int) {
	for next, written := tracedCalls(noise), 0; written < traceSize; {
		c := next()
		line := func(after time.Duration, tid, pid int, format string, args ...any) {
			n, _ := fmt.Fprintf(out, "%16s-%-7d (%7d) [%03d] ..... %12.6f: %s\n", "thread", tid, pid, c.cpu, (c.at + after).Seconds(), fmt.Sprintf(format, args...))
			written += max(n, 1)
		}
		const send = "binder_transaction: transaction=%d dest_node=%d dest_proc=%d dest_thread=%d reply=%d flags=%#x code=%#x"
		const allocate = "binder_transaction_alloc_buf: transaction=%d data_size=%d offsets_size=0 extra_buffers_size=0"
		for range c.clientSlices {
			line(0, c.caller, c.caller, "tracing_mark_write: B|%d|Choreographer#doFrame 1234567", c.caller)
			line(0, c.caller, c.caller, "tracing_mark_write: E|%d", c.caller)
		}
		for range c.otherEvents {
			line(0, c.caller, c.caller, "sched_switch: prev_comm=RenderThread prev_pid=%d prev_prio=120 prev_state=S ==> next_comm=swapper/1 next_pid=0 next_prio=120", c.caller)
		}
		line(0, c.caller, c.caller, send, c.id, c.server, c.server, 0, 0, c.flags(), c.code)
		line(0, c.caller, c.caller, allocate, c.id, c.size)
		line(20e3, c.thread, c.server, "binder_transaction_received: transaction=%d", c.id)
		line(30e3, c.thread, c.server, "tracing_mark_write: B|%d|%s", c.server, c.slice())
		if line(80e3, c.thread, c.server, "tracing_mark_write: E|%d", c.server); !c.oneway {
			line(90e3, c.thread, c.server, send, c.id+1, 0, c.caller, c.caller, 1, 0, 0)
			line(90e3, c.thread, c.server, allocate, c.id+1, 8)
			line(99e3, c.caller, c.caller, "binder_transaction_received: transaction=%d", c.id+1)
		}
	}
}

// phoneNoise gives a call about the 2 KB of trace that it has in a phone's.
const phoneNoise = 40

var traceKinds = []struct {
	name, file string
	noise      int
	write      func(io.Writer, int)
}{
	{"A Perfetto trace with a phone's share of Binder", "phone.perfetto-trace", phoneNoise, writePerfetto},
	{"A Perfetto trace of Binder alone", "binder.perfetto-trace", 0, writePerfetto},
	{"ftrace text with a phone's share of Binder", "phone.ftrace", phoneNoise, writeFtrace},
	{"ftrace text of Binder alone", "binder.ftrace", 0, writeFtrace},
}

func makeTrace(path string, noise int, write func(io.Writer, int)) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	log.Print("generating ", path)
	file, err := os.Create(path + ".part")
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(file, 1<<20) // It keeps the first error for Flush.
	write(out, noise)
	if err := cmp.Or(out.Flush(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// measureTraces prints how fast traces of 500 MB are read, beside one of our own captures.
func measureTraces() error {
	capture, err := captureOf(*calls)
	names, paths := []string{"A capture"}, []string{capture}
	for _, kind := range traceKinds {
		names, paths = append(names, kind.name), append(paths, filepath.Join(*folder, kind.file))
		err = cmp.Or(err, makeTrace(paths[len(paths)-1], kind.noise, kind.write))
	}
	if err != nil || *runs == 0 {
		return err
	}
	costs := make([][2]cost, len(paths))
	for range *runs {
		for i, path := range paths {
			if err := cmp.Or(costs[i][0].measure(1, *program, "stats", path), costs[i][1].measure(1, *program, "decode", path)); err != nil {
				return err
			}
		}
	}
	fmt.Println("| Input | `stats`, MB a second | For each second of CPU | Resident | `decode`, MB a second | For each second of CPU | Resident |\n|---|---|---|---|---|---|---|")
	for i, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		fmt.Printf("| %s |", names[i])
		for _, c := range costs[i] {
			size := float64(info.Size()) / 1e6
			fmt.Printf(" %.0f | %.0f | %d MB |", size/c.wall.Seconds(), size/c.cpu.Seconds(), c.resident/1e6)
		}
		fmt.Println()
	}
	return nil
}
