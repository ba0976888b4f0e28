package parcel

import (
	"cmp"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Release is an Android release. Later releases compare greater.
type Release = android.Release

// The releases. Android15QPR1 is 15 from android-15.0.0_r6, which renumbered
// IServiceManager.
const (
	Android4      = android.Android4
	Android5      = android.Android5
	Android6      = android.Android6
	Android7      = android.Android7
	Android8      = android.Android8
	Android9      = android.Android9
	Android10     = android.Android10
	Android11     = android.Android11
	Android12     = android.Android12
	Android13     = android.Android13
	Android14     = android.Android14
	Android15     = android.Android15
	Android15QPR1 = android.Android15QPR1
	Android16     = android.Android16
	Android17     = android.Android17
)

// Header is the word of an interface token that names the sender's partition.
type Header = android.Header

// The headers. A libbinder that was built outside Android writes HeaderUnknown.
const (
	HeaderSystem   = android.HeaderSystem
	HeaderVendor   = android.HeaderVendor
	HeaderRecovery = android.HeaderRecovery
	HeaderUnknown  = android.HeaderUnknown
)

// Stability says which partitions may use a binder.
type Stability = android.Stability

// The stability levels. Only the null binder is undeclared.
const (
	StabilityUndeclared = android.StabilityUndeclared
	StabilityVendor     = android.StabilityVendor
	StabilitySystem     = android.StabilitySystem
	StabilityVINTF      = android.StabilityVINTF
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
	return Format{cmp.Or(f.Release, android.Default), cmp.Or(f.Header, HeaderSystem), cmp.Or(f.Protocol, binder.Protocol8)}
}

// Stability is the level that the format's partition gives its own binders.
func (f Format) Stability() Stability {
	if f.Header == HeaderVendor {
		return StabilityVendor
	}
	return StabilitySystem
}
