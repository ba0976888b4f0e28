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
//   - A class that only copies values into fields need not be run again (fixed.go).
//
// Both the code and the parcel are untrusted. The machine can reach nothing but
// its [Parcel] and its classes: no file, clock or network. What one parcel does
// leaves no trace for the next.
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
	// trialSteps is the most for a trial run.
	trialSteps = 5_000
	// maxLoaded counts instructions, members, and the cells of static initializers.
	maxLoaded = 1 << 19
)
