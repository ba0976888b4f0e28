// Package tasks keeps what an input says about processes and threads. Such
// facts lie anywhere in a file, often long after the events that need them.
package tasks

import (
	"slices"
	"strconv"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

const (
	// MaxTasks bounds each map of a table. Further tasks stay unnamed.
	MaxTasks = 1 << 17
	maxName  = 256
	// perUserRange separates the uids of Android's users.
	perUserRange = 100000
)

// Table is empty as its zero value.
type Table struct {
	threads   map[binder.TID]*Thread
	processes map[binder.PID]binder.Process
	packages  map[binder.UID][]string
	// Changes grows whenever a process may have a new description.
	Changes int
}

// Thread is what is known of a thread.
type Thread struct {
	Name string
	PID  binder.PID
	// certain says that the kernel gave the PID, and not a name or a marker.
	certain bool
}

// Thread returns a thread's entry, which later facts update.
func (t *Table) Thread(tid binder.TID) *Thread {
	thread := t.threads[tid]
	if thread == nil {
		if thread = new(Thread); t.threads == nil {
			t.threads = map[binder.TID]*Thread{}
		}
		if len(t.threads) < MaxTasks {
			t.threads[tid] = thread
		}
	}
	return thread
}

// Place takes the kernel's word for a thread's process.
func (t *Thread) Place(pid binder.PID) {
	if pid > 0 {
		t.PID, t.certain = pid, true
	}
}

// Suggest takes a program's word for it, which may be of another pid namespace.
func (t *Thread) Suggest(pid binder.PID) {
	if !t.certain && pid > 0 {
		t.PID = pid
	}
}

// NameThread sets a thread's name, unless that is empty, and returns its entry.
func (t *Table) NameThread(tid binder.TID, name []byte) *Thread {
	thread := t.Thread(tid)
	if name = name[:min(len(name), maxName)]; len(name) == 0 || thread.Name == string(name) {
		return thread
	}
	thread.Name = string(name)
	t.Changes++
	// libbinder names a pool's threads after their process: "binder:1858_20".
	kind, rest, _ := strings.Cut(thread.Name, ":")
	if number, _, whole := strings.Cut(rest, "_"); whole && strings.HasSuffix(strings.ToLower(kind), "binder") {
		pid, _ := strconv.ParseInt(number, 10, 32)
		thread.Suggest(binder.PID(pid))
	}
	return thread
}

// Describe sets a process's name and uid, where they are given.
func (t *Table) Describe(pid binder.PID, name string, uid binder.UID) {
	p, known := t.processes[pid]
	if !known {
		if p.UID = binder.UnknownUID; len(t.processes) >= MaxTasks {
			return
		}
	}
	before := p
	if name = name[:min(len(name), maxName)]; name != "" && name != p.Name {
		p.Name = strings.Clone(name)
	}
	if uid != binder.UnknownUID {
		p.UID = uid
	}
	if t.processes == nil {
		t.processes = map[binder.PID]binder.Process{}
	}
	if t.Thread(binder.TID(pid)).Place(pid); !known || p != before {
		t.processes[pid] = p
		t.Changes++
	}
}

// AddPackage notes the uid of an Android package.
func (t *Table) AddPackage(name string, uid binder.UID) {
	const maxUIDs, maxSharing = 8192, 64
	if t.packages == nil {
		t.packages = map[binder.UID][]string{}
	}
	names := t.packages[uid]
	if len(name) <= maxName && len(t.packages) < maxUIDs && len(names) < maxSharing && !slices.Contains(names, name) {
		t.packages[uid] = append(names, name)
		t.Changes++
	}
}

// Process describes a process, as far as it is known.
func (t *Table) Process(pid binder.PID) binder.Process {
	p, known := t.processes[pid]
	if !known {
		p.UID = binder.UnknownUID
	}
	if main := t.threads[binder.TID(pid)]; p.Name == "" && main != nil {
		p.Name = main.Name
	}
	if p.UID == binder.UnknownUID {
		return p
	}
	// Daemons share the system's uids with packages, so there only the name decides.
	const firstAppUID = 10000
	id := p.UID % perUserRange
	base, _, _ := strings.Cut(p.Name, ":")
	if names := t.packages[id]; slices.Contains(names, base) {
		p.Package = base
	} else if len(names) == 1 && id >= firstAppUID {
		p.Package = names[0]
	}
	return p
}

// Fill adds what other knows and t does not.
func (t *Table) Fill(other *Table) {
	for pid, p := range other.processes {
		if _, known := t.processes[pid]; !known {
			t.Describe(pid, p.Name, p.UID)
		}
	}
	for tid, from := range other.threads {
		thread := t.Thread(tid)
		if thread.Name == "" {
			thread.Name = from.Name
		}
		if !thread.certain && from.PID != 0 {
			thread.PID, thread.certain = from.PID, from.certain
		}
	}
	for uid, names := range other.packages {
		for _, name := range names {
			t.AddPackage(name, uid)
		}
	}
	t.Changes++
}
