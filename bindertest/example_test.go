package bindertest_test

import (
	"errors"
	"fmt"
	"log"
	"slices"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/bindertest"
)

func Example() {
	t := new(exampleT) // In a test, its *testing.T.
	defer t.end()
	world := bindertest.New(t)
	server, client := world.Process("server"), world.Process("client")
	server.Register("adder", "demo.IAdder", func(call *ipc.Call) error {
		call.Reply.WriteInt32(call.Request.ReadInt32() + call.Request.ReadInt32())
		return nil
	})

	adder, request := client.Service("adder"), client.NewRequest("demo.IAdder")
	request.WriteInt32(40)
	request.WriteInt32(2)
	if reply, err := adder.Call(1, request); err == nil {
		fmt.Println(reply.ReadInt32())
	}
	server.Kill()
	fmt.Println(errors.Is(ipc.Ping(adder), ipc.ErrDead))
	// Output:
	// 42
	// true
}

type exampleT struct{ cleanups []func() }

func (t *exampleT) Helper()                           {}
func (t *exampleT) Failed() bool                      { return false }
func (t *exampleT) Cleanup(f func())                  { t.cleanups = append(t.cleanups, f) }
func (t *exampleT) Errorf(format string, args ...any) { fmt.Printf(format, args...) }
func (t *exampleT) Fatalf(format string, args ...any) { log.Fatalf(format, args...) }

func (t *exampleT) end() {
	for _, cleanup := range slices.Backward(t.cleanups) {
		cleanup()
	}
}
