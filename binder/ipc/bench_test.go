package ipc_test

import (
	"testing"

	"github.com/bindertrace/bindertrace/bindertest"
)

// BenchmarkRoundTrip is for profiling. "make bench-ipc" compares with the kernel.
func BenchmarkRoundTrip(b *testing.B) {
	w := bindertest.New(b)
	server, client := w.Process("server"), w.Process("client")
	if err := server.ServiceManager().Add("thing", server.NewObject(descriptor, doNothing)); err != nil {
		b.Fatal(err)
	}
	service, err := client.ServiceManager().Check("thing")
	if err != nil {
		b.Fatal(err)
	}
	defer service.Release()
	b.ReportAllocs()
	var padding [256]byte
	for b.Loop() {
		request := client.NewRequest(descriptor)
		request.WriteRaw(padding[len(request.Data()):])
		if _, err := service.Call(1, request); err != nil {
			b.Fatal(err)
		}
	}
}
