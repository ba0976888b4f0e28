// Package bpf holds the eBPF probes behind package capture, and their compiled
// form, so that building bindertrace takes Go alone.
//
// The probes copy ranges of memory into a ring buffer and interpret as little
// as they can. records.h defines what they write. Each object serves both
// arm64 and x86-64.
//
// The names inside the objects are private to this module and may change.
// After editing the C, run "make bpf".
package bpf
