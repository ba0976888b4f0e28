package qemu

import (
	"bytes"
	"context"
	"errors"
	"os"
	"regexp"
	"time"
)

// When an x86 kernel patches its text, as it does to attach a probe, QEMU 7.2
// can leave the breakpoint of that procedure in another CPU's translated code.
// Linux 6.12 then oopses. Linux 6.1 tries the instruction again, for ever.

var errStaleBreakpoint = errors.New("QEMU kept a breakpoint that the kernel had removed")

// atPatchSite matches a kernel register dump whose next instruction is one that
// gets patched: a call, a jump or a nop. It captures the two bytes before that.
var atPatchSite = regexp.MustCompile(`RIP: 0010:.*\n.*Code: .*(\w\w \w\w) (?:<e8>|<e9>|<eb>|<66> 90|<0f> 1f 44)`)

// inBreakpointTrap matches the trap's handler as the place of a dump or as a
// frame of its stack, but not as a leftover there, which has a question mark.
var inBreakpointTrap = regexp.MustCompile(`(?:RIP: 0010:|\]  )(?:asm_)?exc_int3\+`)

// steppedToNowhere matches a jump to address 0 with interrupts off. Where the place has
// a kprobe on the function tracer, the trap is taken for that probe's, and goes on at
// the copy of the instruction, which such a probe does not have.
var steppedToNowhere = regexp.MustCompile(`RIP: 0010:0x0\r?\n.*Code: .*\n.*EFLAGS: 00000[01]`)

// staleBreakpoint reports whether a console shows that fault of QEMU's. Any
// other lockup may be ours or the driver's, and has to fail its test.
func staleBreakpoint(console []byte) bool {
	if bytes.Contains(console, []byte("int3: 0000")) || steppedToNowhere.Match(console) {
		return true
	}
	_, dumps, locked := bytes.Cut(console, []byte("BUG: soft lockup"))
	if !locked {
		return false
	}
	// A spin lock's loop has a jump too, after a pause instruction.
	const pause = "f3 90"
	for _, match := range atPatchSite.FindAllSubmatch(dumps, -1) {
		if string(match[1]) != pause {
			return true
		}
	}
	return inBreakpointTrap.Match(dumps)
}

func consoleShowsStaleBreakpoint(path string) bool {
	console, _ := os.ReadFile(path)
	return staleBreakpoint(console)
}

// stopAtStaleBreakpoint saves waiting for the timeout of a guest that spins.
func stopAtStaleBreakpoint(ctx context.Context, console string, stop func(error)) {
	for ticks := time.Tick(2 * time.Second); !consoleShowsStaleBreakpoint(console); {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
	stop(errStaleBreakpoint)
}
