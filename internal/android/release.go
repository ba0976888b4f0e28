package android

import (
	"fmt"
	"strconv"
	"strings"
)

// Release is an Android release. Later releases compare greater. The API level
// would not do, because level 35 has two numberings of IServiceManager.
type Release uint8

// The releases. Zero means unknown.
const (
	Android4 Release = iota + 1
	Android5
	Android6
	Android7
	Android8
	Android9
	Android10
	Android11
	Android12
	Android13
	Android14
	// Android15 is the first release of 15, up to android-15.0.0_r5.
	Android15
	// Android15QPR1 is 15 from its first quarterly release, r6.
	Android15QPR1
	Android16
	Android17
)

// Default is the release to use where none was asked for: the newest whose own
// servicemanager ours was compared with.
const Default = Android15

var releases = [...]struct {
	name    string
	lastSDK int
}{
	Android4: {"4", 20}, Android5: {"5", 22}, Android6: {"6", 23}, Android7: {"7", 25}, Android8: {"8", 27},
	Android9: {"9", 28}, Android10: {"10", 29}, Android11: {"11", 30}, Android12: {"12", 32},
	Android13: {"13", 33}, Android14: {"14", 34}, Android15: {"15", 35}, Android15QPR1: {"15-qpr1", 35},
	Android16: {"16", 36}, Android17: {"17", 37},
}

// Releases lists every release, oldest first.
func Releases() []Release {
	all := make([]Release, 0, len(releases)-1)
	for r := Android4; r.Valid(); r++ {
		all = append(all, r)
	}
	return all
}

// Valid reports whether r is one of the releases.
func (r Release) Valid() bool { return r >= Android4 && int(r) < len(releases) }

// String returns the name that [ParseRelease] accepts, such as "15-qpr1".
func (r Release) String() string {
	if !r.Valid() {
		return "unknown"
	}
	return releases[r].name
}

// SDK is the release's last API level, or 0.
func (r Release) SDK() int {
	if !r.Valid() {
		return 0
	}
	return releases[r].lastSDK
}

// ForSDK returns the release with an API level, or 0 if the level is not
// positive. Level 35 gives [Android15], which may be [Android15QPR1] in truth.
func ForSDK(level int) Release {
	if level <= 0 {
		return 0
	}
	for _, r := range Releases() {
		if level <= r.SDK() {
			return r
		}
	}
	return Android17
}

// ParseRelease reads a version such as "9", "8.1", "12L" or "15-qpr1".
func ParseRelease(version string) (Release, error) {
	name := strings.ToLower(version)
	switch name {
	case "12l":
		name = "12"
	case "15-qpr2":
		name = "15-qpr1"
	}
	if major, minor, ok := strings.Cut(name, "."); ok {
		if _, err := strconv.ParseUint(strings.ReplaceAll(minor, ".", ""), 10, 16); err == nil {
			name = major
		}
	}
	for _, r := range Releases() {
		if r.String() == name {
			return r, nil
		}
	}
	return 0, fmt.Errorf("unknown Android release %q: use a number from 4 to 17, or 15-qpr1", version)
}

// Set parses a flag's value.
func (r *Release) Set(version string) error {
	parsed, err := ParseRelease(version)
	if err == nil {
		*r = parsed
	}
	return err
}

// Type names the flag's value in help texts.
func (r *Release) Type() string { return "release" }
