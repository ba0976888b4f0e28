package pcapng

import (
	"bytes"
	"errors"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/output/fastpacket"
)

// LayerType is the gopacket type of [Layer]. Importing this package also makes
// it the decoder for the link type of a capture, so gopacket.NewPacket and
// gopacket.NewPacketSource find it by themselves.
var LayerType = gopacket.RegisterLayerType(0x62696e64, gopacket.LayerTypeMetadata{
	Name: "Binder", Decoder: gopacket.DecodeFunc(decodeLayer),
})

func init() {
	layers.LinkTypeMetadata[linkType] = layers.EnumMetadata{
		Name: "UpperPDU", DecodeWith: gopacket.DecodeFunc(decodeLayer), LayerType: LayerType,
	}
}

// Layer is one packet of a capture, as a gopacket.DecodingLayer.
type Layer struct {
	// Event lacks its ID and Time, which the packet's metadata holds.
	Event binder.Event
	// Fragment marks a part of an event too large for one packet. Event then
	// has only its fixed fields; [Reader] joins the parts.
	Fragment bool

	contents []byte
	fields   fieldDecoder
}

// LayerType implements gopacket.Layer.
func (l *Layer) LayerType() gopacket.LayerType { return LayerType }

// LayerContents implements gopacket.Layer.
func (l *Layer) LayerContents() []byte { return l.contents }

// LayerPayload returns the parcel that the event carries, if any.
func (l *Layer) LayerPayload() []byte { return l.Event.Transaction.Data }

// CanDecode implements gopacket.DecodingLayer.
func (l *Layer) CanDecode() gopacket.LayerClass { return LayerType }

// NextLayerType implements gopacket.DecodingLayer.
func (l *Layer) NextLayerType() gopacket.LayerType { return gopacket.LayerTypePayload }

// DecodeFromBytes implements gopacket.DecodingLayer. Event points into data.
func (l *Layer) DecodeFromBytes(data []byte, feedback gopacket.DecodeFeedback) error {
	body, ours := bytes.CutPrefix(data, []byte(fastpacket.Tag))
	if !ours {
		return errors.New("not a bindertrace packet")
	}
	err := checkHeader(body)
	if err == nil {
		decodeHeader(body, &l.Event)
		l.contents, l.Fragment = data, body[atFlags]&(fastpacket.FlagMore|fastpacket.FlagContinued) != 0
		if !l.Fragment {
			err = l.fields.decode(body[fastpacket.HeaderSize:], &l.Event)
		}
	}
	if errors.Is(err, errShortHeader) || errors.Is(err, errShortField) {
		feedback.SetTruncated()
	}
	return err
}

func decodeLayer(data []byte, builder gopacket.PacketBuilder) error {
	layer := &Layer{}
	if err := layer.DecodeFromBytes(data, builder); err != nil {
		return err
	}
	builder.AddLayer(layer)
	return builder.NextDecoder(layer.NextLayerType())
}
