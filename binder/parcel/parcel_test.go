package parcel

import (
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/bindertrace/bindertrace/binder"
)

func fromHex(t *testing.T, format Format, text string) *Parcel {
	t.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	p := new(Parcel)
	p.Reset(format, data, nil)
	return p
}

func TestEncodings(t *testing.T) {
	token := func(p *Parcel) { p.WriteToken("a") }
	handle := func(p *Parcel) {
		p.WriteBinderObject(binder.Object{Type: binder.TypeHandle, Flags: 0x17f, Handle: 3}, StabilitySystem)
	}
	thrown := func(p *Parcel) { p.WriteException(&Exception{ExServiceSpecific, "x", 5}) }
	const wideHandle = "852a6873 7f010000 0300000000000000 0000000000000000"
	for _, c := range []struct {
		format        Format
		write         func(*Parcel)
		data, offsets string
	}{
		{Format{Release: Android4}, token, "00010000 01000000 61000000", ""},
		{Format{Release: Android9}, token, "00004000 01000000 61000000", ""},
		{Format{Release: Android10}, token, "00000080 ffffffff 01000000 61000000", ""},
		{Format{}, token, "00000080 ffffffff 54535953 01000000 61000000", ""},
		{Format{Header: HeaderVendor}, token, "00000080 ffffffff 52444e56 01000000 61000000", ""},
		{Format{Release: Android4, Protocol: binder.Protocol7}, handle, "852a6873 7f010000 03000000 00000000", "00000000"},
		{Format{Release: Android10}, handle, wideHandle, "0000000000000000"},
		{Format{Release: Android12}, handle, wideHandle + "0100000c", "0000000000000000"},
		{Format{Release: Android13}, handle, wideHandle + "0c000000", "0000000000000000"},
		{Format{}, func(p *Parcel) { p.WriteBinderObject(binder.Object{Type: binder.TypeBinder}, 0) }, "852a6273" + strings.Repeat("00", 24), ""},
		{Format{}, func(p *Parcel) { p.WriteString("é\U0001F600") }, "03000000 e9003dd8 00de0000", ""},
		{Format{}, func(p *Parcel) { p.WriteString("") }, "00000000 00000000", ""},
		{Format{Release: Android10}, func(p *Parcel) { p.WriteString8("") }, "00000000", ""},
		{Format{Release: Android11}, func(p *Parcel) { p.WriteString8("") }, "00000000 00000000", ""},
		{Format{}, func(p *Parcel) { p.WriteBytes([]byte{1}); p.WriteInt64(2) }, "01000000 01000000 0200000000000000", ""},
		{Format{}, func(p *Parcel) { p.WriteParcelable(func() { p.WriteFloat32(1) }) }, "01000000 08000000 0000803f", ""},
		{Format{Release: Android8}, thrown, "f8ffffff 01000000 78000000 05000000", ""},
		{Format{Release: Android9}, thrown, "f8ffffff 01000000 78000000 00000000 05000000", ""},
	} {
		p := New(c.format)
		c.write(p)
		if data, offsets := hex.EncodeToString(p.Data()), hex.EncodeToString(p.Offsets()); data != strings.ReplaceAll(c.data, " ", "") || offsets != c.offsets {
			t.Errorf("%+v: wrote %s with offsets %q, want %s and %q", c.format, data, offsets, c.data, c.offsets)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		format := Format{
			Release:  Release(rapid.IntRange(int(Android4), int(Android17)).Draw(t, "release")),
			Protocol: rapid.SampledFrom([]binder.Protocol{binder.Protocol7, binder.Protocol8}).Draw(t, "protocol"),
		}
		text, list := rapid.String().Draw(t, "text"), rapid.SliceOf(rapid.String()).Draw(t, "list")
		data, number := rapid.SliceOf(rapid.Byte()).Draw(t, "data"), rapid.Float64().Draw(t, "number")
		object := binder.Object{Type: binder.TypeBinder, Pointer: 0x10, Cookie: 0x20}
		p := New(format)
		p.WriteToken(text)
		p.WriteBytes(data)
		p.WriteBinderObject(object, StabilityVINTF)
		p.WriteNull()
		p.WriteString8(text)
		p.WriteStrings(list)
		p.WriteFloat64(number)

		err, gotData := p.EnforceInterface(text), p.ReadBytes()
		gotObject, _ := p.ReadBinderObject()
		got := []any{err, string(gotData), gotObject, p.ReadNull(), p.ReadString8(), strings.Join(p.ReadStrings(), "|"), p.ReadFloat64(), p.Remaining(), p.Err()}
		want := []any{nil, string(data), object, true, text, strings.Join(list, "|"), number, 0, nil}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("read %v, want %v", got, want)
		}
	})
}

func TestBadParcels(t *testing.T) {
	readString := func(p *Parcel) { p.ReadString() }
	readBinder := func(p *Parcel) { p.ReadBinderObject() }
	for name, c := range map[string]struct {
		data string
		read func(*Parcel)
		want Status
	}{
		"short long":       {"01000000", func(p *Parcel) { p.ReadInt64() }, NotEnoughData},
		"null string":      {"ffffffff", readString, UnexpectedNull},
		"huge string":      {"ffffff7f 00000000", readString, UnexpectedNull},
		"no terminator":    {"01000000 41004100", readString, UnexpectedNull},
		"huge array":       {"ffffff7f", func(p *Parcel) { p.ReadStrings() }, BadValue},
		"huge parcelable":  {"01000000 00100000", func(p *Parcel) { p.ReadParcelable(func() {}) }, BadValue},
		"unlisted handle":  {"852a6873 00000000 01" + strings.Repeat("00", 15) + "0c000000", readBinder, BadType},
		"null with level":  {"852a6273" + strings.Repeat("00", 20) + "0c000000", readBinder, BadType},
		"other partition":  {"00000080 ffffffff 52444e56 01000000 61000000", func(p *Parcel) { _ = p.EnforceInterface("a") }, BadType},
		"first error wins": {"ffffffff", func(p *Parcel) { p.ReadString(); p.ReadInt32() }, UnexpectedNull},
	} {
		p := fromHex(t, Format{}, c.data)
		if c.read(p); !errors.Is(p.Err(), c.want) {
			t.Errorf("%s: got %v, want %v", name, p.Err(), c.want)
		}
	}
}

func TestParcelableOfAnotherVersion(t *testing.T) {
	p := fromHex(t, Format{}, "01000000 0c000000 07000000 08000000 09000000")
	var field, left int
	p.ReadParcelable(func() { field, left = int(p.ReadInt32()), p.Remaining() })
	if next := p.ReadInt32(); field != 7 || left != 4 || next != 9 {
		t.Errorf("read the field %d with %d bytes left, and then %d", field, left, next)
	}
}

func TestReplyHeaders(t *testing.T) {
	const tag, result = "01000000 61000000", "2a000000"
	for name, header := range map[string]string{
		"none":                "00000000",
		"StrictMode":          "80ffffff 08000000 11111111",
		"sized app ops":       "81ffffff 08000000 11111111 00000000",
		"app ops, 2 longs":    "81ffffff 01000000" + tag + strings.Repeat("11", 16) + "00000000",
		"app ops, 3 longs":    "81ffffff 01000000 ffffffff" + strings.Repeat("11", 24) + "00000000",
		"app ops, StrictMode": "81ffffff 04000000 80ffffff 04000000",
	} {
		p := fromHex(t, Format{}, header+result)
		if err := p.ReadException(); err != nil || p.ReadInt32() != 42 {
			t.Errorf("%s: %v, at byte %d", name, err, p.Position())
		}
	}
	err := fromHex(t, Format{}, "f8ffffff"+tag+"08000000 11111111 05000000").ReadException()
	if want := (&Exception{ExServiceSpecific, "a", 5}); !reflect.DeepEqual(err, want) {
		t.Errorf("an exception with a stack trace is %v", err)
	}
}

// FuzzRead lets the input choose the release, the protocol and the sequence of reads.
func FuzzRead(f *testing.F) {
	reads := []func(*Parcel){
		func(p *Parcel) { _ = p.ReadException() },
		func(p *Parcel) { p.ReadToken() },
		func(p *Parcel) { _ = p.EnforceInterface("a") },
		func(p *Parcel) { p.ReadStrings() },
		func(p *Parcel) { p.ReadNull(); p.ReadString() },
		func(p *Parcel) { p.ReadParcelable(func() { p.ReadString8(); p.ReadBytes() }) },
		func(p *Parcel) { ReadArray(p, func() bool { return p.ReadParcelable(func() { p.ReadInt64() }) }) },
		func(p *Parcel) { p.ReadRaw(int(p.ReadInt32())) },
		func(p *Parcel) { p.ReadObject() },
		func(p *Parcel) { p.ReadBinderObject() },
	}
	releases := []Release{Android4, Android10, Android11, Android12, Android15}
	for i := range byte(len(reads)) {
		f.Add(i, []byte{i}, []byte("\x81\xff\xff\xff\x01\x00\x00\x00\x01\x00\x00\x00a\x00\x00\x00"), make([]byte, 8))
	}
	f.Add(byte(4), []byte{9}, append(binder.Protocol8.AppendObject(nil, binder.Object{Type: binder.TypeHandle}), 12, 0, 0, 0), make([]byte, 8))
	f.Fuzz(func(t *testing.T, variant byte, script, data, offsets []byte) {
		var p Parcel
		p.Reset(Format{Release: releases[int(variant)%len(releases)], Protocol: binder.Protocol8 - binder.Protocol(variant>>7)}, data, offsets)
		for _, step := range script {
			if reads[int(step)%len(reads)](&p); p.Remaining() < 0 || p.Position() < 0 {
				t.Fatalf("at byte %d with %d left", p.Position(), p.Remaining())
			}
		}
	})
}
