package emulator_test

import (
	"encoding/binary"
	"fmt"
	"log"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/emulator"
)

// Two processes speak the raw protocol. Package ipc does this for you.
func Example() {
	kernel, err := emulator.New(emulator.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer kernel.Close()
	start := func(name string, uid binder.UID) binder.Thread {
		device, _ := kernel.NewProcess(name, uid).Open("binder")
		_, _, _ = device.Map(1 << 20)
		thread, _ := device.NewThread()
		return thread
	}
	server, client := start("server", 1000), start("client", 10001)
	_ = server.Ioctl(binder.IoctlSetContextMgr, make([]byte, 4))

	parcel := binary.LittleEndian.AppendUint32(nil, 42)
	call := binder.Command{Op: binder.BCTransaction, Code: 7, Data: client.Lend(parcel), DataSize: 4}
	_, _, _ = client.WriteRead(binder.Protocol8.AppendCommand(nil, &call), nil)

	read := make([]byte, 256)
	_, filled, _ := server.WriteRead(nil, read)
	for _, command := range binder.Protocol8.Commands(read[:filled]) {
		fmt.Println(command)
	}
	// Output:
	// BR_NOOP
	// BR_TRANSACTION ptr=0x0 cookie=0x0 code=0x7 pid=101 uid=10001 flags=0x0 size=4 offsets=0 buffer=0xf0000000
}
