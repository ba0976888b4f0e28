package qemu

import "testing"

func TestStaleBreakpointIsToldFromOtherLockups(t *testing.T) {
	const lockup = "[   29.5] watchdog: BUG: soft lockup - CPU#0 stuck for 21s! [load:130]\r\n"
	dump := func(place, code string) string {
		return "[   29.6] RIP: " + place + "\r\n[   29.7] Code: " + code + "\r\n"
	}
	atNop := dump("0010:binder_update_page_range+0x2e8/0x5e0 [binder_linux]", "0f 84 64 ff ff ff <0f> 1f 44 00 00 4c 89 ee")
	waiting := dump("0010:smp_call_function_many_cond+0xf1/0x330", "83 e2 01 74 0a f3 90 <8b> 4e 08 83 e1 01")
	atZero := func(flags string) string {
		return dump("0010:0x0", "Unable to access opcode bytes") + "[   29.8] RSP: 0018:ffffd07449847b00 EFLAGS: " + flags + "\r\n"
	}
	for _, test := range []struct {
		name, console string
		want          bool
	}{
		{"oops", "[    8.6] Oops: int3: 0000 [#1] PREEMPT SMP NOPTI\r\n", true},
		{"at a nop", lockup + atNop, true},
		{"other CPU at a jump", lockup + waiting + dump("0010:__schedule+0x1bc/0xa00", "e9 53 03 00 00 <e9> f7 02 00 00"), true},
		{"entering the trap", lockup + dump("0010:asm_exc_int3+0x0/0x40", "0f 1f 44 00 00 <0f> 1f 00 fc 6a ff"), true},
		{"inside the trap", lockup + "[   29.8]  exc_int3+0x3a/0x80\r\n", true},
		{"stepping a probe that has no copy", atZero("00000046"), true},

		{"a call through a null pointer", atZero("00000246"), false},
		{"silence", "", false},
		{"a warning that is no lockup", atNop, false},
		{"waiting for another CPU", lockup + waiting, false},
		{"deadlock", lockup + dump("0010:native_queued_spin_lock_slowpath+0x70/0x2a0", "84 c0 74 04 f3 90 <eb> f4 b8 01"), false},
		{"user code at a jump", lockup + waiting + dump("0033:0x47b7a0", "00 00 00 0f 05 <e9> 3d 00 f0 ff"), false},
		{"an old trap on the stack", lockup + waiting + "[   29.8]  ? asm_exc_int3+0x35/0x40\r\n", false},
		{"another oops", "[    8.6] Oops: 0000 [#1] PREEMPT SMP NOPTI\r\n" + atNop, false},
	} {
		if got := staleBreakpoint([]byte(test.console)); got != test.want {
			t.Errorf("%s: got %v, want %v", test.name, got, test.want)
		}
	}
}
