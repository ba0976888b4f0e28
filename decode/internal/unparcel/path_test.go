package unparcel

import (
	"bytes"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/bindertrace/bindertrace/decode/value"
)

const trialsDEX = "testdata/trials.dex"

// trials has parcels for the classes of Trials.java, and what the first of them shows.
var trials = []struct {
	class, want string
	rows        [][]any
}{
	{"Plain", `x={a=1 b=2 s="s" on=true}`, [][]any{{1, 2, "s", -1, 1}, {1, 0, -1, 0, 0}}},
	{"Branches", "x={a=1 b=2}", [][]any{{1, 2}, {0}}},
	{"Compares", `x={s="s" t="t" b=2}`, [][]any{{"s", "t", 2}, {"t", "t"}}},
	{"Chooses", "x={a=0 b=2}", [][]any{{0, 2}}},
	{"Measures", "x={a=1 b=2}", [][]any{{1, 2}, {1}}},
	{"Guesses", "x={a=1}", [][]any{{1}, {1, 2}}},
	{"Stores", "x={a=1}", [][]any{{1}}},
	{"Streams", `x={text=[1 "a"]}`, [][]any{{1, 1, int('a')}}},
	{"Reserves", "x={(1)=3}", [][]any{{3}}},
	{"Discards", "x={(1)=1 a=2}", [][]any{{1, 2}}},
	{"Switches", "x={a=1 b=2}", [][]any{{1, 2}, {2, "s"}}},
	{"Places", `x={a=0 all[0]="s"}`, [][]any{{0, "s"}}},
	{"Limits", "x={a=3 (1)=4 b=25}", [][]any{{3, 4}, {7, 4}}},
	{"Boxes", "x={a=1 b=2}", [][]any{{1, 2}, {2}}},
	{"Empties", `x={s="s" b=2}`, [][]any{{"s", 2}, {""}}},
	{"Begins", `x={s="a" b=2}`, [][]any{{"a", 2}, {"b"}}},
	{"Joins", `x={s="b" b=2}`, [][]any{{"b", 2}, {"c"}}},
	{"Items", `x={all=["a"] b=2}`, [][]any{{1, "a", 2}, {1, "b"}, {0}}},
	{"Bytes", "", [][]any{{1, 1, 2}, {1, 0}}},
	{"Copies", `x={all[0]="s" a=0}`, [][]any{{"s", 0}}},
	{"Drops", `x={all=[{s=""}] a=1}`, [][]any{{"", 1}, {"s", 1}}},
}

func trialSample(class string, row []any) *sample {
	return &sample{class: "demo.Trials$" + class, data: build(row...).Data}
}

func sameValues(a, b []value.Value) bool {
	return slices.EqualFunc(a, b, func(x, y value.Value) bool {
		same := math.Float64bits(x.Float) == math.Float64bits(y.Float) && sameValues(x.Items, y.Items)
		x.Float, y.Float, x.Items, y.Items = 0, 0, nil, nil
		return same && reflect.DeepEqual(x, y)
	})
}

var limitReason = regexp.MustCompile(`too many steps|too much memory|more than \d+ values`)

// checkPaths returns what a sample's code reads. It must be what the paths that are
// known give, and what they give once they have learnt from the sample.
func (d device) checkPaths(t *testing.T, s *sample) *value.Body {
	t.Helper()
	want := device{Source: d.Source, machines: d.forgetful}.read(s)
	// Paths use less of the limits, so they may get further.
	atLimit := want.Stop != nil && limitReason.MatchString(want.Stop.Reason)
	for range 2 {
		got := d.read(s)
		if same := sameValues(got.Values, want.Values) && sameValues(got.Rest, want.Rest) && reflect.DeepEqual(got.Stop, want.Stop); !same && !atLimit {
			t.Fatalf("%s on %x gives\n%s: %+v, but its code gives\n%s: %+v", s.class, s.data, show(got), got.Stop, show(want), want.Stop)
		}
	}
	return want
}

// checkChangedWords is checkPaths after a change to each word of a sample in turn, or to a few dozen of a long one.
func (d device) checkChangedWords(t *testing.T, s *sample) {
	t.Helper()
	for at := 0; at+4 <= len(s.data); at += 4 * (1 + len(s.data)/256) {
		for _, word := range []uint32{le.Uint32(s.data[at:]) + 1, 0, 1, math.MaxUint32} {
			changed := *s
			changed.data = slices.Clone(s.data)
			le.PutUint32(changed.data[at:], word)
			d.checkPaths(t, &changed)
		}
	}
}

// followsAPath reports whether some object of a sample is read without running its code.
func (d device) followsAPath(s *sample) bool {
	count := func() int {
		m := d.machines.Get(0)
		defer m.Release()
		return m.Followed
	}
	before := count()
	d.read(s)
	return count() > before
}

// withOtherValues returns a sample in which the listed strings and large integers have changed.
func (s *sample) withOtherValues() *sample {
	other := *s
	for _, f := range s.fields {
		if n, err := strconv.ParseInt(f[1], 10, 32); err != nil && f[1] != "" {
			text := "#" + f[1][1:]
			other.data = bytes.ReplaceAll(other.data, build(f[1]).Data, build(text).Data)
			other.data = bytes.ReplaceAll(other.data, build(string8(f[1])).Data, build(string8(text)).Data)
		} else if n >= 1000 {
			other.data = bytes.ReplaceAll(other.data, build(int(n)).Data, build(int(n+5000)).Data)
		}
	}
	return &other
}

func TestPathsGiveWhatTheCodeGives(t *testing.T) {
	d, samples := loadDevice(t, trialsDEX, samplesDEX), readCorpus(t, samplesTSV)[:len(wantSamples)]
	for _, c := range trials {
		if got := d.checkPaths(t, trialSample(c.class, c.rows[0])); got.Stop != nil || c.want != "" && show(got) != c.want {
			t.Errorf("%s gives %s: %+v", c.class, show(got), got.Stop)
		}
		for _, row := range c.rows {
			samples = append(samples, *trialSample(c.class, row))
		}
	}
	// Each sample in turn is the first that its class sees.
	for i := range samples {
		d = deviceOf(d.Source)
		d.checkPaths(t, &samples[i])
		for j := range samples {
			if samples[j].class == samples[i].class {
				d.checkPaths(t, &samples[j])
				d.checkChangedWords(t, &samples[j])
			}
		}
	}
}

func TestPathsAreForgottenWhenTheirMemoryIsFull(t *testing.T) {
	d, s := loadDevice(t, trialsDEX, samplesDEX), trialSample("Branches", []any{1, 2})
	d.machines.Remember = 10
	if d.read(s); !d.followsAPath(s) {
		t.Fatal("one path should fit")
	}
	if d.read(trialSample("Plain", trials[0].rows[0])); d.followsAPath(s) || !d.followsAPath(s) {
		t.Error("the path should have been forgotten, and then learnt again")
	}
}

func TestOtherValuesFollowTheSamePath(t *testing.T) {
	d := loadDevice(t, trialsDEX, samplesDEX)
	for _, c := range []struct {
		class         string
		first, second []any
		want          bool
	}{
		{"Plain", []any{1, 2, "s", -1, 1}, []any{3, 4, "other", -1, 0}, true},
		{"Branches", []any{1, 2}, []any{3, 4}, true},
		{"Limits", []any{3, 4}, []any{2, 9}, true},
		{"Empties", []any{"s", 2}, []any{"other", 3}, true},
		{"Guesses", []any{1, 2}, []any{3, 4}, true},
		{"Measures", []any{1, 2}, []any{1}, false},
		{"Stores", []any{1}, []any{1}, false},
	} {
		if d.read(trialSample(c.class, c.first)); d.followsAPath(trialSample(c.class, c.second)) != c.want {
			t.Errorf("%s: that %v follows the path of %v should be %v", c.class, c.second, c.first, c.want)
		}
	}
}
