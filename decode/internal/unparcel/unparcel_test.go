package unparcel

import (
	"strings"
	"testing"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema"
)

type example struct {
	name, method string
	form         Form
	parts        []any
	want         string
}

const declarations = `
	import android.content.pm.ParceledListSlice;
	parcelable Point { int x; int y; }
	parcelable Holder { ParcelableHolder extension; }
	parcelable Box { Secret secret; int after; }
	parcelable Secret;
	union Either { int number; String text; }`

func intentOf(strings func(string) any, afterType, afterFlags, tail []any) []any {
	return []any{
		1, strings("android.intent.action.VIEW"), 1, strings("https://a.example/b"), -1, afterType, 0x10, afterFlags, -1, "org.app", "org.app.Main",
		0, 1, strings("android.intent.category.DEFAULT"), 0, 0, -2, bundle{1, "id", 1, 7}, tail, 42,
	}
}

func wide(s string) any   { return s }
func narrow(s string) any { return string8(s) }

func intentWant(extra string) string {
	return `i={action="android.intent.action.VIEW" data="https://a.example/b" flags=16 ` + extra + `component={package="org.app" class="org.app.Main"} ` +
		`categories=["android.intent.category.DEFAULT"] contentUserHint=-2 extras={id=7}} after=42`
}

const startActivity = "void f(in Intent i, int after)"

var requests = []example{
	{"scalars", "void f(boolean z, byte b, char c, long l, float f, String s, String n)", FormHeader,
		[]any{1, -3, 0xe9, int64(-1 << 40), float32(1.5), "a😀", -1}, `z=true b=-3 c="é" l=-1099511627776 f=1.5 s="a😀" n=null`},
	{"binder of 4", "void f(IBinder a, IBinder b, int n)", FormStrict, []any{handle, nullBinder, 12}, "a=binder b=null n=12"},
	{"binder of 10", "void f(IBinder a, int n)", FormWorkSource, []any{handle, 12}, "a=binder n=12"},
	{"binder of 11", "void f(IBinder a, IBinder b, int n)", FormHeader, []any{handle, 12, nullBinder, 0, 3}, "a=binder b=null n=3"},
	{"binder of 12", "void f(IBinder a, IBinder b)", FormHeader, []any{handle, 0x0c000001, nullBinder, 1}, "a=binder b=null"},
	{"the context manager", "void f(IBinder a)", FormHeader, []any{unlisted{Type: binder.TypeHandle}, 12}, "a=binder"},
	{"out parameters", "void f(out int[] a, out Point p, inout byte[] b)", FormHeader, []any{5, 3, []byte{1, 2, 3}}, "a={length=5} b=<010203>"},
	{"older and newer parcelables", "void f(in Point older, in Point newer)", FormHeader,
		[]any{1, selfSized{1}, 1, selfSized{1, 2, 3}}, "older={x=1} newer={x=1 y=2 (rest)=~[~3]}"},
	{"union and map", "void f(in Either e, in Map<String, Point> m)", FormHeader, []any{1, 1, "t", 1, "k", 1, selfSized{1, 2}}, `e={text="t"} m={k={x=1 y=2}}`},
	{"untyped list and map", "void f(in List l, in Map m)", FormStrict, []any{2, 1, 5, -1, 1, 1, 8, 0, "v"}, `l=[5 null] m=[{key=8 value="v"}]`},
	{"holder", "void f(in Holder h)", FormHeader, []any{1, selfSized{1, 1, sized{"Point", selfSized{1, 2}}}}, "h={extension={stability=1 value={x=1 y=2}}}"},
	{"descriptors", "void f(FileDescriptor a, in ParcelFileDescriptor b, in ParcelFileDescriptor c)", FormHeader,
		[]any{fd, 1, 0, fd, 1, 1, fd, fd}, "a=fd9 b=fd9 c={fd=fd9 comm=fd9}"},

	{"Intent of 9", startActivity, FormStrict, intentOf(wide, nil, nil, nil), intentWant("")},
	{"Intent of 10", startActivity, FormWorkSource, intentOf(wide, []any{-1}, nil, nil), intentWant("")},
	{"Intent of 13", startActivity, FormHeader, intentOf(narrow, []any{-1}, nil, nil), intentWant("")},
	{"Intent of 14", startActivity, FormHeader, intentOf(narrow, []any{-1}, nil, []any{0}), intentWant("")},
	{"Intent of 15", startActivity, FormHeader, intentOf(narrow, []any{-1}, []any{1}, []any{0}), intentWant("extendedFlags=1 ")},
	{"Intent of 16", startActivity, FormHeader, intentOf(narrow, []any{-1}, []any{1}, []any{0, 0, 0}), intentWant("extendedFlags=1 ")},
	{"Uri in parts", "void f(in Uri u)", FormStrict, []any{1, 3, "content", 1, "media", 0, "/a%20b", "/a b", 1, "q=1", 2, -1}, `u="content://media/a%20b?q=1"`},
	{"Bundle of 12", "void f(in Bundle b)", FormHeader,
		[]any{1, bundle{3, "r", 4, "android.graphics.Rect", 1, 2, 3, 4, "l", 11, 1, 6, int64(9), "b", 3, bundle{1, "s", 14, 1, "x"}}},
		`b={r={left=1 top=2 right=3 bottom=4} l=[9] b={s=["x"]}}`},
	{"lazy values", "void f(in Bundle b)", FormHeader,
		[]any{1, bundle{3, "u", 4, sized{"android.os.UserHandle", 10}, "own", 4, sized{"org.app.Own", 7}, "last", 9, 1}},
		`b={u={id=10} own={(rest)=~[~"org.app.Own" ~7]} last=true}`},
	{"PersistableBundle", "void f(in PersistableBundle b, in Bundle empty)", FormHeader,
		[]any{1, 20, []byte("DNDL"), 1, "k", 1, 4, 1, 0}, "b={k=4} empty={}"},
	{"ClipData", "void f(in ClipData c)", FormHeader,
		[]any{1, 1, string8("label"), 1, "text/plain", -1, int64(5), 0, 1, 0, 0, 1, 1, string8("hi"), -1, 0, 0, 0, 0},
		`c={label="label" mimeTypes=["text/plain"] timestamp=5 isStyledText=false classificationStatus=1 confidences={} items=[{text="hi"}]}`},
	{"AttributionSource", "void f(in AttributionSource a)", FormHeader,
		[]any{1, selfSized{7, 10001, "org.app", -1, handle, 12, -1, 0}}, `a={pid=7 uid=10001 packageName="org.app" token=binder next=[]}`},
	{"ParceledListSlice", "void f(in ParceledListSlice s)", FormHeader,
		[]any{1, 9, "Point", 1, selfSized{1, 2}, 0, handle, 12}, "s={count=9 items=[{x=1 y=2}] retriever=binder}"},
	{"CharSequence", "void f(CharSequence plain, CharSequence styled)", FormStrict,
		[]any{1, 1, "a", 1, 0, "link", 11, "http://x", 0, 4, 33, 0}, `plain="a" styled={text="link" spans=[{value="http://x" start=0 end=4 flags=33}]}`},
	{"Message", "void f(in Message m, in Messenger to, in ComponentName c)", FormHeader,
		[]any{1, 1, 2, 3, 0, int64(4), -1, handle, 12, -1, -1, 1, handle, 12, 1, "p", "c"},
		`m={what=1 arg1=2 arg2=3 when=4 replyTo=binder sendingUid=-1 workSourceUid=-1} to=binder c={package="p" class="c"}`},

	{"an unknown parcelable hides what follows", "void f(int a, in Secret s, String b)", FormStrict, []any{1, 1, 5, "text"}, `a=1 STOP at 24 REST ~1 ~5 ~"text"`},
	{"but not what follows a size", "void f(in Box b, int c)", FormStrict, []any{1, selfSized{1, 5, 6}, 7}, "b={(rest)=~[~1 ~5 ~6]} c=7"},
	{"left over", "void f(int a)", FormStrict, []any{1, 2}, "a=1 MISFIT at 20 REST ~2"},
	{"too short", "void f(long a)", FormStrict, []any{1}, "MISFIT at 16 REST ~1"},
	{"no boolean", "void f(boolean a)", FormStrict, []any{2}, "MISFIT at 16 REST ~2"},
	{"an object is no number", "void f(int a)", FormStrict, []any{handle}, "MISFIT at 16 REST binder"},
	{"a forged binder", "void f(IBinder a)", FormStrict, []any{unlisted(handle)}, "MISFIT at 16 REST ~1936206469 ~0 ~5 ~0 ~0 ~0"},
	{"a huge count", "void f(in String[] a)", FormStrict, []any{1 << 30}, "MISFIT at 16 REST ~1073741824"},
	{"a wrong fixed length", "void f(in int[2] a)", FormStrict, []any{1, 5}, "MISFIT at 16 REST ~1 ~5"},
}

var replies = []example{
	{"result and out", "int f(out int[] a, int b, inout Point p)", FormHeader, []any{0, 7, 1, 8, 0}, "return=7 a=[8] p=null"},
	{"exception of 8", "int f()", FormStrict, []any{-1, "no"}, `exception={name="SecurityException" code=-1 message="no"}`},
	{"exception with a trace", "int f()", FormHeader, []any{-3, "bad", selfSized{"at X"}},
		`exception={name="IllegalArgumentException" code=-3 message="bad" stackTrace="at X"}`},
	{"service specific of 8", "int f()", FormStrict, []any{-8, "", 28}, `exception={name="ServiceSpecificException" code=-8 message="" error=28}`},
	{"service specific", "int f()", FormHeader, []any{-8, "", 0, 28}, `exception={name="ServiceSpecificException" code=-8 message="" error=28}`},
	{"StrictMode header", "int f()", FormHeader, []any{-128, selfSized{1, 2}, 7}, "return=7"},
	{"app ops with 2 masks", "int f()", FormHeader, []any{-127, 1, "tag", int64(1), int64(2), 0, 7}, "return=7"},
	{"app ops with 3 masks", "int f()", FormHeader, []any{-127, 1, -1, int64(1), int64(2), int64(0), 0, 7}, "return=7"},
	{"app ops with a size, then StrictMode", "int f()", FormHeader, []any{-127, selfSized{1, "t", int64(1), int64(2), int64(3)}, -128, selfSized{}, 7}, "return=7"},
	{"app ops, then an exception", "int f()", FormHeader, []any{-127, selfSized{0}, -4, -1, 0}, `exception={name="NullPointerException" code=-4}`},
	{"no status word", "int f()", FormHeader, []any{7}, "MISFIT at 0 REST ~7"},
	{"not found, in C", "@NoStatus IBinder f()", FormStrict, []any{0}, "return=null"},
}

func TestExamples(t *testing.T) {
	for _, examples := range [][]example{requests, replies} {
		for _, e := range examples {
			t.Run(e.name, func(t *testing.T) {
				methods, types := methodOf(t, "t.aidl", declarations+"interface I {"+e.method+";}")
				in, read := input(e.form, build(e.parts)), new(Reader).Reply
				if &examples[0] == &requests[0] {
					in, read = input(e.form, build(token(e.form), e.parts)), new(Reader).Request
				}
				in.Types = types
				body := read(in, methods)
				if got := show(body); got != e.want {
					t.Errorf("got  %s\nwant %s\n%+v", got, e.want, body.Stop)
				}
				checkCoverage(t, body, in.Size)
			})
		}
	}
}

func TestWithoutSchema(t *testing.T) {
	p := build(token(FormHeader), 7, "hello", float32(0.75), string8("utf-8 ü"), handle, 12, nullBinder, 0, fd, bundle{1, "k", 0, "v"}, 2, 65)
	body := new(Reader).Request(input(FormHeader, p), nil)
	if got, want := show(body), `REST ~7 ~"hello" ~0.75 ~"utf-8 ü" binder ~null fd9 ~{k="v"} ~2 ~65`; got != want || body.Known {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	checkCoverage(t, body, len(p.Data))
	for want, parts := range map[string][]any{
		"REST ~5": {0, 5}, "REST ~-1": {-1}, "REST ~-2 ~3": {-2, 3}, `exception={name="SecurityException" code=-1 message="no"}`: {-1, "no", 0},
	} {
		if got := show(new(Reader).Reply(input(FormHeader, build(parts)), nil)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestCutPayload(t *testing.T) {
	methods, _ := methodOf(t, "t.aidl", "interface I { void f(int a, in byte[] b, IBinder c); }")
	p := build(token(FormStrict), 1, 8, []byte("abcdefgh"), handle)
	in := input(FormStrict, p)
	p.Data, p.Objects, p.Omitted = p.Data[:26], p.Data[32:], binder.OmittedSnaplen
	if got, want := show(new(Reader).Request(in, methods)), "a=1 b=<6162> STOP at 26 REST binder"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTokens(t *testing.T) {
	for form := FormStrict; form < FormCount; form++ {
		data := build(token(form), 1).Data
		found := FindToken(data)
		if name, ok := found.Descriptor(data); !ok || found.Form != form || found.End != len(data)-4 || !strings.HasPrefix(name, "t") {
			t.Errorf("form %d is read as %+v", form, found)
		}
	}
	for _, data := range [][]byte{build(3, "hello").Data, build(1, 2, 3, 4).Data, []byte("user@example.org\x00\x00\x00\x00"), nil} {
		if name, ok := FindToken(data).Descriptor(data); ok {
			t.Errorf("%x is taken for a token of %q", data, name)
		}
	}
}

const hidlSource = `package t@1.0;
	enum Mode : int8_t { OFF = -1 };
	struct Item { Mode mode; string name; uint16_t[2] pair; };
	safe_union Either { uint8_t small; int64_t large; };
	struct Link { int32_t id; interface peer; };
	interface I { f(bool on, vec<Item> items, Either e, Link link, memory m, vec<uint8_t> none); };`

func hidlRequest() *binder.Payload {
	pointer := func(n int) []any { return []any{int64(0x1000), n, 0} }
	return build(token(FormHIDL), 1,
		buffer{-1, 0, pointer(1)}, buffer{0, 0, []any{0xff, 0, pointer(2), 0x00020001, 0}}, buffer{1, 8, []any{[]byte("hi\x00")}},
		buffer{-1, 0, []any{1, 0, int64(-5)}}, 3, handle,
		buffer{-1, 0, []any{pointer(0), int64(4096), pointer(6)}}, int64(20), buffer{5, 0, []any{12, 1, 1, 33, 7}},
		object{Type: binder.TypeFDArray, Length: 1, Parent: 6, ParentOffset: 12}, buffer{5, 24, []any{[]byte("ashmem\x00")}},
		buffer{-1, 0, pointer(0)}, unlisted{Type: binder.TypeBuffer, Flags: binder.BufferHasParent, Parent: 9})
}

func TestHIDL(t *testing.T) {
	methods, _ := methodOf(t, "t.hal", hidlSource)
	p := hidlRequest()
	body := new(Reader).Request(input(FormHIDL, p), methods)
	want := `on=true items=[{mode=OFF(-1) name="hi" pair=[1 2]}] e={large=-5} link={id=3 peer=binder} m={handle={fds=[fd33] ints=[7]} size=4096 name="ashmem"} none=<>`
	if got := show(body); got != want {
		t.Fatalf("got  %s\nwant %s\n%+v", got, want, body.Stop)
	}
	checkCoverage(t, body, len(p.Data))
	if pair := body.Value("items").Items[0].Item("pair"); pair.Buffer != 2 || pair.Start != 24 || pair.End != 28 {
		t.Errorf("pair is at %d to %d of buffer %d", pair.Start, pair.End, pair.Buffer)
	}
	p.Buffers[0].Data[8] = 2
	if body = new(Reader).Request(input(FormHIDL, p), methods); body.Stop == nil || !body.Stop.Misfit {
		t.Errorf("a vec longer than its buffer gave %s", show(body))
	}
}

func TestDepthIsLimited(t *testing.T) {
	methods, _ := methodOf(t, "t.aidl", "interface I { void f(in List l); }")
	parts := token(FormStrict)
	for range 100_000 {
		parts = append(parts, 1, 11)
	}
	if body := new(Reader).Request(input(FormStrict, build(parts, 0)), methods); body.Stop == nil || !strings.Contains(body.Stop.Reason, "nested") {
		t.Errorf("stop is %+v", body.Stop)
	}
}

func FuzzParcel(f *testing.F) {
	var all [][]*schema.Method
	for _, examples := range [][]example{requests, replies} {
		for _, e := range examples {
			methods, _ := methodOf(f, "t.aidl", declarations+"interface I {"+e.method+";}")
			p := build(token(e.form), e.parts)
			if &examples[0] == &replies[0] {
				p = build(e.parts)
			}
			f.Add(uint8(len(all)), uint8(e.form), p.Data, p.Offsets, []byte(nil), uint8(0))
			all = append(all, methods)
		}
	}
	hidl, _ := methodOf(f, "t.hal", hidlSource)
	seed := hidlRequest()
	f.Add(uint8(len(all)), uint8(FormHIDL), seed.Data, seed.Offsets, []byte{0}, uint8(0))
	all = append(all, hidl, nil)
	f.Fuzz(func(t *testing.T, method, form uint8, data, offsets, noise []byte, missing uint8) {
		p := &binder.Payload{Data: data, Offsets: offsets, Buffers: hidlRequest().Buffers}
		for i, b := range noise {
			content := p.Buffers[i%len(p.Buffers)].Data
			content[i/len(p.Buffers)%len(content)] ^= b
		}
		in := input(Form(form)%FormCount, p)
		in.Size, in.HasToken = in.Size+int(missing), in.HasToken && FindToken(data).Form == in.Form
		for _, read := range []func(*Input, []*schema.Method) *value.Body{new(Reader).Request, new(Reader).Reply} {
			if body := read(in, all[int(method)%len(all)]); missing == 0 {
				checkCoverage(t, body, len(data))
			}
		}
	})
}

func TestRecursiveHIDLStruct(t *testing.T) {
	methods, _ := methodOf(t, "t.hal", "package t@1.0; struct Leaf { int32_t n; }; struct Tree { vec<Tree> kids; Leaf leaf; }; interface I { f(Tree t); };")
	p := build(token(FormHIDL), buffer{-1, 0, []any{int64(0), 0, 0, 7, 0}}, unlisted{Type: binder.TypeBuffer, Flags: binder.BufferHasParent})
	if got := show(new(Reader).Request(input(FormHIDL, p), methods)); got != "t={kids=[] leaf={n=7}}" {
		t.Errorf("got %s", got)
	}
}

// Each level looks like a Bundle until its end, so every guess at every level is undone.
func TestNestedGuessesAreBounded(t *testing.T) {
	var inner any = strings.Repeat("x", 100_000)
	for range 20 {
		inner = bundle{2, "k", 4, sized{"org.app.Own", inner}, "bad", 99}
	}
	p := build(inner)
	var r Reader
	checkCoverage(t, r.Request(input(NoToken, p), nil), len(p.Data))
}
