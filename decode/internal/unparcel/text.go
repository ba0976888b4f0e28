package unparcel

import (
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/schema/code"
	"github.com/bindertrace/bindertrace/internal/schema/layout"
)

// spanClasses are in the order of their kinds, from 1. Their fields are in classes.layout.
var spanClasses = [...]string{
	"AlignmentSpan", "ForegroundColorSpan", "RelativeSizeSpan", "ScaleXSpan", "StrikethroughSpan", "UnderlineSpan", "StyleSpan",
	"BulletSpan", "QuoteSpan", "LeadingMarginSpan", "URLSpan", "BackgroundColorSpan", "TypefaceSpan", "SuperscriptSpan",
	"SubscriptSpan", "AbsoluteSizeSpan", "TextAppearanceSpan", "Annotation", "SuggestionSpan", "SpellCheckSpan",
	"SuggestionRangeSpan", "EasyEditSpan", "LocaleSpan", "TtsSpan", "AccessibilityClickableSpan", "AccessibilityURLSpan",
	"LineBackgroundSpan", "LineHeightSpan", "AccessibilityReplacementSpan", "LineBreakConfigSpan", "NoWritingToolsSpan",
}

// charSequence reads text. Plain text is the same everywhere, so only styled text is worth running code for.
func (r *Reader) charSequence(name string) {
	if kind, ok := r.peek(0); ok && kind == 0 {
		if found := r.find(code.CharSequence); r.codeOf(found).HasCode() {
			r.byCode(name, code.CharSequence, found.code, (*Reader).builtInCharSequence)
			return
		}
	}
	r.builtInCharSequence(name)
}

func (r *Reader) builtInCharSequence(name string) {
	start, mark := r.pos, len(r.stack)
	if r.flag("the kind of a CharSequence") {
		r.shortString(name)
		r.includeFraming(mark, start)
		return
	}
	g := r.open(start)
	r.shortString("text")
	spans := r.open(r.pos)
	for kind := r.i32(); kind != 0 && r.stop == nil; kind = r.i32() {
		r.span(kind)
	}
	r.close(spans, value.List, "spans", "")
	r.close(g, value.Struct, name, "android.text.Spanned")
}

func (r *Reader) span(kind int32) {
	if kind < 1 || int(kind) > len(spanClasses) {
		r.unknown("the layout of text spans of kind %d is not known", kind)
		return
	}
	g, class := r.open(r.pos-4), spanClasses[kind-1]
	r.layoutFields(layout.Find(class))
	r.int("start")
	r.int("end")
	r.int("flags")
	r.close(g, value.Struct, "", class)
}
