package unparcel

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/code"
)

var mutants = flag.Int("mutants", 150, "how many changed programs TestChangedCodeDoesNoHarm runs")

// mutant changes instructions as they are loaded, and keeps them valid. A fuzzer
// that changes bytes seldom gets such code past the DEX reader.
type mutant struct {
	schema.Source
	*rand.Rand
	// refs are the names that the unchanged code uses.
	refs []code.Ref
}

func newMutant(source schema.Source) mutant {
	m, seen := mutant{Source: source}, map[code.Ref]bool{}
	for _, name := range source.Classes() {
		for _, class := range []*code.Class{source.Class(name), source.Class(strings.TrimSuffix(name, ";") + "$1;")} {
			for i := 0; class != nil && i < len(class.Methods); i++ {
				for body, j := class.Methods[i].Body(), 0; body != nil && j < len(body.Instructions); j++ {
					if ref := body.Instructions[j].Ref; !seen[ref] && (code.IsLibrary(ref.Class) || ref.Class == code.Parcel || m.refs == nil || len(m.refs) < 300) {
						seen[ref], m.refs = true, append(m.refs, ref)
					}
				}
			}
		}
	}
	return m
}

func (m mutant) Class(descriptor string) *code.Class {
	original := m.Source.Class(descriptor)
	if original == nil {
		return nil
	}
	c := *original
	c.Methods = slices.Clone(c.Methods)
	for i := range c.Methods {
		if load := c.Methods[i].Load; load != nil {
			c.Methods[i].Load = func() *code.Body { return m.change(load()) }
		}
	}
	return &c
}

// device has code that stays the same, even if a machine has to load it again.
func (m mutant) device() device { return deviceOf(decodeOnce(m)) }

func (m mutant) change(body *code.Body) *code.Body {
	for body != nil && body.Registers > 0 && m.IntN(3) == 0 {
		body = &code.Body{Registers: body.Registers, Ins: body.Ins, Instructions: slices.Clone(body.Instructions)}
		in := &body.Instructions[m.IntN(len(body.Instructions))]
		before, register := *in, m.Int32N(int32(body.Registers))
		switch m.IntN(8) {
		case 0:
			in.Op, in.Variant = code.Op(m.IntN(int(code.OpCount))), uint8(m.Uint32())
		case 1:
			in.Op = code.InvokeStatic + code.Op(m.IntN(4))
		case 2:
			*[]*int32{&in.A, &in.B, &in.C}[m.IntN(3)] = register
		case 3:
			in.Ref = m.refs[m.IntN(len(m.refs))]
		case 4:
			in.Ref.Name = m.refs[m.IntN(len(m.refs))].Name
		case 5:
			in.Args = append(slices.Clone(in.Args[:m.IntN(len(in.Args)+1)]), register)
		case 6:
			in.Args = in.Args[:m.IntN(len(in.Args)+1)]
		case 7:
			in.Literal = m.Int64() >> m.IntN(64)
		}
		if !body.Valid() {
			*in = before
		}
	}
	return body
}

func TestChangedCodeDoesNoHarm(t *testing.T) {
	path, table := samplesDEX, samplesTSV
	if *corpusDEX != "" {
		path, table = *corpusDEX, *corpusPath
	}
	source, samples := loadDevice(t, path).Source, readCorpus(t, table)
	m := newMutant(source)
	for seed := range uint64(*mutants) {
		m.Rand = rand.New(rand.NewPCG(seed, 1))
		d := m.device()
		for range 10 {
			checkHarmless(t, d, &samples[m.IntN(len(samples))])
		}
	}
}

func TestNoClassCanReplaceTheCreatorOfAnother(t *testing.T) {
	source, samples := decodeOnce(loadDevice(t, samplesDEX).Source), readCorpus(t, samplesTSV)
	// Java's compiler would refuse this.
	for _, method := range source.Class("Ldemo/Samples$Hidden;").Methods {
		for body, i := method.Body(), 0; body != nil && i < len(body.Instructions); i++ {
			if in := &body.Instructions[i]; in.Op == code.StaticPut {
				in.Ref.Class = "Ldemo/Samples$Track;"
			}
		}
	}
	d := deviceOf(source)
	d.read(&sample{class: "demo.Samples$Hidden", data: build(7).Data})
	if got := show(d.read(&samples[0])); got != wantSamples[0] {
		t.Errorf("got %s", got)
	}
}

// decoded reads each class and method of a source only once.
type decoded struct {
	schema.Source
	classes map[string]*code.Class
}

func decodeOnce(source schema.Source) decoded { return decoded{source, map[string]*code.Class{}} }

func (d decoded) Class(descriptor string) *code.Class {
	c, known := d.classes[descriptor]
	if !known {
		c = d.Source.Class(descriptor)
		for i := 0; c != nil && i < len(c.Methods); i++ {
			if load := c.Methods[i].Load; load != nil {
				c.Methods[i].Load = sync.OnceValue(load)
			}
		}
		d.classes[descriptor] = c
	}
	return c
}

// choices is a [rand.Source] that takes each number from one byte. Once they are used up, a mutant changes nothing.
type choices []byte

func (c *choices) Uint64() uint64 {
	next := byte(0xff)
	if len(*c) > 0 {
		next, *c = (*c)[0], (*c)[1:]
	}
	return uint64(next) * 0x0101010101010101
}

// FuzzBytecode changes the parcel, and the instructions of the methods that are run on it.
func FuzzBytecode(f *testing.F) {
	samples := readCorpus(f, samplesTSV)
	for _, c := range trials {
		samples = append(samples, *trialSample(c.class, c.rows[0]))
	}
	m := newMutant(decodeOnce(loadDevice(f, samplesDEX, trialsDEX).Source))
	for i, s := range samples {
		f.Add(uint8(i), s.data, []byte{})
		f.Add(uint8(i), s.data, []byte{0xff, 0xff, 0xff, 1, byte(13 * i), 1, byte(i), 1})
	}
	f.Fuzz(func(t *testing.T, row uint8, data, changes []byte) {
		m.Rand = rand.New((*choices)(&changes))
		s, d := samples[int(row)%len(samples)], m.device()
		// The sample's own bytes leave a path for the changed ones to follow or to leave.
		checkHarmless(t, d, &s)
		s.data = data[:len(data)&^3]
		checkHarmless(t, d, &s)
	})
}
