package pcapng

// The offsets in the fixed header that follows the packet tag. Package fastpacket has the other constants.
const (
	atVersion  = 0
	atKind     = 1
	atFlags    = 2
	atSequence = 4
	atDevice   = 8
	atErrno    = 10
	atOpen     = 12
	atPID      = 16
	atTID      = 20
	atUID      = 24
	atRequest  = 28
)
