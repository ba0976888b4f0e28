package decode_test

import (
	"fmt"
	"log"
	"os"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/pcapng"
)

// List the services that were registered during a capture.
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

	decoder := decode.NewDecoder(decode.Options{}, func(call *decode.Call) error {
		if call.Method == "addService" {
			fmt.Println(call.From.Name, "adds", call.Arguments().Value("name").Text, call.Status)
		}
		return nil
	})
	if err := binder.Copy(decoder, reader); err != nil {
		log.Fatal(err)
	}
	if err := decoder.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// mediaserver adds media.player ok
	// system_server adds activity ok
	// system_server adds window ok
}
