package session

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/internal/base/display"
	"github.com/bindertrace/bindertrace/internal/output/outfile"
)

// rotation writes a stream to numbered files, and opens each with what it needs
// to be read alone.
type rotation struct {
	*schemaFile
	plan  *Plan
	part  int
	calls *decode.Decoder
	named announcer
	// opening is the size of the present file's repeat of what is known.
	opening int64

	info      binder.Info
	devices   []binder.Event
	processes map[binder.PID]binder.Event
	opens     map[binder.OpenID]*liveOpen
	// openCounts tells when a process is done with the driver.
	openCounts map[binder.PID]int
	entered    map[binder.TID]binder.Event
}

type liveOpen struct{ open, mapping binder.Event }

func newRotation(p *Plan) (_ *rotation, err error) {
	r := &rotation{
		plan: p, named: announcer{}, processes: map[binder.PID]binder.Event{},
		opens: map[binder.OpenID]*liveOpen{}, openCounts: map[binder.PID]int{}, entered: map[binder.TID]binder.Event{},
	}
	r.calls = decode.NewDecoder(decode.Options{AsFinished: true}, func(*decode.Call) error { return nil })
	r.schemaFile, err = p.openFile(r.path(0))
	return r, err
}

// path numbers files from 1, so that run.pcapng becomes run-00001.pcapng, and
// run.pcapng.zst becomes run-00001.pcapng.zst.
func (r *rotation) path(part int) string {
	path := r.plan.Path
	stem := path[:len(path)-len(outfile.CompressionOf(path))]
	stem = strings.TrimSuffix(stem, filepath.Ext(stem))
	return fmt.Sprintf("%s-%05d%s", stem, part+1, path[len(stem):])
}

// eventRoom is more than the usual event takes besides its parcel, plus a file's statistics.
const eventRoom = 1024

func (r *rotation) WriteEvent(e *binder.Event) error {
	room, err := r.hasRoom(int64(len(e.Transaction.Data))+eventRoom, int64(r.plan.RotateSize))
	if err != nil {
		return err
	}
	// Files are joined again by dropping the Prior events that open them. And a
	// limit that is smaller than that opening must not make a file of each event.
	full := !room && r.Size() > 2*r.opening
	if full && !e.Prior && e.Kind != binder.KindInfo && e.Kind != binder.KindEnd {
		if err := r.rotate(e.Time); err != nil {
			return err
		}
	}
	r.remember(e)
	if err := r.calls.WriteEvent(e); err != nil {
		return err
	}
	if e.Kind == binder.KindSend && r.part > 0 {
		if c := r.calls.CallOfThread(e.Open, e.TID); c != nil {
			if err := r.named.announce(r.schemaFile, e, c.Service); err != nil {
				return err
			}
		}
	}
	return r.schemaFile.WriteEvent(e)
}

func (r *rotation) remember(e *binder.Event) {
	repeat := func() binder.Event {
		kept := *e
		kept.Marks, kept.Prior = nil, true
		return kept
	}
	switch e.Kind {
	case binder.KindInfo:
		r.info = *e.Info
	case binder.KindDevice:
		r.devices = append(r.devices, repeat())
	case binder.KindProcess:
		r.processes[e.PID] = repeat()
	case binder.KindOpen:
		r.opens[e.Open] = &liveOpen{open: repeat()}
		r.openCounts[e.PID]++
	case binder.KindMmap, binder.KindUnmap:
		if o := r.opens[e.Open]; o != nil && e.Errno == 0 {
			o.mapping = repeat()
		}
	case binder.KindRelease:
		delete(r.opens, e.Open)
		if r.openCounts[e.PID]--; r.openCounts[e.PID] <= 0 {
			delete(r.openCounts, e.PID)
			delete(r.processes, e.PID)
		}
	case binder.KindEnter:
		r.entered[e.TID] = priorEnter(e)
	case binder.KindExit:
		delete(r.entered, e.TID)
	}
}

func (r *rotation) rotate(now binder.Time) error {
	if err := r.Close(); err != nil {
		return err
	}
	// Make room first: the limit may be all that the disk has.
	if oldest := r.part + 1 - r.plan.RotateFiles; r.plan.RotateFiles > 0 && oldest >= 0 {
		if err := os.Remove(r.path(oldest)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	next, err := r.plan.openFile(r.path(r.part + 1))
	if err != nil {
		return err
	}
	r.schemaFile, r.part = next, r.part+1
	clear(r.named)
	for _, e := range r.openingEvents() {
		e.Time = now
		if err := r.schemaFile.WriteEvent(&e); err != nil {
			return err
		}
	}
	r.opening = r.Size()
	return nil
}

func (r *rotation) openingEvents() []binder.Event {
	info := r.info
	info.Continues, info.Part = true, r.part
	events := append([]binder.Event{{Kind: binder.KindInfo, Info: &info}}, r.devices...)

	maps.DeleteFunc(r.entered, func(_ binder.TID, e binder.Event) bool { return r.opens[e.Open] == nil })
	for _, pid := range slices.Sorted(maps.Keys(r.processes)) {
		events = append(events, r.processes[pid])
	}
	for _, id := range slices.Sorted(maps.Keys(r.opens)) {
		o := r.opens[id]
		if events = append(events, o.open); o.mapping.Kind == binder.KindMmap {
			events = append(events, o.mapping)
		}
	}
	for _, tid := range slices.Sorted(maps.Keys(r.entered)) {
		events = append(events, r.entered[tid])
	}
	return events
}

func (r *rotation) Summary() string {
	oldest := 0
	if r.plan.RotateFiles > 0 {
		oldest = max(r.part+1-r.plan.RotateFiles, 0)
	}
	if oldest == r.part {
		return r.schemaFile.Summary()
	}
	return fmt.Sprintf("kept %s, %s to %s", display.Count(r.part+1-oldest, "file"), r.path(oldest), r.path(r.part))
}
