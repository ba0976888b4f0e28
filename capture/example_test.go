package capture_test

import (
	"fmt"
	"log"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/capture"
)

// This needs root and a binder driver.
func Example() {
	c, err := capture.Start(capture.Options{Devices: []string{"binder"}, Snaplen: 256})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	time.AfterFunc(10*time.Second, c.Stop)

	var e binder.Event
	for c.ReadEvent(&e) == nil {
		if e.Kind == binder.KindSend {
			fmt.Printf("%d to %d: %x\n", e.PID, e.Transaction.PeerPID, e.Transaction.Data)
		}
	}
}
