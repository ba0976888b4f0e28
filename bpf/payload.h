// Choosing the ranges of memory that make up a transaction. The reader puts
// them together again by the same rules of the ABI.
#pragma once

#include "user.h"

// Together, enough for 4 MiB of buffer objects.
#define OBJECTS_PER_BATCH 48
#define BATCHES_PER_GROUP 48
#define MAX_GROUPS 48

// What to follow from each object.
enum follow { FOLLOW_BUFFERS = 1 << 0, FOLLOW_FD_ARRAYS = 1 << 1 };

static __always_inline u64 min(u64 a, u64 b)
{
	return a < b ? a : b;
}

static __always_inline bool withheld(u32 flags)
{
	return flags & TF_CLEAR_BUF && !setting(keep_private);
}

static __always_inline u64 kept_size(u64 size, u32 flags)
{
	return withheld(flags) ? 0 : min(size, setting(snaplen));
}

static __always_inline bool read_object(void *to, u64 size, u64 data, u64 offsets, u64 index)
{
	u64 offset;

	return read_user(&offset, sizeof(offset), offsets + index * sizeof(offset)) &&
	       read_user(to, size, data + offset);
}

__noinline int follow_object(u64 data, u64 offsets, u64 index, u64 follow)
{
	union {
		struct binder_buffer_object buffer;
		struct binder_fd_array_object array;
	} object;

	// Objects differ in size, and a short one may end the last readable page.
	if (!read_object(&object, sizeof(u32), data, offsets, index))
		return TALLY_COLD;
	u32 type = object.buffer.hdr.type;
	if (type == BINDER_TYPE_PTR && follow & FOLLOW_BUFFERS) {
		if (!read_object(&object, sizeof(object.buffer), data, offsets, index))
			return TALLY_COLD;
		return record_part(object.buffer.buffer, min(object.buffer.length, setting(snaplen)));
	}
	if (type == BINDER_TYPE_FDA && follow & FOLLOW_FD_ARRAYS) {
		if (!read_object(&object, sizeof(object.array), data, offsets, index))
			return TALLY_COLD;
		u64 at = object.array.parent_offset, size = object.array.num_fds * sizeof(u32);
		if (!read_object(&object, sizeof(object.buffer), data, offsets, object.array.parent))
			return TALLY_COLD;
		return record_part(object.buffer.buffer + at, size);
	}
	return 0;
}

// Defines a function that sums the tallies of step over part of an index range.
#define FOLLOW_LOOP(linkage, name, step, stride, turns)                                             \
	linkage int name(u64 data, u64 offsets, u64 first, u64 follow, u64 end)            \
	{                                                                                     \
		volatile u32 tally = 0;                                                       \
		_Pragma("nounroll") for (u64 i = 0; i < (turns) * (stride); i += (stride)) { \
			u64 index = first + i;                                                \
			if (index >= end)                                                     \
				break;                                                        \
			tally = tally_add(tally, step);                                       \
		}                                                                             \
		return tally;                                                                 \
	}

FOLLOW_LOOP(__noinline, follow_batch, follow_object(data, offsets, index, follow), 1, OBJECTS_PER_BATCH)
FOLLOW_LOOP(__noinline, follow_group, follow_batch(data, offsets, index, follow, end), OBJECTS_PER_BATCH,
	    BATCHES_PER_GROUP)
FOLLOW_LOOP(static __always_inline, follow_all, follow_group(data, offsets, index, follow, end),
	    OBJECTS_PER_BATCH * BATCHES_PER_GROUP, MAX_GROUPS)

// Records the offsets array and what the objects lead to. If the parcel is not
// recorded whole, span is its size, and the stretch from its first object to
// its last is recorded too: the driver accepts objects only in ascending order.
__noinline int record_objects(u64 data, u64 offsets, u64 offsets_size, u64 span, u64 follow)
{
	u64 count = min(offsets_size, MAX_PAYLOAD) / sizeof(u64), first, last;
	u32 tally = record_part(offsets, offsets_size);

	if (span && count && read_user(&first, sizeof(first), offsets) &&
	    read_user(&last, sizeof(last), offsets + (count - 1) * sizeof(u64)) && first < span) {
		if (last < first || last > span)
			last = span;
		u64 end = min(last + sizeof(struct binder_buffer_object), span);
		tally = tally_add(tally, record_part(data + first, end - first));
	}
	if (follow)
		tally = tally_add(tally, follow_all(data, offsets, 0, follow, count));
	return tally;
}

// The label's length is nowhere in the ABI.
__noinline int record_label(u64 address)
{
	const u64 room = 1024;
	struct part *p = bpf_ringbuf_reserve(&ring, sizeof(*p) + room, 0);

	if (!p)
		return TALLY_FULL;
	long size = bpf_probe_read_user_str(p + 1, room, (void *)address);
	*p = (struct part){ { .kind = RECORD_PART, .tid = current_tid() }, address, size > 0 ? size : 0 };
	bpf_ringbuf_submit(p, BPF_RB_NO_WAKEUP);
	return 1;
}

// Records the transaction that ends a read stream, if one does: the driver
// returns as soon as it has delivered one. Sets *found.
static __always_inline u32 record_delivery(u64 stream, u64 size, bool whole, bool *found)
{
	const u64 plain = sizeof(u32) + sizeof(struct binder_transaction_data), labelled = plain + sizeof(u64);
	u64 tail[10] = {};
	struct binder_transaction_data t;
	u32 tally = 0;

	// The stream's end lands on the end of tail, with each candidate aligned.
	if (size < plain)
		return 0;
	if (size < labelled ? !read_user((u8 *)tail + sizeof(tail) - plain, plain, stream + size - plain) :
			      !read_user((u8 *)tail + sizeof(tail) - labelled, labelled, stream + size - labelled))
		return 0;
	if (tail[0] >> 32 == BR_TRANSACTION_SEC_CTX) {
		t = *(struct binder_transaction_data *)&tail[1];
		tally = record_label(tail[9]);
	} else if (tail[1] >> 32 == BR_TRANSACTION || tail[1] >> 32 == BR_REPLY) {
		t = *(struct binder_transaction_data *)&tail[2];
	} else {
		return 0;
	}
	*found = true;

	u64 kept = whole ? kept_size(t.data_size, t.flags) : 0;
	if (kept)
		tally = tally_add(tally, record_part(t.data.ptr.buffer, kept));
	if (t.offsets_size) {
		u64 follow = FOLLOW_FD_ARRAYS | (whole && !withheld(t.flags) ? FOLLOW_BUFFERS : 0);
		u64 span = kept < t.data_size ? t.data_size : 0;
		tally = tally_add(tally, record_objects(t.data.ptr.buffer, t.data.ptr.offsets, t.offsets_size, span, follow));
	}
	return tally;
}
