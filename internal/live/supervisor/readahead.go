//go:build linux && (amd64 || arm64)

package supervisor

import (
	"cmp"
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// smallRange is the most that is quicker to read ahead than when it is needed.
const smallRange = 4096

// usualRanges is where a thread's last ioctls had their parts. They are fetched
// along with the argument, in case it names them again.
type usualRanges struct{ commands, returns, parcel remote }

// fetchArgument returns an ioctl's argument, or nil if it cannot be read, and
// reads ahead what that points to.
func (s *supervisor) fetchArgument(t *thread, request binder.Request) []byte {
	m, protocol := &t.memory, s.driver.Profile().Protocol
	arg := t.arg[:min(request.ArgSize(), len(t.arg))]
	exchange := protocol.ParseRequest(uint32(request)) == binder.IoctlWriteRead
	if exchange {
		guess := [...]remote{{t.argAt, uint64(len(arg))}, m.usual.returns, m.usual.commands, m.usual.parcel}
		if !m.prefetch(joinNear(guess[:])...) {
			m.usual = usualRanges{}
		}
	}
	if len(arg) > 0 && !m.Read(t.argAt, arg) {
		return nil
	}
	if io, err := protocol.ParseWriteRead(arg); err == nil && exchange {
		m.prepare(io)
		if s.recorder != nil {
			t.snapshot(protocol, unwritten(io))
		}
	}
	return arg
}

// joinNear joins ranges that lie close together, in place. The kernel takes longer
// to find a range's pages than to copy a gap, and no gap has a page to itself.
func joinNear(ranges []remote) []remote {
	const near = 2048
	slices.SortFunc(ranges, func(a, b remote) int { return cmp.Compare(a.at, b.at) })
	joined := ranges[:0]
	for _, r := range ranges {
		if n := len(joined); n > 0 && uint64(r.at-joined[n-1].at) <= joined[n-1].size+near {
			joined[n-1].size = max(joined[n-1].size, uint64(r.at-joined[n-1].at)+r.size)
		} else if r.size > 0 {
			joined = append(joined, r)
		}
	}
	return joined
}

// unwritten is the range of the commands that the driver has yet to take.
func unwritten(io binder.WriteRead) remote {
	if io.WriteSize <= io.WriteConsumed {
		return remote{}
	}
	return remote{io.WriteBuffer + binder.Address(io.WriteConsumed), io.WriteSize - io.WriteConsumed}
}

// prepare fetches the commands. If the same read shows that the read buffer is
// there, writes to it can wait until the end.
func (m *memory) prepare(io binder.WriteRead) {
	commands := unwritten(io)
	commands.size = min(commands.size, smallRange)
	returns := remote{io.ReadBuffer, min(io.ReadSize, 512)}
	if m.ensure(commands, returns) {
		m.writable = returns
	}
	m.usual.commands.learn(commands)
	m.usual.returns.learn(returns)
}

// prepareParcel fetches a parcel whose objects would be read one by one.
func (m *memory) prepareParcel(data, offsets remote) {
	if offsets.size > 0 && max(data.size, offsets.size) <= smallRange {
		m.ensure(data, offsets)
	} else if data.size <= 1024 {
		m.usual.parcel.learn(data)
	}
}
