package parcel_test

import (
	"errors"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/decode"
	"github.com/bindertrace/bindertrace/emulator"
	"github.com/bindertrace/bindertrace/internal/android"
)

// An Android 4 addService crosses the emulator's 32-bit profile, is read by its
// receiver, and is decoded from the recording. No real kernel vouches for any of it.
func TestProtocol7(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	var decoded []*decode.Call
	decoder := decode.NewDecoder(decode.Options{}, func(c *decode.Call) error {
		decoded = append(decoded, c.Clone())
		return nil
	})
	kernel, err := emulator.New(emulator.Config{Profile: emulator.Protocol7, Record: decoder})
	check(err)
	start := func(name string) (binder.Thread, binder.Address, []byte) {
		device, err := kernel.NewProcess(name, 0).Open("binder")
		check(err)
		base, memory, err := device.Map(1 << 16)
		check(err)
		thread, err := device.NewThread()
		check(err)
		return thread, base, memory
	}
	manager, base, memory := start("servicemanager")
	check(manager.Ioctl(binder.IoctlSetContextMgr, make([]byte, 4)))

	format := parcel.Format{Release: parcel.Android4, Protocol: binder.Protocol7}
	p := parcel.New(format)
	p.WriteToken(android.ManagerDescriptor)
	p.WriteString("media.player")
	p.WriteBinderObject(binder.Object{Type: binder.TypeBinder, Pointer: 0x10, Cookie: 0x20}, 0)
	p.WriteBool(true)
	server, _, _ := start("mediaserver")
	_, _, err = server.WriteRead(binder.Protocol7.AppendCommand(nil, &binder.Command{
		Op: binder.BCTransaction, Code: 3, Data: server.Lend(p.Data()), Offsets: server.Lend(p.Offsets()),
		DataSize: uint64(len(p.Data())), OffsetsSize: uint64(len(p.Offsets())),
	}), nil)
	check(err)

	read := make([]byte, 256)
	_, filled, err := manager.WriteRead(binder.Protocol7.AppendCommand(nil, &binder.Command{Op: binder.BCEnterLooper}), read)
	check(err)
	for _, c := range binder.Protocol7.Commands(read[:filled]) {
		if c.Op == binder.BRTransaction {
			p.Reset(format, memory[c.Data-base:][:c.DataSize], memory[c.Offsets-base:][:c.OffsetsSize])
		}
	}
	check(p.EnforceInterface(android.ManagerDescriptor))
	name := p.ReadString()
	if object, _ := p.ReadBinderObject(); name != "media.player" || object.Handle != 1 || !p.ReadBool() || p.Remaining() != 0 {
		t.Errorf("the manager read %q and %+v (%v)", name, object, p.Err())
	}

	check(errors.Join(kernel.Close(), decoder.Close()))
	if len(decoded) != 1 {
		t.Fatalf("decoded %d calls", len(decoded))
	}
	arguments := decoded[0].Arguments()
	if values := arguments.Values; decoded[0].Method != "addService" || arguments.Stop != nil || len(values) != 3 ||
		values[0].Text != "media.player" || values[1].Binder == nil || values[2].Int != 1 {
		t.Errorf("decoded %s as %+v", decoded[0].Label(), arguments)
	}
}
