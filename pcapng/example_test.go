package pcapng_test

import (
	"bytes"
	"fmt"
	"log"
	"os"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/pcapng"
)

// withoutParcels is a sink that passes on all but what processes told each other.
type withoutParcels struct{ next binder.Sink }

func (s withoutParcels) WriteEvent(e *binder.Event) error {
	stripped := *e
	if t := &stripped.Transaction; len(t.Data) > 0 {
		t.Data, t.Buffers, t.Omitted = nil, nil, t.Omitted|binder.OmittedSnaplen
	}
	return s.next.WriteEvent(&stripped)
}

// Copy a capture, and change its events on the way.
func Example() {
	file, err := os.Open("../testdata/captures/story-6.1.pcapng")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()
	reader, err := pcapng.NewReader(file)
	if err != nil {
		log.Fatal(err)
	}
	var copied bytes.Buffer
	writer := pcapng.NewWriter(&copied)
	if err := binder.Copy(withoutParcels{writer}, reader); err != nil {
		log.Fatal(err)
	}
	if err := writer.Close(); err != nil {
		log.Fatal(err)
	}

	if reader, err = pcapng.NewReader(&copied); err != nil {
		log.Fatal(err)
	}
	var e binder.Event
	for reader.ReadEvent(&e) == nil {
		if e.Kind == binder.KindDevice {
			fmt.Println("device", e.DeviceInfo.Name)
		}
	}
	// Output: device binder
}
