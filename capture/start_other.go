//go:build !linux

package capture

import "errors"

var errNotLinux = errors.New(`live capture needs Linux; "bindertrace capture --adb" traces an Android device from here`)

func start(*Options) (*Capture, error) { return nil, errNotLinux }

func diagnose() []Finding {
	return []Finding{{Blocking, "system", "live capture needs Linux", `"bindertrace capture --adb" traces an Android device from here`}}
}
