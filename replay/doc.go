// Package replay checks a capture against the emulated driver, and compares
// two captures with each other.
//
// [Verify] gives the emulator the recorded inputs and compares every output.
// [Diff] compares what the calls of two runs mean. Both stream their input, give
// the same result every time, and need no privilege. docs/replay.md says what
// each proves.
package replay
