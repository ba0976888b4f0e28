package servicemanager_test

import (
	"fmt"
	"log"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/emulator"
	"github.com/bindertrace/bindertrace/emulator/servicemanager"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func Example() {
	kernel := must(emulator.New(emulator.Config{}))
	defer kernel.Close()
	start := func(name string) *ipc.Process {
		device := must(kernel.NewProcess(name, 1000).Open("binder"))
		return must(ipc.New(device, ipc.Config{Format: parcel.Format{Release: parcel.Android13}}))
	}
	manager := must(servicemanager.New(start("servicemanager"), servicemanager.Config{}))
	go func() { _ = manager.Serve() }()

	server := start("server")
	fmt.Println(server.ServiceManager().Add("no spaces", server.NewObject("demo.IClock", nil)))
	fmt.Println(server.ServiceManager().Add("clock", server.NewObject("demo.IClock", nil)))
	fmt.Println(server.ServiceManager().List(ipc.DumpAll))
	// Output:
	// servicemanager: addService: IllegalArgumentException: Invalid service name
	// <nil>
	// [clock manager] <nil>
}
