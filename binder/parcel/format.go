package parcel

import (
	"cmp"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Release is an Android release. Later releases compare greater. The numbers
// are not API levels, since level 35 has two wire formats.
type Release uint8

// The releases. Android15QPR1 is 15 from android-15.0.0_r6, which renumbered
// IServiceManager.
const (
	Android4      = Release(android.Android4)
	Android5      = Release(android.Android5)
	Android6      = Release(android.Android6)
	Android7      = Release(android.Android7)
	Android8      = Release(android.Android8)
	Android9      = Release(android.Android9)
	Android10     = Release(android.Android10)
	Android11     = Release(android.Android11)
	Android12     = Release(android.Android12)
	Android13     = Release(android.Android13)
	Android14     = Release(android.Android14)
	Android15     = Release(android.Android15)
	Android15QPR1 = Release(android.Android15QPR1)
	Android16     = Release(android.Android16)
	Android17     = Release(android.Android17)
)

// String returns the version, such as "13" or "15-qpr1".
func (r Release) String() string { return r.wire().String() }

// MarshalText returns the version.
func (r Release) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads a version such as "9", "8.1", "12L" or "15-qpr1".
func (r *Release) UnmarshalText(version []byte) error {
	return (*android.Release)(r).Set(string(version))
}

// wire gives access to the tables that the decoder and the servicemanager share.
func (r Release) wire() android.Release { return android.Release(r) }

// Header is the word of an interface token that names the sender's partition.
type Header uint32

// The headers. A libbinder that was built outside Android writes HeaderUnknown.
const (
	HeaderSystem   = Header(android.HeaderSystem)
	HeaderVendor   = Header(android.HeaderVendor)
	HeaderRecovery = Header(android.HeaderRecovery)
	HeaderUnknown  = Header(android.HeaderUnknown)
)

// String spells the header, such as "SYST".
func (h Header) String() string { return android.Header(h).String() }

// Stability says which partitions may use a binder.
type Stability uint8

// The stability levels. Only the null binder is undeclared.
const (
	StabilityUndeclared = Stability(android.StabilityUndeclared)
	StabilityVendor     = Stability(android.StabilityVendor)
	StabilitySystem     = Stability(android.StabilitySystem)
	StabilityVINTF      = Stability(android.StabilityVINTF)
)

// Format is what both ends must agree on, since a parcel does not say. The zero
// value is Android 15's system partition on protocol 8.
type Format struct {
	Release  Release
	Header   Header
	Protocol binder.Protocol
}

// WithDefaults returns f with its zero fields filled in.
func (f Format) WithDefaults() Format {
	return Format{cmp.Or(f.Release, Release(android.Default)), cmp.Or(f.Header, HeaderSystem), cmp.Or(f.Protocol, binder.Protocol8)}
}

// Stability is the level that the format's partition gives its own binders.
func (f Format) Stability() Stability {
	if f.Header == HeaderVendor {
		return StabilityVendor
	}
	return StabilitySystem
}
