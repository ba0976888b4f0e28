package capture

import (
	"errors"
	"strings"
	"testing"
)

func TestRequirements(t *testing.T) {
	if err := (&system{release: "6.12.0"}).checkRequirements(); !errors.Is(err, ErrNoDriver) {
		t.Errorf("without a driver: %v", err)
	}
	if err := (&system{release: "5.4.210-android11"}).checkKernel(); err == nil || !strings.Contains(err.Error(), "ring buffer") {
		t.Errorf("Linux 5.4: %v", err)
	}
	if err := (&system{release: "5.10.43-android12"}).checkKernel(); err != nil {
		t.Errorf("Linux 5.10: %v", err)
	}
}
