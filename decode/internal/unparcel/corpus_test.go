package unparcel

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/bindertrace/bindertrace/decode/internal/bytecode"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/android"
	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/load"
)

var (
	corpusPath  = flag.String("corpus", "", "a table of what Parcelables wrote, for TestCorpus")
	corpusDEX   = flag.String("dex", "", "the jar or pack whose classes read the corpus")
	showClass   = flag.String("show", "", "log the values of the classes with this in their names")
	changeWords = flag.Bool("change-words", false, "also compare paths with runs of the code after changes to single words")
	otherBuild  = flag.Bool("other-build", false, "the corpus is of another build than the DEX, so misfits are expected")
)

// sample is a row of a corpus: what one object's writeToParcel wrote, and its own numbers and strings.
type sample struct {
	class   string
	data    []byte
	objects []int
	fields  [][2]string
}

// readCorpus reads rows of a class, its bytes in hex, the offsets of objects as JSON, and name=value pairs.
func readCorpus(t testing.TB, path string) (samples []sample) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil && strings.HasSuffix(path, ".zst") {
		unpacked, _ := zstd.NewReader(bytes.NewReader(text))
		defer unpacked.Close()
		text, err = io.ReadAll(unpacked)
	}
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		columns := strings.Split(line, "\t")
		s := sample{class: columns[0]}
		if s.data, err = hex.DecodeString(columns[1]); err != nil || json.Unmarshal([]byte(columns[2]), &s.objects) != nil {
			t.Fatalf("%s: the row of %s is damaged", path, s.class)
		}
		for pair := range strings.FieldsSeq(columns[3]) {
			name, v, _ := strings.Cut(pair, "=")
			s.fields = append(s.fields, [2]string{name, v})
		}
		samples = append(samples, s)
	}
	return samples
}

// device is the schemas and the code of one build.
type device struct {
	schema.Source
	// forgetful machines run the code for every object.
	machines, forgetful *bytecode.Pool
}

func (d device) Machines() *bytecode.Pool { return d.machines }

func deviceOf(source schema.Source) device {
	d := device{source, bytecode.NewPool(source), bytecode.NewPool(source)}
	d.forgetful.Remember = 0
	return d
}

func loadDevice(t testing.TB, paths ...string) device {
	t.Helper()
	source, problems, err := load.Paths(paths...)
	if err != nil || problems != nil {
		t.Fatal(err, problems)
	}
	return deviceOf(source)
}

// request returns a call whose one argument, x, is the sample.
func (d device) request(s *sample) (*Input, []*schema.Method) {
	p := build(token(FormHeader), 1)
	for _, offset := range s.objects {
		p.Offsets = le.AppendUint64(p.Offsets, uint64(len(p.Data)+offset))
	}
	p.Data = append(p.Data, s.data...)
	in := input(FormHeader, p)
	in.Types, in.Code, in.Release = d, d, android.Android14
	return in, []*schema.Method{{Params: []schema.Field{{Name: "x", Type: schema.Type{Name: schema.DottedName(s.class)}}}}}
}

func (d device) read(s *sample) *value.Body { return new(Reader).Request(d.request(s)) }

// asListed spells a value as a corpus does, which gives floats as their bits.
func asListed(v *value.Value) string {
	switch v.Kind {
	case value.String:
		return v.Text
	case value.Float32:
		return fmt.Sprint(int32(math.Float32bits(float32(v.Float))))
	case value.Float64:
		return fmt.Sprint(int64(math.Float64bits(v.Float)))
	case value.Int, value.Uint, value.Bool, value.Enum:
		return fmt.Sprint(v.Int)
	}
	return showOne(v)
}

// wrote reports whether a field's value is rare, and among the sample's bytes.
func (s *sample) wrote(listed string) bool {
	n, err := strconv.ParseInt(listed, 10, 64)
	if err != nil {
		return bytes.Contains(s.data, build(listed).Data) || bytes.Contains(s.data, build(string8(listed)).Data)
	}
	for i := 0; n >= 1000 && i+4 <= len(s.data); i += 4 {
		if int64(le.Uint32(s.data[i:])) == n || i+8 <= len(s.data) && int64(le.Uint64(s.data[i:])) == n {
			return true
		}
	}
	return false
}

// compare returns the fields that x shows as fact with another value than the
// sample's, and those that were written and that x does not name.
func (s *sample) compare(x *value.Value) (right int, wrong, unnamed []string) {
	for _, f := range s.fields {
		name, want := f[0], f[1]
		got := x.Item(name)
		if got == nil && builtInReader(s.class) != nil {
			got = x.Item(strings.ToLower(name[1:2]) + name[2:])
		}
		switch {
		case got != nil && (asListed(got) == want || got.Kind == value.String && len(got.Text) > 0 && fmt.Sprint([]rune(got.Text)[0]) == want):
			right++
		case got != nil && !got.Inferred && !x.Inferred:
			wrong = append(wrong, fmt.Sprintf("%s=%s, not %s", name, asListed(got), want))
		case s.wrote(want):
			unnamed = append(unnamed, name)
		}
	}
	return right, wrong, unnamed
}

// isWhole reports whether every byte of a body was read by a layout.
func isWhole(b *value.Body) bool { return b.Stop == nil && len(b.Rest) == 0 && len(b.Missing) == 0 }

// TestCorpus checks the classes of a real build, which cannot be kept here. docs/contributing.md says how to run it.
func TestCorpus(t *testing.T) {
	if *corpusPath == "" {
		t.Skip("needs -corpus and -dex")
	}
	d, samples := loadDevice(t, *corpusDEX), readCorpus(t, *corpusPath)
	var whole, perfect, followed, misfits, misread, fields, wrongFields, unnamedFields int
	for i := range samples {
		s := &samples[i]
		body := d.checkPaths(t, s)
		in, _ := d.request(s)
		checkCoverage(t, body, in.Size)
		if d.followsAPath(s.withOtherValues()) {
			followed++
		}
		if *changeWords {
			d.checkChangedWords(t, s)
		}
		if body.Stop != nil && body.Stop.Misfit {
			misfits++
		}
		right, wrong, unnamed := 0, []string(nil), []string(nil)
		if x := body.Value("x"); x != nil {
			right, wrong, unnamed = s.compare(x)
		}
		if *showClass != "" && strings.Contains(s.class, *showClass) {
			t.Log("VALUES", s.class, show(body))
		}
		if wrong != nil {
			misread++
			t.Logf("WRONG %s: %q", s.class, wrong)
		}
		if wrongFields += len(wrong); !isWhole(body) {
			t.Logf("SHORT %s: %+v %v", s.class, body.Stop, body.Missing)
			continue
		}
		whole, fields, unnamedFields = whole+1, fields+right, unnamedFields+len(unnamed)
		if unnamed != nil {
			t.Logf("UNNAMED %s: %v in %.600s", s.class, unnamed, show(body))
		} else if wrong == nil {
			perfect++
		}
	}
	t.Logf("of %d classes, %d consume exactly their bytes, %d of them with every written field named and right; %d misfit, and %d show another value",
		len(samples), whole, perfect, misfits, misread)
	t.Logf("%d classes are read along a remembered path when their listed numbers and strings change", followed)
	if !*otherBuild {
		countMethods(t, d, samples)
	}
	t.Logf("%d fields are right, %d differ, and %d are written and not named", fields, wrongFields, unnamedFields)
	if !*otherBuild && 100*whole < 99*len(samples) || 100*misread > len(samples) {
		t.Error("more than 1% of the classes are not read as they were written")
	}
}

// halPackage matches the interfaces of HALs, whose Java few processes use.
var halPackage = regexp.MustCompile(`@|^vendor\.|^android\.hardware\.(radio|gnss|thermal|contexthub|usb\.gadget|vibrator|light|power|tv\.tuner)\.`)

// countMethods logs how many methods have only types that can be read, and which types stand in the way.
func countMethods(t *testing.T, d device, samples []sample) {
	readable := map[string]bool{}
	for i := range samples {
		readable[schema.DottedName(samples[i].class)] = isWhole(d.read(&samples[i]))
	}
	// A class with no sample has to get through zeros, or stop only because they do not fit.
	canRead := func(class string) bool {
		if _, known := readable[class]; !known {
			body := d.read(&sample{class: class, data: make([]byte, 4096)})
			readable[class] = body.Missing == nil && (body.Stop == nil || body.Stop.Misfit)
		}
		return readable[class]
	}
	methods, whole, blocking := 0, 0, map[string]int{}
	for _, name := range d.Names() {
		declared := d.Lookup(name)[0]
		for i := 0; i < len(declared.Methods) && !halPackage.MatchString(name); i++ {
			m, blocker := declared.Methods[i], ""
			if m.NameOnly && m.Stub == "" {
				blocker = "the stub of " + name
			}
			(&schema.Decl{Methods: []schema.Method{m}}).EachType(func(t *schema.Type) {
				if t.Kind == schema.Named && !m.NameOnly && !strings.HasPrefix(t.Name, "java.lang.") && !canRead(t.Name) {
					blocker = t.Name
				}
			})
			if methods++; blocker == "" {
				whole++
			} else {
				blocking[blocker]++
			}
		}
	}
	t.Logf("%d of %d methods outside HALs have only types that can be read; the others need %v", whole, methods, blocking)
}
