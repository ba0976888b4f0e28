package parcel

import (
	"fmt"
	"math"
)

// Status is libbinder's status_t. A reply with [binder.FlagStatusCode] holds
// one and nothing else.
type Status int32

// The common values, from libutils' Errors.h.
const (
	PermissionDenied   Status = -1
	NameNotFound       Status = -2
	NoMemory           Status = -12
	BadValue           Status = -22
	DeadObject         Status = -32
	InvalidOperation   Status = -38
	NotEnoughData      Status = -61
	UnknownTransaction Status = -74
	UnknownError       Status = math.MinInt32
	BadType            Status = UnknownError + 1
	FailedTransaction  Status = UnknownError + 2
	FDsNotAllowed      Status = UnknownError + 7
	UnexpectedNull     Status = UnknownError + 8
)

var statusNames = map[Status]string{
	PermissionDenied: "PERMISSION_DENIED", NameNotFound: "NAME_NOT_FOUND", NoMemory: "NO_MEMORY",
	BadValue: "BAD_VALUE", DeadObject: "DEAD_OBJECT", InvalidOperation: "INVALID_OPERATION",
	NotEnoughData: "NOT_ENOUGH_DATA", UnknownTransaction: "UNKNOWN_TRANSACTION", UnknownError: "UNKNOWN_ERROR",
	BadType: "BAD_TYPE", FailedTransaction: "FAILED_TRANSACTION", FDsNotAllowed: "FDS_NOT_ALLOWED",
	UnexpectedNull: "UNEXPECTED_NULL",
}

// Error returns libbinder's name for the status, such as "BAD_TYPE".
func (s Status) Error() string {
	if name, ok := statusNames[s]; ok {
		return name
	}
	return fmt.Sprintf("status %d", int32(s))
}

// ExceptionCode is the kind of an [Exception]. It is an error so that
// errors.Is(err, parcel.ExSecurity) works.
type ExceptionCode int32

// The exceptions that cross processes.
const (
	ExSecurity             ExceptionCode = -1
	ExBadParcelable        ExceptionCode = -2
	ExIllegalArgument      ExceptionCode = -3
	ExNullPointer          ExceptionCode = -4
	ExIllegalState         ExceptionCode = -5
	ExNetworkMainThread    ExceptionCode = -6
	ExUnsupportedOperation ExceptionCode = -7
	ExServiceSpecific      ExceptionCode = -8
	ExParcelable           ExceptionCode = -9

	// These two are no exceptions, but headers that Java puts before a reply.
	exAppOpsHeader     ExceptionCode = -127
	exStrictModeHeader ExceptionCode = -128
)

var exceptionNames = [...]string{
	-ExSecurity: "SecurityException", -ExBadParcelable: "BadParcelableException",
	-ExIllegalArgument: "IllegalArgumentException", -ExNullPointer: "NullPointerException",
	-ExIllegalState: "IllegalStateException", -ExNetworkMainThread: "NetworkOnMainThreadException",
	-ExUnsupportedOperation: "UnsupportedOperationException", -ExServiceSpecific: "ServiceSpecificException",
	-ExParcelable: "ParcelableException",
}

// Error returns the name of the Java class.
func (c ExceptionCode) Error() string {
	if c <= ExSecurity && c >= ExParcelable {
		return exceptionNames[-c]
	}
	return fmt.Sprintf("exception %d", int32(c))
}

// Exception is the failure of an AIDL method.
type Exception struct {
	Code    ExceptionCode
	Message string
	// ServiceError is the service's own code, with [ExServiceSpecific].
	ServiceError int32
}

// Error gives the exception's name and message.
func (e *Exception) Error() string {
	text := e.Code.Error()
	if e.Code == ExServiceSpecific {
		text += fmt.Sprintf("(%d)", e.ServiceError)
	}
	if e.Message != "" {
		text += ": " + e.Message
	}
	return text
}

// Unwrap returns the code.
func (e *Exception) Unwrap() error { return e.Code }

// WriteException appends what opens an AIDL reply: e, or if e is nil the word
// that means success.
func (p *Parcel) WriteException(e *Exception) {
	if e == nil {
		p.WriteInt32(0)
		return
	}
	p.WriteInt32(int32(e.Code))
	p.WriteString(e.Message)
	if p.Format().Release >= Android9 {
		p.WriteInt32(0) // No stack trace.
	}
	switch e.Code {
	case ExServiceSpecific:
		p.WriteInt32(e.ServiceError)
	case ExParcelable:
		p.WriteInt32(4) // A size that counts only itself.
	}
}

// ReadException reads what opens an AIDL reply. It returns nil if the method
// succeeded, an [*Exception] if it threw, and otherwise [Parcel.Err].
func (p *Parcel) ReadException() error {
	code := ExceptionCode(p.ReadInt32())
	if code == exAppOpsHeader {
		p.skipAppOps()
		code = ExceptionCode(p.ReadInt32())
	}
	if code == exStrictModeHeader {
		p.skipSection()
		return p.err
	}
	if code == 0 {
		return p.err
	}
	e := &Exception{Code: code}
	if !p.ReadNull() {
		e.Message = p.ReadString()
	}
	if p.Format().Release >= Android9 {
		p.skipSection()
	}
	if code == ExServiceSpecific {
		e.ServiceError = p.ReadInt32()
	}
	if p.err != nil {
		return p.err
	}
	return e
}

// skipSection skips a section whose size counts itself, or is 0.
func (p *Parcel) skipSection() {
	if start := p.at; p.ReadInt32() != 0 {
		p.at = start
		p.at = p.sectionEnd()
	}
}

// skipAppOps skips the header of noted app ops. It has had three layouts and
// names none, so the one is taken that a valid code follows.
func (p *Parcel) skipAppOps() {
	for _, maskWords := range [...]int{0, 3, 2} {
		trial := *p
		if maskWords == 0 {
			trial.at = trial.sectionEnd()
		} else {
			for range trial.readLength(4 + 8*maskWords) {
				if !trial.ReadNull() {
					trial.readUnits()
				}
				trial.ReadRaw(8 * maskWords)
			}
		}
		end := trial.at
		code := ExceptionCode(trial.ReadInt32())
		if trial.err == nil && (code == exStrictModeHeader || code <= 0 && code >= ExParcelable) {
			p.at = end
			return
		}
	}
	p.Fail(BadValue)
}
