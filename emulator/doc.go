// Package emulator is the Binder driver as a Go library. It needs no kernel
// support and no privilege, and runs wherever Go does.
//
// A [Kernel] holds emulated processes, each with a pid, a uid and a descriptor
// table of its own. [Process.Open] gives a [binder.Device], on which package
// ipc runs as it does on /dev/binder. Goroutines are the threads.
//
// What the driver does at the ioctl boundary, errors included, is tested
// against Linux 6.1 and 6.12; docs/emulator.md says how, and what is left out.
package emulator
