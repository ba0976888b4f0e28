package greeter

import (
	"testing"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/bindertest"
)

func TestGreeter(t *testing.T) {
	world := bindertest.New(t)
	server, client := world.Process("server"), world.Process("client")
	server.Register("greeter", "demo.IGreeter", func(call *ipc.Call) error {
		call.Reply.WriteString("hello, " + call.Request.ReadString())
		return nil
	})

	request := client.NewRequest("demo.IGreeter")
	request.WriteString("world")
	reply, err := client.Service("greeter").Call(1, request)
	if err != nil {
		t.Fatal(err)
	}
	if got := reply.ReadString(); got != "hello, world" {
		t.Errorf("got %q", got)
	}
}
