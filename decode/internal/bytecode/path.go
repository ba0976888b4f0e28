package bytecode

import (
	"slices"

	"github.com/bindertrace/bindertrace/decode/value"
)

// Objects of one class differ in their values, but the code takes few paths
// through them. So a run is recorded as the questions that it put to the parcel,
// each with its answer, and a template of the result. Another object that gives
// the same answers needs no run: its values go into the template.
//
// This rests on two invariants:
//
//   - A run depends on nothing but the answers. All that looks at the content
//     of a value asks a question, or else abandons the recording (record.go).
//   - So two runs ask the same questions until an answer differs, and the paths
//     of a class form a tree.

// term numbers the values that a path reads or computes, from 1. Term 0 stands for a constant.
type term uint16

type questionKind uint8

const (
	// These make a new term. The first four read it: by the encoding in variant, as class, or up to the offset x.
	askNumber questionKind = iota
	askValue
	askClass
	askSkip
	// askOffset asks for the measure of the parcel that is in variant.
	askOffset
	// askResult applies the operation in variant to x and y.
	askResult
	// askSize measures x, and askItem takes its item number literal.
	askSize
	askItem

	// These make none. askHolds tests x and y by the condition in variant.
	askHolds
	askWhichNumber
	askWhichText
	// askIsText asks whether the bytes of x can be shown as a string.
	askIsText
	// askGuess asks whether this attempt takes the less likely side of branch.
	askGuess
	// endGuess has no answer. It notes that all since the end of x rests on a guess.
	endGuess
)

type question struct {
	kind    questionKind
	variant uint8
	// An operand whose term is 0 is literal.
	x, y    term
	literal int64
	class   *class
	branch  *branch
}

type answer struct {
	n    int64
	text string
}

// equals is faster than ==, since few answers have a text.
func (a answer) equals(b answer) bool {
	return a.n == b.n && (len(a.text)|len(b.text) == 0 || a.text == b.text)
}

// outline is all that code can tell of a value without asking more.
func outline(v *value.Value) answer {
	if v == nil {
		return answer{}
	}
	return answer{int64(v.Kind)<<1 | boolean(v.Inferred).n, v.Type}
}

type step struct {
	question
	answer answer
	// other starts with the same question and another answer, or is nil.
	other *path
}

type path struct {
	steps    []step
	template template
}

func (p *path) size() int { return len(p.steps) + len(p.template) }

// add puts a new path into the tree that p starts, and returns by how much that has grown.
func (p *path) add(fresh *path) int {
	for i, steps := 0, fresh.steps; len(steps) > 0 && i < len(p.steps) && p.steps[i].question == steps[0].question; i, steps = i+1, steps[1:] {
		for answers := 1; p.steps[i].answer != steps[0].answer; answers++ {
			if answers == maxAnswers {
				return 0
			}
			s := &p.steps[i]
			if s.other == nil {
				s.other = &path{slices.Clone(steps), fresh.template}
				return s.other.size()
			}
			p, i = s.other, 0
		}
	}
	return 0
}
