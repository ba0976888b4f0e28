package pcapng

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

var (
	errShortHeader = errors.New("a packet ends inside its header")
	errShortField  = errors.New("a packet ends inside a field")
)

// checkHeader vets a packet's body, which is what follows its tag.
func checkHeader(body []byte) error {
	if len(body) > 0 && body[atVersion] > fastpacket.Version {
		return fmt.Errorf("%w: the file has version %d and this release reads up to %d; use a newer bindertrace",
			ErrVersion, body[atVersion], fastpacket.Version)
	}
	if len(body) < fastpacket.HeaderSize {
		return errShortHeader
	}
	return nil
}

func decodeHeader(body []byte, e *binder.Event) {
	h := body[:fastpacket.HeaderSize]
	*e = binder.Event{}
	e.Kind = binder.Kind(h[atKind])
	flags := h[atFlags]
	e.Prior, e.NonBlocking, e.Incomplete = flags&fastpacket.FlagPrior != 0, flags&fastpacket.FlagNonBlocking != 0, flags&fastpacket.FlagIncomplete != 0
	e.Device, e.Errno = binder.DeviceID(le.Uint16(h[atDevice:])), binder.Errno(le.Uint16(h[atErrno:]))
	e.Open, e.Request = binder.OpenID(le.Uint32(h[atOpen:])), binder.Request(le.Uint32(h[atRequest:]))
	e.PID, e.TID, e.UID = binder.PID(le.Uint32(h[atPID:])), binder.TID(le.Uint32(h[atTID:])), binder.UID(le.Uint32(h[atUID:]))
}

// fieldDecoder owns the slices that cannot point into the packet, and reuses them.
type fieldDecoder struct {
	marks   []binder.Mark
	buffers []binder.Buffer
	fds     []binder.FD
}

var minimumSizes = [256]int{
	fastpacket.FieldTransaction: fastpacket.TransactionSize,
	fastpacket.FieldBuffer:      4,
	fastpacket.FieldMapping:     fastpacket.MappingSize,
	fastpacket.FieldLoss:        fastpacket.LossSize,
	fastpacket.FieldNode:        4,
}

func (d *fieldDecoder) decode(fields []byte, e *binder.Event) error {
	d.buffers = d.buffers[:0]
	var description []byte
	for t := &e.Transaction; len(fields) > 0; {
		if len(fields) < 4 {
			return errShortField
		}
		word := le.Uint32(fields)
		tag, end := fastpacket.Field(word), 4+int(word>>8)
		if end > len(fields) || end-4 < minimumSizes[tag] {
			return errShortField
		}
		b := fields[4:end:end]
		fields = fields[end:]
		switch tag {
		case fastpacket.FieldMarks:
			for d.marks = d.marks[:0]; len(b) >= fastpacket.MarkSize; b = b[fastpacket.MarkSize:] {
				d.marks = append(d.marks, binder.Mark{TID: binder.TID(le.Uint32(b)), Point: binder.Point(b[4])})
			}
			e.Marks = d.marks
		case fastpacket.FieldArg:
			e.Arg = b
		case fastpacket.FieldStream:
			e.Stream = b
		case fastpacket.FieldTransaction:
			t.ID, t.At, t.Node = binder.TransactionID(le.Uint32(b)), le.Uint32(b[4:]), binder.NodeID(le.Uint32(b[8:]))
			t.PeerOpen, t.PeerPID, t.PeerTID = binder.OpenID(le.Uint32(b[12:])), binder.PID(le.Uint32(b[16:])), binder.TID(le.Uint32(b[20:]))
			t.Omitted = binder.Omission(b[24])
		case fastpacket.FieldData:
			t.Data = b
		case fastpacket.FieldOffsets:
			t.Offsets = b
		case fastpacket.FieldObjects:
			t.Objects = b
		case fastpacket.FieldBuffer:
			if len(d.buffers) == maxBuffers {
				return fmt.Errorf("an event has over %d buffers", maxBuffers)
			}
			d.buffers = append(d.buffers, binder.Buffer{Index: le.Uint32(b), Data: b[4:]})
			t.Buffers = d.buffers
		case fastpacket.FieldFDs:
			for d.fds = d.fds[:0]; len(b) >= 4; b = b[4:] {
				d.fds = append(d.fds, binder.FD(le.Uint32(b)))
			}
			t.FDs = d.fds
		case fastpacket.FieldSecurityContext:
			t.SecurityContext = b
		case fastpacket.FieldMapping:
			e.Mapping = binder.Mapping{Address: binder.Address(le.Uint64(b)), Size: le.Uint64(b[8:]), Writable: b[16] != 0}
		case fastpacket.FieldLoss:
			e.Loss = binder.Loss{Since: binder.Time(le.Uint64(b)), Events: le.Uint64(b[8:]), Calls: le.Uint64(b[16:]), Replies: le.Uint64(b[24:])}
			if len(b) > fastpacket.LossSize {
				e.Loss.Cause = binder.LossCause(b[fastpacket.LossSize])
			}
		case fastpacket.FieldName:
			e.Name = string(b)
		case fastpacket.FieldNode:
			e.Node = binder.NodeID(le.Uint32(b))
		case fastpacket.FieldContent:
			e.Data = b
		case fastpacket.FieldJSON:
			description = b
		}
	}
	if e.Kind > binder.KindProcess {
		return nil
	}
	return decodeDescription(description, e)
}

// decodeDescription never leaves nil the pointer that the event's kind promises.
func decodeDescription(description []byte, e *binder.Event) error {
	if description == nil {
		description = []byte("{}")
	}
	var err error
	switch e.Kind {
	case binder.KindInfo:
		e.Info = new(binder.Info)
		err = json.Unmarshal(description, e.Info)
	case binder.KindDevice:
		e.DeviceInfo = new(binder.DeviceInfo)
		err = json.Unmarshal(description, e.DeviceInfo)
	case binder.KindProcess:
		e.Process = new(binder.Process)
		err = json.Unmarshal(description, e.Process)
	}
	if err != nil {
		return fmt.Errorf("the description in a %s event is malformed: %w", e.Kind, err)
	}
	return nil
}
