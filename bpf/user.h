// Reading a process's memory, which may be tagged, paged out or not there.
#pragma once

#include "ring.h"

// Android's heap keeps a tag in a pointer's top byte, which the driver's
// copy_from_user ignores and bpf_probe_read_user does not.
static __always_inline bool read_user(void *to, u64 size, u64 address)
{
	return bpf_probe_read_user(to, size, (void *)(address << 8 >> 8)) == 0;
}

// Functions that are not static are verified once, whatever calls them. That
// keeps rare paths and long loops cheap to load, also before Linux 5.17 and
// its bpf_loop. They can take only numbers, and calls nest 8 deep at most.

// Returns how much of the start of a range can be read.
__noinline int readable_prefix(u64 address, u64 size)
{
	u64 page = address & ~((u64)setting(page_size) - 1);

	for (int i = 0; i <= MAX_PAYLOAD / 4096 && page < address + size; i++) {
		u8 byte;
		if (!read_user(&byte, 1, page))
			return page < address ? 0 : page - address;
		page += setting(page_size);
	}
	return size;
}

// Copies as much of a range as can be read, and returns how much that was.
static __always_inline u64 copy_user(void *to, u64 room, u64 size, u64 address)
{
	clamp(size, room);
	if (size == 0 || read_user(to, size, address))
		return size;
	u64 prefix = (u32)readable_prefix(address, size);
	clamp(prefix, room);
	return read_user(to, prefix, address) ? prefix : 0;
}

// A tally sums the outcomes of recording ranges: a count of records in its low
// bits, and a flag for each way to fail.
#define TALLY_COLD (1 << 29)
#define TALLY_FULL (1 << 30)
#define TALLY_FLAGS (TALLY_COLD | TALLY_FULL)
#define TALLY_COUNT (TALLY_COLD - 1)

static __always_inline u32 tally_add(u32 a, u32 b)
{
	return ((a & TALLY_COUNT) + (b & TALLY_COUNT)) | ((a | b) & TALLY_FLAGS);
}

// Records a range for the thread's next event, and returns a tally.
__noinline int record_part(u64 address, u64 size)
{
	if (size == 0)
		return 0;
	u64 room = room_for(size, 2);
	struct part *p = bpf_ringbuf_reserve(&ring, sizeof(*p) + room, 0);
	if (!p)
		return TALLY_FULL;
	clamp(size, room);
	u64 copied = read_user(p + 1, size, address) ? size : 0;
	*p = (struct part){ { .kind = RECORD_PART, .tid = current_tid() }, address, copied };
	bpf_ringbuf_submit(p, BPF_RB_NO_WAKEUP);
	return copied < size ? 1 | TALLY_COLD : 1;
}
