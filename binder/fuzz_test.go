package binder

import "testing"

var protocols = [...]Protocol{Protocol7, Protocol8}

func FuzzCommands(f *testing.F) {
	for _, p := range protocols {
		for _, op := range Ops() {
			f.Add(p.AppendCommand(nil, &Command{Op: op, Handle: 1, Cookie: 2, DataSize: 3}))
		}
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		for _, p := range protocols {
			_, _ = p.ParseWriteRead(stream)
			for at, c := range p.Commands(stream) {
				if _ = c.String(); p.lookupOp(le.Uint32(stream[at:])) == nil {
					continue
				}
				var again Command
				if _, err := p.ParseCommand(p.AppendCommand(nil, &c), &again); err != nil || again != c {
					t.Errorf("protocol %d: %+v came back as %+v, %v", p, c, again, err)
				}
			}
		}
	})
}

func FuzzObjects(f *testing.F) {
	for _, p := range protocols {
		for _, kind := range ObjectTypes() {
			object := p.AppendObject(nil, Object{Type: kind, Handle: 1, Length: 2})
			f.Add(object, p.AppendWord(nil, 0), []byte(nil))
			f.Add([]byte(nil), p.AppendWord(nil, 0), object)
		}
	}
	f.Fuzz(func(t *testing.T, data, offsets, packed []byte) {
		payload := Payload{Data: data, Offsets: offsets, Objects: packed}
		for _, p := range protocols {
			for _, object := range payload.AllObjects(p) {
				if again, err := p.ParseObject(p.AppendObject(nil, object)); err != nil || again != object {
					t.Errorf("protocol %d: %+v came back as %+v, %v", p, object, again, err)
				}
			}
		}
	})
}
