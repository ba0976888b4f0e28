package unparcel

import (
	"math/bits"

	"github.com/bindertrace/bindertrace/decode/internal/bytecode"
	"github.com/bindertrace/bindertrace/decode/value"
	"github.com/bindertrace/bindertrace/internal/android"
	"github.com/bindertrace/bindertrace/internal/schema"
)

// No parcel says which build wrote it. So a parcel is read in the most likely
// way first, and in other ways until it adds up. Only what the failed reading
// actually depended on is varied.

// maxAttempts bounds the readings of one parcel for each version of its method.
const maxAttempts = 64

// variants is a set of the ways in which builds of one release differ.
type variants uint8

const (
	// otherURIForm takes the less likely of a Uri's two forms.
	otherURIForm variants = 1 << iota
	// beforeUpdates is the release as it first came out, without what its quarterly updates changed.
	beforeUpdates
	// byCode runs the method's stub or proxy, although its parameters are known.
	byCode
)

// releaseSet has a bit for each release.
type releaseSet uint32

// before returns the releases that are older than one.
func before(release android.Release) releaseSet { return 1<<release - 1 }

func (f Form) releaseSet() releaseSet {
	oldest, newest := f.releases()
	return before(newest+1) &^ before(oldest)
}

func (s releaseSet) newest() android.Release { return android.Release(bits.Len32(uint32(s)) - 1) }

// attempt is one way to read a parcel.
type attempt struct {
	method   *schema.Method
	release  android.Release
	variants variants
	guesses  bytecode.Guesses
}

// trial is an attempt with what it has met so far.
type trial struct {
	attempt attempt
	// otherReleases are those that would have read it differently so far, and variantsMattered the variants.
	otherReleases    releaseSet
	variantsMattered variants
	// unconfirmed is the offset from which only a parcel that adds up vouches for the values, or -1.
	unconfirmed int
	// leftovers counts the values that ended before the length that was given for them.
	leftovers int
}

func (r *Reader) markUnconfirmed() {
	if r.unconfirmed < 0 {
		r.unconfirmed = r.pos
	}
}

// since reports whether the layout being tried is that of a release or later.
func (r *Reader) since(release android.Release) bool {
	if oldest, newest := r.in.Form.releases(); release > oldest && release <= newest {
		if r.markUnconfirmed(); r.attempt.release >= release {
			r.otherReleases |= before(release)
		} else {
			r.otherReleases |= ^before(release)
		}
	}
	return r.attempt.release >= release
}

// sinceUpdateTo is [Reader.since] for a change that came with an update to a release.
func (r *Reader) sinceUpdateTo(release android.Release) bool {
	return r.since(release) && (r.since(release+1) || !r.variant(beforeUpdates))
}

// variant reports whether this attempt has a variant.
func (r *Reader) variant(v variants) bool {
	r.variantsMattered |= v
	return r.attempt.variants&v != 0
}

// decode reads a parcel as each of methods, and returns the first reading that adds up, or else the best.
func (r *Reader) decode(in *Input, methods []*schema.Method, read func(*Reader, *schema.Method)) *value.Body {
	defer r.releaseMachine()
	oldest, newest := in.Form.releases()
	likely := newest
	if in.Release != 0 {
		likely = min(max(in.Release, oldest), newest)
	}
	best, bestScore, lastIsBest := attempt{release: likely}, -1, false
	for _, m := range methods {
		// Untried holds the releases that no failed attempt has spoken for.
		untried := in.Form.releaseSet()
		r.attempts = append(r.attempts[:0], attempt{})
		r.attempts[0].method, r.attempts[0].release = m, likely
		for i := 0; i < min(len(r.attempts), maxAttempts); i++ {
			r.reset(in, &r.attempts[i])
			if read(r, m); r.stop == nil && r.leftovers == 0 {
				return r.finish()
			}
			if lastIsBest = r.score() > bestScore; lastIsBest {
				best, bestScore = r.attempt, r.score()
			}
			r.addAlternatives(&untried)
		}
	}
	if !lastIsBest {
		r.reset(in, &best)
		read(r, best.method)
	}
	return r.finish()
}

// addAlternatives queues the attempts that differ from the failed one in one
// respect. Variants and guesses only grow, and the release changes before
// either does, so that no attempt is queued twice.
func (r *Reader) addAlternatives(untried *releaseSet) {
	failed := r.attempt
	if r.code.begun {
		for _, guesses := range r.code.machine.Alternatives() {
			next := failed
			next.guesses = guesses
			r.attempts = append(r.attempts, next)
		}
	}
	if failed.guesses != nil {
		return
	}
	for v := variants(1); v <= byCode; v <<= 1 {
		if next := failed; r.variantsMattered&v != 0 && v > failed.variants {
			next.variants |= v
			r.attempts = append(r.attempts, next)
		}
	}
	if failed.variants != 0 {
		return
	}
	if *untried &= r.otherReleases; *untried != 0 {
		r.attempts = append(r.attempts, attempt{method: failed.method, release: untried.newest()})
	}
}

// score prefers a reading that nothing contradicts, then the one that got further.
func (r *Reader) score() int {
	switch {
	case r.stop == nil:
		return 3*r.in.Size + 2 - r.leftovers
	case r.stop.Misfit:
		return r.stop.Offset
	}
	return r.in.Size + 1 + r.stop.Offset
}
