// Writing to the ring: reservation, wakeups and loss accounting.
#pragma once

#include "records.h"

// The driver maps no more than this, so no larger transaction can succeed.
#define MAX_PAYLOAD (4 << 20)

// Hides a value's history from the compiler, so that a bounds check which the
// verifier needs is neither dropped nor applied to a copy.
#define opaque(value) asm volatile("" : "+r"(value))

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} ring SEC(".maps");

#define count_lost(counter) __sync_fetch_and_add(&shared.lost.counter, 1)

static __always_inline u32 current_tid(void)
{
	return bpf_get_current_pid_tgid();
}

// Reserves a struct of fixed bytes and a tail of *size, which it may cut to
// MAX_PAYLOAD. A reservation's size must be a constant to the verifier; each
// turn of this loop is one. Rounding up wastes room but saves a copy.
static __always_inline void *reserve(u64 fixed, u64 *size)
{
	u64 room = 128;

	if (*size > MAX_PAYLOAD)
		*size = MAX_PAYLOAD;
	u64 wanted = *size;
	opaque(wanted);
	while (room < wanted && room < MAX_PAYLOAD)
		room *= 2;
	opaque(room);
	void *record = bpf_ringbuf_reserve(&ring, fixed + room, 0);
	opaque(*size);
	if (*size > room)
		*size = room;
	return record;
}

// A wakeup costs more than a round trip, so the reader gets one only when the
// ring is filling up. Otherwise it comes by its own clock.
static __always_inline void submit(void *record)
{
	u64 flags = BPF_RB_NO_WAKEUP;

	if (shared.asleep && bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA) >= settings.wake_at) {
		shared.asleep = 0;
		flags = BPF_RB_FORCE_WAKEUP;
	}
	bpf_ringbuf_submit(record, flags);
}

static __always_inline void stamp(struct event *e)
{
	e->time = bpf_ktime_get_boot_ns();
	e->lost.calls = shared.lost.calls;
	e->lost.replies = shared.lost.replies;
	e->lost.others = shared.lost.others;
	e->lost.marks = shared.lost.marks;
}

static __always_inline void record_head(u8 kind, u8 detail, u16 error)
{
	struct head *h = bpf_ringbuf_reserve(&ring, sizeof(*h), 0);

	if (!h) {
		count_lost(marks);
		return;
	}
	*h = (struct head){ kind, detail, error, current_tid() };
	bpf_ringbuf_submit(h, BPF_RB_NO_WAKEUP);
}

static __always_inline bool filtering(void)
{
	return settings.by_pid || settings.by_uid || settings.by_device;
}

// Marks serve replay, which has no use for them once events are left out.
static __always_inline int record_mark(enum point point)
{
	if (shared.live && !filtering())
		record_head(RECORD_MARK, point, 0);
	return 0;
}
