package driver

import (
	"fmt"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// Profile holds what differs between kernels.
type Profile struct {
	// Name is a kernel release, as a recording reports it.
	Name     string
	Protocol binder.Protocol
	PageSize uint64
	// FreezeNotifications adds the three BC_ commands that watch a freeze.
	FreezeNotifications bool
	// PendingFrozen answers a oneway call to a frozen process with
	// BR_TRANSACTION_PENDING_FROZEN. Such a kernel has to queue the sender's
	// completion after the call and not before it.
	PendingFrozen bool
	// SpamMissesNewest looks for spam before the new buffer has been given its
	// sender, so that it counts only if the last buffer at its place had the same.
	SpamMissesNewest bool
}

// The profiles of the kernels that the driver is tested against, and of a
// 32-bit kernel, which is Linux 6.1's behaviour in protocol 7's layouts.
var (
	Linux61   = Profile{Name: "6.1", Protocol: binder.Protocol8, PageSize: 4096}
	Linux612  = Profile{Name: "6.12", Protocol: binder.Protocol8, PageSize: 4096, FreezeNotifications: true, PendingFrozen: true, SpamMissesNewest: true}
	Protocol7 = Profile{Name: "protocol7", Protocol: binder.Protocol7, PageSize: 4096}
)

const featureFreezeNotification = "freeze_notification"

// ProfileNamed returns the profile that a user asked for.
func ProfileNamed(name string) (Profile, error) {
	for _, p := range []Profile{Linux61, Linux612, Protocol7} {
		if p.Name == name {
			return p, nil
		}
	}
	return Profile{}, fmt.Errorf("no kernel profile %q: choose %s, %s or %s", name, Linux61.Name, Linux612.Name, Protocol7.Name)
}

// ProfileFor picks the profile of the kernel that made a stream. A release
// that cannot be read is taken to be recent.
func ProfileFor(info *binder.Info) Profile {
	p, err := ProfileNamed(info.Kernel)
	if err != nil {
		p = Linux612
		var major, minor int
		if _, err := fmt.Sscanf(info.Kernel, "%d.%d", &major, &minor); err == nil {
			since := func(ma, mi int) bool { return major > ma || major == ma && minor >= mi }
			// Only 6.1 and 6.12 are tested; the releases between are a best guess.
			p.Name, p.PendingFrozen, p.SpamMissesNewest, p.FreezeNotifications = info.Kernel, since(6, 4), since(6, 8), since(6, 12)
		}
	}
	// Android backports both, the notifications being the later.
	if slices.Contains(info.Features, featureFreezeNotification) {
		p.FreezeNotifications, p.PendingFrozen = true, true
	}
	if size := uint64(info.PageSize); info.PageSize > 0 && size&(size-1) == 0 {
		p.PageSize = size
	}
	return p
}

// Info describes a stream that a driver with this profile makes.
func (p Profile) Info() binder.Info {
	info := binder.Info{Emulated: true, Kernel: p.Name, PageSize: int(p.PageSize), Features: []string{"oneway_spam_detection", "extended_error"}}
	if p.FreezeNotifications {
		info.Features = append(info.Features, featureFreezeNotification)
	}
	return info
}

// Implements reports whether the kernel carries out a BC_ command. The header
// has two that no kernel ever did.
func (p Profile) Implements(op binder.Op) bool {
	switch op {
	case binder.BCAttemptAcquire, binder.BCAcquireResult:
		return false
	case binder.BCRequestFreezeNotification, binder.BCClearFreezeNotification, binder.BCFreezeNotificationDone:
		return p.FreezeNotifications
	}
	return byte(op>>8) == 'c'
}
