package unparcel

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/dex"
)

const (
	samplesDEX = "testdata/samples.dex"
	samplesTSV = "testdata/samples.tsv"
)

// wantSamples follows the rows of samples.tsv.
var wantSamples = []string{
	`x={length=1001 title="Intro"}`,
	`x={on=true letter="q" small=-3 gain=1.5 ratio=-0.25 name="bytes" boxed=1005 off=false}`,
	`x={on=true letter="q" small=-3 gain=1.5 ratio=-0.25 name="bytes" boxed=1005 off=false token=binder}`,
	`x={muted=true looping=false first={length=1 title="a"}}`,
	`x={marks=[7 8] tracks=[{title="a" length=1} {title="b" length=2}] counts={plays=9} tags=["x" "y"]}`,
	`x={list=[{length=1 title="a"} null] any={secret=1234} extras={k={length=2 title="b"}}}`,
	`x={byOrdinal=AUTO(2) byName="ON" wide=1099511627776 kind="text" text="t"}`,
	"", // Arithmetic, whose values only the JVM knows.
	`x={yes=true (1)=20 (2)=22 byLambda={title="l"} byClosure={length=3} last=1005}`,
	`x={known=1001 (rest)=~[~77] after=1002}`,
	`x={length=1001 rating=1002 title="s"}`,
	`x={id=1001 time=1002 name="s" owner="org.app" gain=0.5}`,
	`x={before=1001 after=~1003}`,
	`x={before=1001 extra=~1002 after=~1003}`,
	`x={rects=[{left=1 top=2 right=30 bottom=40}]}`,
}

// packed returns the device that a pack of all of d makes.
func (d device) packed(t testing.TB) device { return openPack(t, schema.BuildPack(d, d.Names())) }

func openPack(t testing.TB, data []byte) device {
	t.Helper()
	pack, err := schema.OpenPack(data, nil)
	if err != nil {
		t.Fatal(err)
	}
	return deviceOf(pack)
}

// carried returns the device that a capture of one sample would carry.
func (d device) carried(t testing.TB, s *sample) device {
	in, methods := d.request(s)
	declared := schema.Table{}
	declared.Add(&schema.Decl{Kind: schema.Interface, Name: "t.I", Methods: []schema.Method{*methods[0]}})
	packer := schema.NewPacker(schema.Sources{declared, d})
	packer.AddInterface("t.I")
	packer.AddNamedClasses(in.Payload.Data)
	return openPack(t, packer.Take())
}

func TestSamplesAreReadByTheirCode(t *testing.T) {
	d, samples := loadDevice(t, samplesDEX), readCorpus(t, samplesTSV)
	pack := d.packed(t)
	for i, want := range wantSamples {
		s := &samples[i]
		for source, d := range map[string]device{"DEX": d, "a pack": pack, "a capture": d.carried(t, s)} {
			body := d.read(s)
			in, _ := d.request(s)
			checkCoverage(t, body, in.Size)
			right, wrong, _ := s.compare(body.Value("x"))
			if got := show(body); want != "" && got != want || wrong != nil || want == "" && right != len(s.fields) {
				t.Errorf("%s from %s: %v\n got %s\nwant %s\n%+v", s.class, source, wrong, got, want, body.Stop)
			}
		}
	}
}

func TestVersion2PackOpensForGood(t *testing.T) {
	old, samples := loadDevice(t, "testdata/version2.pack"), readCorpus(t, samplesTSV)
	for i, want := range wantSamples[:7] {
		if got := show(old.read(&samples[i])); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestValuesOfCodeHaveTheirBytes(t *testing.T) {
	d, s := loadDevice(t, samplesDEX), &readCorpus(t, samplesTSV)[0]
	x := d.read(s).Value("x")
	length, title := x.Item("length"), x.Item("title")
	if got := []int32{length.Start - x.Start, length.End - x.Start, title.Start - x.Start, title.End - x.Start}; !slices.Equal(got, []int32{4, 12, 12, 28}) || x.Type != s.class {
		t.Errorf("%s has its fields at %v", x.Type, got)
	}
}

func TestAnotherBuildsCodeShowsNoField(t *testing.T) {
	d, samples := loadDevice(t, samplesDEX), readCorpus(t, samplesTSV)
	track, vendor := samples[0], samples[10]
	track.class, vendor.class = vendor.class, track.class
	for _, s := range []*sample{&track, &vendor} {
		if body := d.read(s); body.Stop == nil || !body.Stop.Misfit || len(body.Values) > 0 || !strings.Contains(body.Stop.Reason, "another build") {
			t.Errorf("read as %s: %s: %+v", s.class, show(body), body.Stop)
		}
	}
}

func TestValuesOfCodeAreGuessesInAParcelThatWasCut(t *testing.T) {
	d := loadDevice(t, samplesDEX)
	in, methods := d.request(&readCorpus(t, samplesTSV)[0])
	in.Payload.Data = in.Payload.Data[:in.Size-8]
	if body := new(Reader).Request(in, methods); body.Stop == nil || body.Stop.Misfit || !strings.HasPrefix(show(body), "x=~{") {
		t.Errorf("%s: %+v", show(body), body.Stop)
	}
}

func TestHostileCodeIsStopped(t *testing.T) {
	d := loadDevice(t, samplesDEX)
	for class, want := range map[string]string{
		"Spins": "too many steps", "Rereads": "too many attempts", "Recurses": "nested too deeply", "Allocates": "too much memory",
		"Hoards": "too m", "Doubles": "too m", "Snoops": "position that is not known",
	} {
		body := d.read(&sample{class: "demo.Hostile$" + class, data: build(7).Data})
		if body.Stop == nil || body.Stop.Misfit || !strings.Contains(body.Stop.Reason, want) {
			t.Errorf("%s: %s: %+v", class, show(body), body.Stop)
		}
	}
}

func TestOneParcelLeavesNoTraceForTheNext(t *testing.T) {
	d := loadDevice(t, samplesDEX)
	for class, want := range map[string]string{"SlowStart": "", "Remembers": "x={length=~7}"} {
		s := &sample{class: "demo.Hostile$" + class, data: build(7).Data}
		first := show(d.read(s))
		if second := show(d.read(s)); second != first || want != "" && first != want {
			t.Errorf("%s gives %s, and then %s", class, first, second)
		}
	}
}

func TestHandWrittenInterface(t *testing.T) {
	d, samples := loadDevice(t, samplesDEX), readCorpus(t, samplesTSV)[len(wantSamples):]
	packer := schema.NewPacker(d)
	packer.AddInterface("demo.IStore")
	for _, d := range []device{d, openPack(t, packer.Take())} {
		var got []string
		for i, code := range []uint32{3, 3, 7, 7} {
			in, m := input(FormHeader, &binder.Payload{Data: samples[i].data}), d.Lookup("demo.IStore")[0].Method(code)
			in.Types, in.Code = d, d
			read := []func(*Reader, *Input, []*schema.Method) *value.Body{(*Reader).Request, (*Reader).Reply}[i%2]
			body := read(new(Reader), in, []*schema.Method{m})
			checkCoverage(t, body, in.Size)
			got = append(got, m.Name+": "+show(body))
		}
		want := []string{`swap: position=6 version=2 track={length=5 title="new"}`, `swap: return={length=6 title="old"}`, `rename: name="mix"`, "rename: "}
		if !slices.Equal(got, want) {
			t.Errorf("got  %q\nwant %q", got, want)
		}
	}
}

func TestHIDLFromJava(t *testing.T) {
	const want = "2: set(int32_t level, string name) generates (int32_t status, string reason);"
	if found := loadDevice(t, samplesDEX).Lookup("demo.light@1.0::ILight"); len(found) != 1 || !strings.Contains(found[0].String(), want) {
		t.Errorf("got %v", found)
	}
}

// FuzzDEX follows a damaged file through the interpreter and into a pack. Patches are triples of an offset into the DEX and a byte.
func FuzzDEX(f *testing.F) {
	original, err := os.ReadFile(samplesDEX)
	if err != nil {
		f.Fatal(err)
	}
	samples := readCorpus(f, samplesTSV)
	for i, s := range samples {
		f.Add(uint8(i), s.data, []byte{})
		f.Add(uint8(i), s.data, []byte{0, byte(0x20 + i), 1})
	}
	f.Fuzz(func(t *testing.T, row uint8, data, patches []byte) {
		patched := slices.Clone(original)
		for ; len(patches) >= 3; patches = patches[3:] {
			patched[int(le.Uint16(patches))%len(patched)] = patches[2]
		}
		file, _ := dex.Read(patched)
		d, s := deviceOf(dex.Link([][]*dex.File{{file}})), samples[int(row)%len(samples)]
		s.data = data[:len(data)&^3]
		if checkHarmless(t, d, &s); !strings.Contains(s.class, " ") {
			checkHarmless(t, d.carried(t, &s), &s)
		}
	})
}

// checkHarmless reads a sample with code that may be damaged.
func checkHarmless(t *testing.T, d device, s *sample) {
	if side, _, isCall := strings.Cut(s.class, " "); isCall {
		fuzzInterface(t, d, side, s.data)
		return
	}
	in, _ := d.request(s)
	checkCoverage(t, d.checkPaths(t, s), in.Size)
}

func fuzzInterface(t *testing.T, d device, side string, data []byte) {
	for _, declared := range d.Lookup("demo.IStore") {
		for i := range declared.Methods {
			in, read := input(FormHeader, &binder.Payload{Data: data}), (*Reader).Reply
			if in.Types, in.Code = d, d; side == "request" {
				read = (*Reader).Request
			}
			checkCoverage(t, read(new(Reader), in, []*schema.Method{&declared.Methods[i]}), in.Size)
		}
	}
}
