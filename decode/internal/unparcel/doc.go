// Package unparcel turns the bytes of a parcel into values.
//
// A parcel has no type tags, so a wrong schema reads as plausible nonsense.
// The readers therefore check all that the format lets them: flags are 0 or 1,
// strings end in NUL, objects lie where the offsets say and nowhere else, and
// no byte is left over. At the first contradiction they stop and say so.
package unparcel

// Limits, above anything real, on what one parcel may decode to.
const (
	maxDepth   = 64
	maxValues  = 100_000
	maxRereads = 32
	// packedFrom is the length from which a list of numbers stays as bytes.
	packedFrom = 1024
)
