package pairing

import (
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

// quiet is a stream in which nothing else is to come.
type quiet struct{}

func (quiet) Process(binder.PID) *binder.Process { return &binder.Process{} }
func (quiet) Upcoming(func(*Step) bool) error    { return nil }

func TestALateDeliveryDoesNotUndoTheReuseOfItsHandle(t *testing.T) {
	p, server, first, second := New(quiet{}), &Open{ID: 1, Owner: 1}, &Open{ID: 2, Owner: 2}, &Open{ID: 3, Owner: 3}
	const handle, node = 3, 0x10
	send := func(code uint32) *binder.Transaction {
		e := &binder.Event{PID: server.Owner, TID: 1}
		p.Send(e, &binder.Command{Op: binder.BCTransaction, Handle: handle, Code: code, Flags: binder.FlagOneway}, server)
		return &e.Transaction
	}
	p.space(first)
	p.space(second)
	p.learn(server, handle, target{first, node})
	early := send(1)
	p.learn(server, handle, target{second, node})

	delivery := &binder.Event{PID: first.Owner, TID: 2}
	err := p.Deliver(delivery, &binder.Command{Op: binder.BRTransaction, Pointer: node, Code: 1, Flags: binder.FlagOneway}, first)
	if err != nil || delivery.Transaction.ID != early.ID {
		t.Fatalf("call %d is delivered as %d: %v", early.ID, delivery.Transaction.ID, err)
	}
	if got := send(2).PeerPID; got != second.Owner {
		t.Errorf("the next call goes to process %d, want %d", got, second.Owner)
	}
}
