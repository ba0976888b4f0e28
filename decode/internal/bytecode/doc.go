// Package bytecode reads a parcel by running the device's own Java against it.
//
// A hand-written Parcelable has no layout but its createFromParcel, so a
// [Machine] interprets that, and notes what each read returns and where it goes:
//
//   - Every read adds a node to a trace, and the value that the code gets
//     remembers its node through moves, arithmetic and calls (heap.go, trace.go).
//   - A call that is handed the parcel must run, or the read fails. Any other
//     call is best effort, and may return "unknown" (call.go).
//   - A branch on an unknown value that decides what is read is a guess. The
//     caller tries other guesses until the parcel adds up (branch.go).
//   - At the end each node is named by the field that holds it (place.go), and
//     the trace becomes a tree of values (tree.go).
//   - A run is remembered, so that other objects that take the same path through
//     the code need none (path.go).
//
// Both the code and the parcel are untrusted. The machine can reach nothing but
// its [Parcel] and its classes: no file, clock or network. What one object does
// changes nothing for the next parcel but its speed.
package bytecode

// Limits on one parcel, over all the guesses that are tried on it.
const (
	// A step is an instruction, or a field or element that is made or visited.
	baseSteps    = 1 << 20
	stepsPerByte = 256
	// helperSteps is the most for one call that is not handed the parcel.
	helperSteps = 50_000
	maxFrames   = 256
	// maxCells counts objects with their fields and elements, at 24 bytes each.
	maxCells = 1 << 21
	maxNodes = 200_000
	// maxText is the longest string that code can build.
	maxText = 4096
)

// Limits on what a machine keeps between parcels.
const (
	initializerSteps = 200_000
	// maxLoaded counts instructions, members, and the cells of static initializers.
	maxLoaded = 1 << 19
	// These count the steps and the values of paths, at about 100 bytes each.
	// maxEffort is for all recordings of one class, even those that come to nothing.
	maxPath       = 1 << 11
	maxEffort     = 1 << 13
	maxRemembered = 1 << 16
	// maxAnswers is the most that are remembered to one question, and maxAnswerText the longest.
	maxAnswers    = 16
	maxAnswerText = 256
)
