package servicemanager

import (
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/internal/android"
)

// refusal is an exception that the manager throws. Its messages are part of the
// protocol's bytes: there were none before Android 13, which gave some to
// addService, and 14 reworded them.
type refusal struct {
	code          parcel.ExceptionCode
	in13, since14 string
	// aboutService marks a denial that 15's first quarterly release reworded again.
	aboutService bool
}

var (
	appMayNotAdd   = &refusal{code: parcel.ExSecurity, in13: "App UIDs cannot add services", since14: "App UIDs cannot add services."}
	addDenied      = &refusal{code: parcel.ExSecurity, in13: "SELinux denial", since14: "SELinux denied.", aboutService: true}
	serviceDenied  = &refusal{code: parcel.ExSecurity, since14: "SELinux denied.", aboutService: true}
	watchDenied    = &refusal{code: parcel.ExSecurity, since14: "SELinux", aboutService: true}
	listDenied     = &refusal{code: parcel.ExSecurity, since14: "SELinux denied."}
	isolatedCaller = &refusal{code: parcel.ExSecurity, since14: "isolated app"}

	badNameToAdd      = &refusal{code: parcel.ExIllegalArgument, in13: "Invalid service name", since14: "Invalid service name."}
	badNameToWatch    = &refusal{code: parcel.ExIllegalArgument, since14: "Invalid service name."}
	undeclared        = &refusal{code: parcel.ExIllegalArgument, in13: "VINTF declaration error", since14: "VINTF declaration error."}
	noServiceToWatch  = &refusal{code: parcel.ExIllegalArgument, since14: "Service doesn't exist."}
	otherWatched      = &refusal{code: parcel.ExIllegalArgument, since14: "Service mismatch."}
	unknownPermission = &refusal{code: parcel.ExIllegalArgument, since14: "Unknown permission."}

	serviceDead        = &refusal{code: parcel.ExIllegalState, in13: "linkToDeath failure", since14: "Couldn't linkToDeath."}
	watcherDead        = &refusal{code: parcel.ExIllegalState, since14: "Couldn't link to death."}
	clientWatcherDead  = &refusal{code: parcel.ExIllegalState, since14: "Couldn't linkToDeath."}
	notWatching        = &refusal{code: parcel.ExIllegalState, since14: "Nothing to unregister."}
	noServiceToRemove  = &refusal{code: parcel.ExIllegalState, since14: "Service not registered."}
	otherToRemove      = &refusal{code: parcel.ExIllegalState, since14: "Different service registered under this name."}
	clientExpected     = &refusal{code: parcel.ExIllegalState, since14: "Can't unregister, pending client."}
	clientKnown        = &refusal{code: parcel.ExIllegalState, since14: "Can't unregister, known client."}
	notOwnerToWatch    = &refusal{code: parcel.ExUnsupportedOperation, since14: "Only service can register client callback for itself."}
	notOwnerToWithdraw = &refusal{code: parcel.ExUnsupportedOperation, since14: "Service can only unregister itself."}
)

func (r *refusal) exception(release android.Release) *parcel.Exception {
	e := &parcel.Exception{Code: r.code}
	switch {
	case release >= android.Android15QPR1 && r.aboutService:
		e.Message = "SELinux denied for service."
	case release >= android.Android14:
		e.Message = r.since14
	case release == android.Android13:
		e.Message = r.in13
	}
	return e
}
