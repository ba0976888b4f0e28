package binder_test

import (
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
)

// Build a write buffer, and read it back as a tracer would.
func ExampleProtocol_Commands() {
	protocol := binder.Protocol8
	stream := protocol.AppendCommand(nil, &binder.Command{Op: binder.BCAcquire, Handle: 3})
	stream = protocol.AppendCommand(stream, &binder.Command{Op: binder.BCTransaction, Handle: 3, Code: 1, Flags: binder.FlagOneway, DataSize: 96})
	for offset, command := range protocol.Commands(stream) {
		fmt.Println(offset, command)
	}
	// Output:
	// 0 BC_ACQUIRE handle=3
	// 8 BC_TRANSACTION handle=3 code=0x1 flags=0x1 size=96 offsets=0
}
