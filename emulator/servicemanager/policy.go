package servicemanager

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// Action is what a caller wants to do.
type Action string

// The actions. SELinux has one permission, "add", for both Add and Manage.
const (
	Add  Action = "add"
	Find Action = "find"
	List Action = "list"
	// Manage is to watch a service's clients, or to unregister it.
	Manage Action = "manage"
)

// Caller is who made a request.
type Caller struct {
	PID binder.PID
	UID binder.UID
	// SecurityContext is set if [Config.SecurityContexts] is.
	SecurityContext string
}

// Policy says whether a caller may act on a name, which is empty for [List].
type Policy func(caller Caller, action Action, name string) bool

// Each Android user has a range of uids, laid out alike.
const (
	uidsPerUser   = 100000
	firstApp      = 10000
	firstIsolated = 99000
	// App zygotes' children joined the isolated range in Android 10.
	firstIsolatedSince10 = 90000
)

func (c Caller) isApp() bool { return c.UID%uidsPerUser >= firstApp }

func (c Caller) isIsolated(release android.Release) bool {
	if release >= android.Android10 {
		return c.UID%uidsPerUser >= firstIsolatedSince10
	}
	return c.UID%uidsPerUser >= firstIsolated
}

// UIDPolicy returns what a release allows apart from SELinux: anyone may find and
// list, and anyone but an app may add. Android 4 lets only root and system add,
// and a few daemons under their own names.
func UIDPolicy(release parcel.Release) Policy {
	return func(caller Caller, action Action, name string) bool {
		switch {
		case action != Add:
			return true
		case release == parcel.Android4:
			return caller.UID == 0 || caller.UID == 1000 || slices.Contains(android4Names[caller.UID], name)
		}
		return !caller.isApp()
	}
}

var android4Names = map[binder.UID][]string{
	1001: {"radio.phone", "radio.sms", "radio.phonesubinfo", "radio.simphonebook", "phone", "sip", "isms", "iphonesubinfo", "simphonebook"},
	1002: {"bluetooth"},
	1013: {"media.audio_flinger", "media.log", "media.player", "media.camera", "media.audio_policy", "common_time.clock", "common_time.config"},
	1017: {"android.security.keystore"},
	1019: {"drm.drmManager"},
	1027: {"nfc"},
}
