package conformance

import (
	"io"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/driver"
	"github.com/bindertrace/bindertrace/internal/driver/record"
	"github.com/bindertrace/bindertrace/replay"
)

// recording is a capture in memory.
type recording []*binder.Event

func (r *recording) WriteEvent(e *binder.Event) error {
	*r = append(*r, e.Clone())
	return nil
}

func (r *recording) ReadEvent(e *binder.Event) error {
	if len(*r) == 0 {
		return io.EOF
	}
	*e, *r = *(*r)[0], (*r)[1:]
	return nil
}

// scriptsToReplay returns the scenarios, and then some generated scripts.
func scriptsToReplay(t *testing.T, profile driver.Profile, generated uint64) (scripts []*Script) {
	for _, s := range loadScenarios(t) {
		if !s.Unlabelled {
			scripts = append(scripts, &s.Script)
		}
	}
	for name := range witnesses {
		scripts = append(scripts, witness(name))
	}
	for seed := range generated {
		scripts = append(scripts, Generate(*firstSeed-1+seed, profile, scriptSteps))
	}
	return scripts
}

// The scripts do all that a careless or hostile program can, and a kernel gave the
// same results. So any divergence here is replay's mistake.
func TestScriptsReplay(t *testing.T) {
	for _, profile := range []driver.Profile{driver.Linux612, driver.Rust} {
		for _, s := range scriptsToReplay(t, profile, uint64(*operations/20_000)) {
			var capture recording
			emulate(t, s, profile, Options{Prepare: func(d *driver.Driver) {
				// Time passes so fast that any work which waits is a lost wake-up.
				record.Attach(d, &capture, func() binder.Time { return binder.Time(len(capture)) * 100e6 }, binder.Info{})
			}})
			if r, err := replay.Verify(&capture, replay.Options{}); err != nil || r.Diverged() {
				t.Errorf("%s on %s: %v\n%.600v", s.Name, profile.Name, err, r)
			}
		}
	}
}
