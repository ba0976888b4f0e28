package capture_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"time"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/capture"
)

// This prints who sends what to whom, for ten seconds. It needs root and a binder driver.
func Example() {
	c, err := capture.Start(capture.Options{Devices: []string{"binder"}, Snaplen: 256})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	time.AfterFunc(10*time.Second, c.Stop)

	for e := new(binder.Event); ; {
		switch err := c.ReadEvent(e); {
		case errors.Is(err, io.EOF):
			return
		case err != nil:
			log.Print(err)
			return
		case e.Kind == binder.KindSend:
			fmt.Printf("%d to %d: %x\n", e.PID, e.Transaction.PeerPID, e.Transaction.Data)
		case e.Kind == binder.KindLoss:
			fmt.Println("lost", e.Loss.Events, "events")
		}
	}
}

// This says what stands in the way of a capture.
func ExampleDiagnose() {
	for _, f := range capture.Diagnose() {
		if f.Verdict == capture.Blocking {
			fmt.Printf("%s: %s; %s\n", f.Subject, f.Fact, f.Advice)
		}
	}
}
