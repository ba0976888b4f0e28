package pcapng

import (
	"encoding/json"
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

func eventFlags(e *binder.Event) (flags byte) {
	if e.Prior {
		flags |= fastpacket.FlagPrior
	}
	if e.NonBlocking {
		flags |= fastpacket.FlagNonBlocking
	}
	if e.Incomplete {
		flags |= fastpacket.FlagIncomplete
	}
	return flags
}

func appendHeader(b []byte, e *binder.Event, sequence uint32, flags byte) []byte {
	flags |= eventFlags(e)
	var h [len(fastpacket.Tag) + fastpacket.HeaderSize]byte
	fixed := h[copy(h[:], fastpacket.Tag):]
	fixed[atVersion], fixed[atKind], fixed[atFlags] = fastpacket.Version, byte(e.Kind), flags
	le.PutUint32(fixed[atSequence:], sequence)
	le.PutUint16(fixed[atDevice:], uint16(e.Device))
	le.PutUint16(fixed[atErrno:], uint16(e.Errno))
	le.PutUint32(fixed[atOpen:], uint32(e.Open))
	le.PutUint32(fixed[atPID:], uint32(e.PID))
	le.PutUint32(fixed[atTID:], uint32(e.TID))
	le.PutUint32(fixed[atUID:], uint32(e.UID))
	le.PutUint32(fixed[atRequest:], uint32(e.Request))
	return append(b, h[:]...)
}

func appendFieldWord(b []byte, tag fastpacket.Field, size int) []byte {
	return le.AppendUint32(b, uint32(tag)|uint32(size)<<8)
}

func appendField(b []byte, tag fastpacket.Field, content []byte) []byte {
	if len(content) == 0 {
		return b
	}
	return append(appendFieldWord(b, tag, len(content)), content...)
}

func appendFields(b []byte, e *binder.Event) ([]byte, error) {
	start := len(b)
	if len(e.Marks) > 0 {
		b = appendFieldWord(b, fastpacket.FieldMarks, fastpacket.MarkSize*len(e.Marks))
		for _, mark := range e.Marks {
			b = append(le.AppendUint32(b, uint32(mark.TID)), byte(mark.Point))
		}
	}
	b = appendField(appendField(b, fastpacket.FieldArg, e.Arg), fastpacket.FieldStream, e.Stream)
	var err error
	switch e.Kind {
	case binder.KindEnter:
	case binder.KindSend, binder.KindExit:
		b = appendTransaction(b, &e.Transaction)
	default:
		b, err = appendRareFields(b, e)
	}
	// A bound on the sum bounds every field.
	if size := len(b) - start; err == nil && size > fastpacket.MaxField {
		err = fmt.Errorf("a %s event of %d bytes is over the format's limit of 16 MiB", e.Kind, size)
	}
	return b, err
}

// hasIDs reports whether the transaction field would be more than zeros.
func hasIDs(t *binder.Transaction) bool {
	return uint32(t.ID)|t.At|uint32(t.Node)|uint32(t.PeerOpen)|uint32(t.PeerPID)|uint32(t.PeerTID)|uint32(t.Omitted) != 0
}

func appendTransaction(b []byte, t *binder.Transaction) []byte {
	if hasIDs(t) {
		b = le.AppendUint32(appendFieldWord(b, fastpacket.FieldTransaction, fastpacket.TransactionSize), uint32(t.ID))
		b = le.AppendUint32(le.AppendUint32(le.AppendUint32(b, t.At), uint32(t.Node)), uint32(t.PeerOpen))
		b = append(le.AppendUint32(le.AppendUint32(b, uint32(t.PeerPID)), uint32(t.PeerTID)), byte(t.Omitted))
	}
	b = appendField(appendField(appendField(b, fastpacket.FieldData, t.Data), fastpacket.FieldOffsets, t.Offsets), fastpacket.FieldObjects, t.Objects)
	for _, buffer := range t.Buffers {
		b = append(le.AppendUint32(appendFieldWord(b, fastpacket.FieldBuffer, 4+len(buffer.Data)), buffer.Index), buffer.Data...)
	}
	if len(t.FDs) > 0 {
		b = appendFieldWord(b, fastpacket.FieldFDs, 4*len(t.FDs))
		for _, fd := range t.FDs {
			b = le.AppendUint32(b, uint32(fd))
		}
	}
	return appendField(b, fastpacket.FieldSecurityContext, t.SecurityContext)
}

func appendRareFields(b []byte, e *binder.Event) ([]byte, error) {
	if m := e.Mapping; m != (binder.Mapping{}) {
		b = le.AppendUint64(le.AppendUint64(appendFieldWord(b, fastpacket.FieldMapping, fastpacket.MappingSize), uint64(m.Address)), m.Size)
		if b = append(b, 0); m.Writable {
			b[len(b)-1] = 1
		}
	}
	if l := e.Loss; l != (binder.Loss{}) {
		b = le.AppendUint64(le.AppendUint64(appendFieldWord(b, fastpacket.FieldLoss, fastpacket.LossSize+1), uint64(l.Since)), l.Events)
		b = append(le.AppendUint64(le.AppendUint64(b, l.Calls), l.Replies), byte(l.Cause))
	}
	if e.Node != 0 {
		b = le.AppendUint32(appendFieldWord(b, fastpacket.FieldNode, 4), uint32(e.Node))
	}
	b = appendField(appendField(b, fastpacket.FieldName, []byte(e.Name)), fastpacket.FieldContent, e.Data)

	var description []byte
	var err error
	switch {
	case e.Kind == binder.KindInfo && e.Info != nil:
		description, err = json.Marshal(e.Info)
	case e.Kind == binder.KindDevice && e.DeviceInfo != nil:
		description, err = json.Marshal(e.DeviceInfo)
	case e.Kind == binder.KindProcess && e.Process != nil:
		description, err = json.Marshal(e.Process)
	}
	return appendField(b, fastpacket.FieldJSON, description), err
}
