package binder

import (
	"fmt"
	"maps"
	"slices"
)

// Request is an ioctl request number.
type Request uint32

// The ioctls of the UAPI header. The driver implements neither idle request.
const (
	IoctlWriteRead           Request = 0xc0306201
	IoctlSetIdleTimeout      Request = 0x40086203
	IoctlSetMaxThreads       Request = 0x40046205
	IoctlSetIdlePriority     Request = 0x40046206
	IoctlSetContextMgr       Request = 0x40046207
	IoctlThreadExit          Request = 0x40046208
	IoctlVersion             Request = 0xc0046209
	IoctlGetNodeDebugInfo    Request = 0xc018620b
	IoctlGetNodeInfoForRef   Request = 0xc018620c
	IoctlSetContextMgrExt    Request = 0x4018620d
	IoctlFreeze              Request = 0x400c620e
	IoctlGetFrozenInfo       Request = 0xc00c620f
	IoctlEnableSpamDetection Request = 0x40046210
	IoctlGetExtendedError    Request = 0xc00c6211
)

var requestNames = map[Request]string{
	IoctlWriteRead:           "BINDER_WRITE_READ",
	IoctlSetIdleTimeout:      "BINDER_SET_IDLE_TIMEOUT",
	IoctlSetMaxThreads:       "BINDER_SET_MAX_THREADS",
	IoctlSetIdlePriority:     "BINDER_SET_IDLE_PRIORITY",
	IoctlSetContextMgr:       "BINDER_SET_CONTEXT_MGR",
	IoctlThreadExit:          "BINDER_THREAD_EXIT",
	IoctlVersion:             "BINDER_VERSION",
	IoctlGetNodeDebugInfo:    "BINDER_GET_NODE_DEBUG_INFO",
	IoctlGetNodeInfoForRef:   "BINDER_GET_NODE_INFO_FOR_REF",
	IoctlSetContextMgrExt:    "BINDER_SET_CONTEXT_MGR_EXT",
	IoctlFreeze:              "BINDER_FREEZE",
	IoctlGetFrozenInfo:       "BINDER_GET_FROZEN_INFO",
	IoctlEnableSpamDetection: "BINDER_ENABLE_ONEWAY_SPAM_DETECTION",
	IoctlGetExtendedError:    "BINDER_GET_EXTENDED_ERROR",
}

// Requests lists every ioctl of the ABI.
func Requests() []Request { return slices.Sorted(maps.Keys(requestNames)) }

// String returns the header's name for the request.
func (r Request) String() string {
	if name, ok := requestNames[r]; ok {
		return name
	}
	return fmt.Sprintf("ioctl %#x", uint32(r))
}

// ArgSize is the size of the struct that the ioctl's argument points to.
func (r Request) ArgSize() int { return sizeOf(uint32(r)) }

// The requests whose argument holds pointers, with its size in protocol 7.
var narrowRequests = [...]struct {
	request Request
	size    int
}{{IoctlWriteRead, 24}, {IoctlGetNodeDebugInfo, 16}, {IoctlSetContextMgrExt, 16}}

// WireRequest returns the number that a process passes to ioctl for r.
func (p Protocol) WireRequest(r Request) uint32 {
	if p == Protocol7 {
		for _, narrow := range narrowRequests {
			if narrow.request == r {
				return withSize(uint32(r), narrow.size)
			}
		}
	}
	return uint32(r)
}

// ParseRequest is the inverse of [Protocol.WireRequest].
func (p Protocol) ParseRequest(wire uint32) Request {
	if p == Protocol7 {
		for _, narrow := range narrowRequests {
			if withSize(uint32(narrow.request), narrow.size) == wire {
				return narrow.request
			}
		}
	}
	return Request(wire)
}

// WriteRead is struct binder_write_read, the argument of [IoctlWriteRead].
type WriteRead struct {
	WriteSize, WriteConsumed uint64
	WriteBuffer              Address
	ReadSize, ReadConsumed   uint64
	ReadBuffer               Address
}

// WriteReadSize is the encoded size of a [WriteRead].
func (p Protocol) WriteReadSize() int { return 6 * p.WordSize() }

// ParseWriteRead decodes a [WriteRead] from the start of b.
func (p Protocol) ParseWriteRead(b []byte) (WriteRead, error) {
	w := p.WordSize()
	if len(b) < 6*w {
		return WriteRead{}, ErrShort
	}
	return WriteRead{
		WriteSize: p.Word(b), WriteConsumed: p.Word(b[w:]), WriteBuffer: Address(p.Word(b[2*w:])),
		ReadSize: p.Word(b[3*w:]), ReadConsumed: p.Word(b[4*w:]), ReadBuffer: Address(p.Word(b[5*w:])),
	}, nil
}

// AppendWriteRead appends the encoding of wr.
func (p Protocol) AppendWriteRead(b []byte, wr WriteRead) []byte {
	b = p.AppendWord(p.AppendWord(p.AppendWord(b, wr.WriteSize), wr.WriteConsumed), uint64(wr.WriteBuffer))
	return p.AppendWord(p.AppendWord(p.AppendWord(b, wr.ReadSize), wr.ReadConsumed), uint64(wr.ReadBuffer))
}
