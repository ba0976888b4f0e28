// Command bench measures how fast bindertrace reads large captures, and in how
// much memory, beside tshark and a bare gopacket loop. "make bench-files" runs it.
package main

import (
	"bufio"
	"cmp"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/gopacket/pcapgo"

	"github.com/bindertrace/bindertrace/decode"
)

//go:embed traffic.aidl
var trafficAIDL []byte

var (
	program = flag.String("program", "./bindertrace", "the program to measure")
	folder  = flag.String("dir", filepath.Join(os.TempDir(), "bindertrace-bench"), "where to keep the captures, about 4 GB")
	calls   = flag.Int("calls", 200_000, "the calls in the short capture")
	runs    = flag.Int("runs", 3, "runs of each command, of which the fastest counts")
	pack    = flag.String("pack", "", "a pack to measure start-up with, in place of a made-up one of Android's size")
	only    = flag.String("only", "", "measure only the commands that contain this")
	loop    = flag.String("loop", "", "be the bare gopacket loop over this file")
)

func main() {
	log.SetFlags(0)
	flag.Parse()
	work := measureAll
	if *loop != "" {
		work = bareLoop
	}
	if err := work(); err != nil {
		log.Fatal(err)
	}
}

func bareLoop() error {
	file, err := os.Open(*loop)
	if err != nil {
		return err
	}
	defer file.Close()
	reader, err := pcapgo.NewNgReader(bufio.NewReaderSize(file, 1<<20), pcapgo.DefaultNgReaderOptions)
	for err == nil {
		_, _, err = reader.ReadPacketData()
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// cost is the least of several runs.
type cost struct {
	wall, cpu time.Duration
	resident  int64
}

func measure(times int, command ...string) (least cost, _ error) {
	for run := range times {
		cmd, start := exec.Command(command[0], command[1:]...), time.Now()
		// No personal plugin may slow tshark down.
		cmd.Env = append(os.Environ(), "HOME="+*folder, "XDG_CONFIG_HOME="+*folder)
		if err := cmd.Run(); err != nil {
			return least, fmt.Errorf("%s: %w", strings.Join(command, " "), err)
		}
		c := cost{time.Since(start), cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), peakResident(cmd.ProcessState)}
		if run == 0 {
			least = c
		}
		least = cost{min(least.wall, c.wall), min(least.cpu, c.cpu), max(least.resident, c.resident)}
	}
	return least, nil
}

// captures makes the two captures unless they exist. Do that in a run of its own,
// with -runs 0: a process's peak memory counts towards those that it starts.
func captures() (paths [2]string, _ error) {
	aidl := filepath.Join(*folder, "traffic.aidl")
	if err := cmp.Or(os.MkdirAll(*folder, 0o700), os.WriteFile(aidl, trafficAIDL, 0o600)); err != nil {
		return paths, err
	}
	schemas, err := decode.LoadSchemas(aidl)
	for i, n := range [...]int{*calls, 10 * *calls} {
		paths[i] = filepath.Join(*folder, fmt.Sprintf("calls-%d.pcapng", n))
		if _, missing := os.Stat(paths[i]); err == nil && missing != nil {
			log.Print("generating ", paths[i])
			err = generate(paths[i], n, schemas)
		}
	}
	return paths, err
}

func measureAll() error {
	paths, err := captures()
	if err != nil || *runs == 0 {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	fmt.Println("| Command | Wall | CPU | Resident | Wall ÷ loop | tshark ÷ wall | Ten times as long: wall | CPU | Resident |\n|---|---|---|---|---|---|---|---|---|")
	var bare, tshark cost
	for i, line := range []string{
		"LOOP -loop FILE", "tshark -n -r FILE", "decode FILE", "decode FILE --format json", "stats FILE", "replay FILE", "diff FILE FILE",
		"export FILE --format perfetto", "export FILE --format mermaid",
	} {
		if i > 1 && !strings.Contains(line, *only) {
			continue
		}
		var costs [2]cost
		// tshark needs minutes and gigabytes for the long capture.
		for size := 0; size < 2 && (size == 0 || i != 1) && err == nil; size++ {
			command := strings.Fields(line)
			for j := range command {
				command[j] = cmp.Or(map[string]string{"FILE": paths[size], "LOOP": self}[command[j]], command[j])
			}
			if i > 1 {
				command = append([]string{*program}, command...)
			}
			costs[size], err = measure(max(*runs-size*2, 1), command...)
		}
		if err != nil {
			return err
		}
		short, long := costs[0], costs[1]
		switch i {
		case 0:
			bare, line = short, "bare gopacket loop"
		case 1:
			tshark = short
			fmt.Printf("| tshark | %.2f s | %.2f s | %d MB | %.1f | 1.0 | | | |\n", short.wall.Seconds(), short.cpu.Seconds(), short.resident/1e6, ratio(short.wall, bare.wall))
			continue
		}
		fmt.Printf("| %s | %.2f s | %.2f s | %d MB | %.1f | %.1f | × %.1f | × %.1f | %d MB |\n", strings.ReplaceAll(line, " FILE", ""),
			short.wall.Seconds(), short.cpu.Seconds(), short.resident/1e6, ratio(short.wall, bare.wall), ratio(tshark.wall, short.wall),
			ratio(long.wall, short.wall), ratio(long.cpu, short.cpu), long.resident/1e6)
	}
	return measureStartUp()
}

func ratio(a, b time.Duration) float64 { return float64(a) / float64(b) }

func measureStartUp() error {
	const small = "testdata/captures/story-6.1.pcapng"
	if *pack == "" {
		*pack = filepath.Join(*folder, "large.pack")
		if err := makeLargePack(*pack); err != nil {
			return err
		}
	}
	help, helpErr := measure(20, *program, "--help")
	withPack, err := measure(20, *program, "decode", small, "--schema", *pack)
	fmt.Printf("\n--help takes %v, and decoding the story with %s %v: %.1f times as long (CPU: %.1f)\n",
		help.wall, filepath.Base(*pack), withPack.wall, ratio(withPack.wall, help.wall), ratio(withPack.cpu, help.cpu))
	return cmp.Or(helpErr, err)
}

// makeLargePack stands in for all of Android's interfaces, which are not in this repository.
func makeLargePack(path string) error {
	var source strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&source, "interface IService%d {\n", i)
		for j := range 10 {
			fmt.Fprintf(&source, "  int method%dOf%d(String name, in int[] values);\n", j, i)
		}
		source.WriteString("}\n")
	}
	if err := os.WriteFile(path+".aidl", []byte(source.String()), 0o600); err != nil {
		return err
	}
	return exec.Command(*program, "schema", "build", path+".aidl", "-w", path).Run()
}
