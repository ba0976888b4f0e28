package binder

import (
	"encoding/hex"
	"errors"
	"testing"
)

func TestEveryCommandRoundTrips(t *testing.T) {
	for _, protocol := range []Protocol{Protocol7, Protocol8} {
		for _, op := range Ops() {
			// Parsing bytes that are all different shows which fields the command has.
			word := protocol.AppendCommand(nil, &Command{Op: op})
			if claimed := 4 + sizeOf(le.Uint32(word)); claimed != len(word) {
				t.Errorf("protocol %d: %v claims %d bytes and has %d", protocol, op, claimed, len(word))
			}
			for i := 4; i < len(word); i++ {
				word[i] = byte(i)
			}
			var first, second Command
			if size, err := protocol.ParseCommand(word, &first); err != nil || size != len(word) || first.Op != op {
				t.Fatalf("protocol %d: %v parsed as %v, size %d, %v", protocol, op, first.Op, size, err)
			}
			if _, err := protocol.ParseCommand(protocol.AppendCommand(nil, &first), &second); err != nil || first != second {
				t.Errorf("protocol %d: %+v came back as %+v, %v", protocol, first, second, err)
			}
			if _, err := protocol.ParseCommand(word[:len(word)-1], &first); !errors.Is(err, ErrShort) {
				t.Errorf("protocol %d: a cut %v gave %v", protocol, op, err)
			}
		}
	}
}

func TestWireValues(t *testing.T) {
	death := &Command{Op: BCRequestDeathNotification, Handle: 2, Cookie: 0x1122}
	for _, test := range []struct {
		name string
		got  []byte
		want string
	}{
		{"handle_cookie is packed", Protocol8.AppendCommand(nil, death), "0e630c40020000002211000000000000"},
		{"narrow handle_cookie", Protocol7.AppendCommand(nil, death), "0e6308400200000022110000"},
		{"narrow BC_TRANSACTION", Protocol7.AppendCommand(nil, &Command{Op: BCTransaction})[:4], "00632840"},
		{"narrow BR_REPLY", Protocol7.AppendCommand(nil, &Command{Op: BRReply})[:4], "03722880"},
		{"narrow BINDER_WRITE_READ", le.AppendUint32(nil, Protocol7.WireRequest(IoctlWriteRead)), "016218c0"},
		{"narrow handle object", Protocol7.AppendObject(nil, Object{Type: TypeHandle, Handle: 5}), "852a6873000000000500000000000000"},
	} {
		if got := hex.EncodeToString(test.got); got != test.want {
			t.Errorf("%s: got %s, want %s", test.name, got, test.want)
		}
	}
}

func TestUnknownCommandIsSkippedByItsSize(t *testing.T) {
	stream := append(le.AppendUint32(nil, 0x4004631f), 1, 2, 3, 4)
	stream = Protocol8.AppendCommand(stream, &Command{Op: BCEnterLooper})
	var got []string
	for _, command := range Protocol8.Commands(stream) {
		got = append(got, command.String())
	}
	if len(got) != 2 || got[0] != "command 0x4004631f" || got[1] != "BC_ENTER_LOOPER" {
		t.Errorf("got %q", got)
	}
}

func TestObjectsComeFromDataOrFromThePackedCopy(t *testing.T) {
	handle, buffer := Object{Type: TypeHandle, Handle: 7}, Object{Type: TypeBuffer, Pointer: 0x1000, Length: 9, Parent: 1}
	packed := Protocol8.AppendObject(Protocol8.AppendObject(nil, handle), buffer)
	offsets := Protocol8.AppendWord(Protocol8.AppendWord(nil, 4), 28)
	for _, payload := range []Payload{
		{Data: append(make([]byte, 4), packed...), Offsets: offsets},
		{Objects: packed, Offsets: offsets},
	} {
		got := map[uint64]Object{}
		for offset, object := range payload.AllObjects(Protocol8) {
			got[offset] = object
		}
		if len(got) != 2 || got[4] != handle || got[28] != buffer {
			t.Errorf("got %+v", got)
		}
	}
}
