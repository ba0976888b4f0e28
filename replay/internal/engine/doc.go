// Package engine runs a capture through the emulated driver and compares
// every output.
//
// A capture fixes the order of events but not of the driver's critical sections
// between them. The engine turns events and marks into a timeline of ticks. Each
// tick is a barrier for one thread: its steps up to that point have run by then,
// and the next have not. Within those bounds the order is open, and is found in
// three stages.
//
//   - A step runs as late as its barriers allow, unless a guide brings it forward
//     because the recording shows that it came first (guide_*.go, forward.go).
//   - If an output then differs, the step to blame is held back (blame.go).
//     Failing that, the recent ops are timed at random (sample.go), and a search
//     reverses pairs of overlapping steps (search.go).
//   - If none does, resolve.go gives the verdict, and the driver goes on from its
//     own result or is brought in line with the recorded one (adopt.go).
//
// What a capture lacks is followed in doubt*.go, taken from the recording in
// seed.go, learn*.go and refusal.go, and counted in verdict.go.
//
// # Invariants
//
//  1. Every order that is tried is legal. A guide or a search only chooses which
//     op takes the next step, within the barriers, and which sleeper is woken.
//  2. The driver's state is written directly (driver/set.go) only for a choice of
//     that kind or for an object that is in doubt. An ioctl whose output was
//     used for the latter is unverified.
//  3. What excuses a difference also keeps a match from counting as compared.
//  4. All that a tick changes is in the driver, in a tag or in a [driver.Cell], so
//     going back to a checkpoint undoes it. The timeline, and what a search has
//     decided ([op.after], [op.timing], [op.resolution]), outlive that on purpose.
//  5. Running the same ticks with the same decisions gives the same state.
//  6. Each call of [engine.resolve] adds a decision or spends credit, and credit is
//     earned only by getting further, so a replay ends in time linear in its file.
//  7. An event is handed on only once it is too old to go back to. Memory is bounded
//     by that history, the look-ahead and the driver's live state.
package engine

import "encoding/binary"

var le = binary.LittleEndian
