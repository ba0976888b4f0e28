package capture

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/bindertrace/bindertrace/binder"
)

// driverState is the driver's state file, cut into sections.
type driverState struct {
	deadNodes []byte
	// opens has the oldest first.
	opens []stateSection
	// began and ended enclose the reading, on the records' clock.
	began, ended uint64
}

// stateSection is what the file says of one open.
type stateSection struct {
	pid     binder.PID
	context string
	text    []byte
}

func parseState(text []byte) driverState {
	var state driverState
	text = bytes.TrimPrefix(text, []byte("binder state:"))
	// The driver lists the newest first, so cut from the end.
	for {
		at := bytes.LastIndex(text, []byte("\nproc "))
		if at < 0 {
			break
		}
		section := stateSection{text: text[at+1:]}
		if _, err := fmt.Sscanf(string(section.text[:min(len(section.text), 512)]), "proc %d\ncontext %s", &section.pid, &section.context); err == nil {
			state.opens = append(state.opens, section)
		}
		text = text[:at+1]
	}
	state.deadNodes = bytes.TrimPrefix(text, []byte("\n"))
	return state
}

// lines yields the words of the lines that begin with a keyword.
func (s *stateSection) lines(keyword string) func(func([][]byte) bool) {
	return func(yield func([][]byte) bool) {
		prefix := []byte("  " + keyword + " ")
		for line := range bytes.Lines(s.text) {
			if bytes.HasPrefix(line, prefix) && !yield(bytes.Fields(line)) {
				return
			}
		}
	}
}

func stateNumber(word []byte, base int) uint64 {
	n, _ := strconv.ParseUint(string(bytes.TrimSuffix(word, []byte(":"))), base, 64)
	return n
}

// nodes reads lines such as "node 5: u0000000000001000 c0000000000002000 ...".
func (s *stateSection) nodes() map[binder.NodeID]binder.Address {
	nodes := map[binder.NodeID]binder.Address{}
	for words := range s.lines("node") {
		if len(words) > 2 {
			nodes[binder.NodeID(stateNumber(words[1], 10))] = binder.Address(stateNumber(words[2][1:], 16))
		}
	}
	return nodes
}

// refs reads lines such as "ref 7: desc 1 node 5 s 1 w 1", and leaves out dead nodes.
func (s *stateSection) refs() map[binder.Handle]binder.NodeID {
	refs := map[binder.Handle]binder.NodeID{}
	for words := range s.lines("ref") {
		if len(words) > 5 && string(words[4]) == "node" {
			refs[binder.Handle(stateNumber(words[3], 10))] = binder.NodeID(stateNumber(words[5], 10))
		}
	}
	return refs
}

// queuedCall is a call that no thread has taken yet.
type queuedCall struct {
	code                  uint32
	flags                 binder.Flags
	node                  binder.NodeID
	dataSize, offsetsSize uint64
}

// queuedCalls reads lines such as "pending async transaction 9: ... code 1
// flags 11 ... node 5 size 4:0 ...". A reply's line has no node.
func (s *stateSection) queuedCalls() (calls []queuedCall) {
	for line := range bytes.Lines(s.text) {
		if !bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("pending ")) {
			continue
		}
		after := func(keyword, format string, values ...any) bool {
			_, rest, _ := bytes.Cut(line, []byte(" "+keyword+" "))
			_, err := fmt.Sscanf(string(rest), format, values...)
			return err == nil
		}
		var c queuedCall
		if after("code", "%x flags %x", &c.code, &c.flags) && after("node", "%d size %d:%d", &c.node, &c.dataSize, &c.offsetsSize) {
			calls = append(calls, c)
		}
	}
	return calls
}
