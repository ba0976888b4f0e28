//go:build !linux

package ipc

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/bindertrace/bindertrace/binder"
)

// OpenDevice opens a kernel's binder device, which only Linux has.
func OpenDevice(path string) (binder.Device, error) {
	return nil, fmt.Errorf("%s: %s has no binder driver; use the emulator: %w", path, runtime.GOOS, errors.ErrUnsupported)
}
