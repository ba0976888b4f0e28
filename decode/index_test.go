package decode

import (
	"math/rand/v2"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

func TestFlightIndexIsAMap(t *testing.T) {
	var index flightIndex
	want, random := map[binder.TransactionID]*flight{}, rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		// These ids compete for two places.
		id := binder.TransactionID(256*random.IntN(4) + random.IntN(2))
		if index.get(id) != want[id] {
			t.Fatalf("id %d has the wrong call", id)
		}
		if random.IntN(2) == 0 {
			want[id] = new(flight)
			index.put(id, want[id])
		} else {
			delete(want, id)
			index.remove(id)
		}
	}
}
