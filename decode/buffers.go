package decode

import (
	"math/bits"
	"sync"
)

// A call keeps a buffer of up to usualSize, which is more than most parcels,
// for its next use. If it kept larger ones too, every call would have one in
// time, so those go round in pools, one for each power of two.
const (
	usualSize   = 2 << 10
	pooledSizes = 21
)

var largeBuffers [pooledSizes]sync.Pool

// copyData copies data into spare if that has the room.
func copyData(spare, data []byte) []byte {
	if class := bits.Len(uint(len(data) - 1)); len(data) > max(cap(spare), usualSize) && class < pooledSizes {
		if pooled, ok := largeBuffers[class].Get().(*[]byte); ok {
			spare = *pooled
		} else {
			spare = make([]byte, 0, 1<<class)
		}
	}
	return append(spare[:0], data...)
}

func releaseData(data []byte) {
	if class := bits.Len(uint(cap(data))) - 1; class < pooledSizes {
		largeBuffers[class].Put(&data)
	}
}
