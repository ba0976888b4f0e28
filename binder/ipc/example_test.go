package ipc_test

import (
	"context"
	"fmt"
	"log"

	"github.com/bindertrace/bindertrace/binder/ipc"
)

// A client of a real driver. Package bindertest runs the same code without one.
func ExampleOpen() {
	p, err := ipc.Open("/dev/binder", ipc.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer p.Close()
	service, err := p.ServiceManager().Get(context.Background(), "manager")
	if err == nil {
		defer service.Release()
		fmt.Println(ipc.Descriptor(service))
	}
}
