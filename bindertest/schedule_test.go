package bindertest

import (
	"runtime"
	"sync"
	"testing"
)

// A test's goroutine may have been made on any processor, with an id from that one's batch.
func TestSeedRepeatsWhereverTheTestBegan(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	var first string
	for trial := range 300 {
		var makers sync.WaitGroup
		var once sync.Once
		start, history := make(chan struct{}), make(chan string, 1)
		for range 8 {
			makers.Go(func() {
				for range 20 {
					makers.Go(func() {})
				}
				go once.Do(func() {
					<-start
					order := ""
					t.Run("world", func(t *testing.T) { order, _ = raceForCounter(NewWith(t, Config{Seed: 1})) })
					history <- order
				})
			})
		}
		makers.Wait()
		close(start)
		if got := <-history; trial == 0 {
			first = got
		} else if got != first {
			t.Fatalf("the order was %q, and is now %q", first, got)
		}
	}
}
