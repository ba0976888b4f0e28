// The programs on the driver's own tracepoints and functions, but for the two
// that look inside a struct binder_transaction.
#pragma once

#include "ioctl.h"

// cold_threads lets the common case skip looking the thread up.
u32 cold_threads;

__noinline int repeat_send(void)
{
	struct thread *th = find_thread();

	if (th && th->cold_send) {
		th->cold_send = false;
		record_send(th, DETAIL_REPEAT);
	}
	return 0;
}

static __always_inline void note_cold(struct thread *th)
{
	if ((th->cold_enter || th->cold_send) && !th->counted_cold) {
		th->counted_cold = true;
		__sync_fetch_and_add(&cold_threads, 1);
	}
}

static __always_inline void warm(struct thread *th, bool returned)
{
	if (!th->counted_cold)
		return;
	repeat_enter(returned);
	repeat_send();
	th->counted_cold = false;
	__sync_fetch_and_add(&cold_threads, -1);
}

SEC("raw_tp/binder_ioctl")
int on_ioctl(u64 *args)
{
	if (!shared.live) {
		shared.saw_ioctl = true;
		return 0;
	}
	struct thread *th = this_thread();
	if (!th) {
		count_lost(others);
		return 0;
	}
	begin_ioctl(th, args[0], args[1]);
	if (thread_wanted(th) && on_wanted_device(th)) {
		record_enter(th);
		note_cold(th);
	}
	return 0;
}

__noinline int skip_send(void)
{
	struct thread *th = find_thread();

	if (!th || !th->unseen)
		return false;
	th->unseen--;
	return next_send(th, th->arg.buffers.write_size);
}

// Starts recording an ioctl in its middle: it began before the capture, or has
// only now turned out to concern a process that the filter accepts.
__noinline int enter_late(void)
{
	struct thread *th = find_thread();

	if (!th)
		return 0;
	th->uid = task_euid(current_task());
	record_enter(th);
	for (int i = 0; i < 256 && skip_send(); i++)
		;
	return 0;
}

// Handles the binder_transaction tracepoint, which fires once a send has a target.
static __always_inline int on_send(struct route *route)
{
	if (!shared.live)
		return 0;
	struct thread *th = this_thread();
	if (!th) {
		count_lost(calls);
		return 0;
	}
	if (!th->inside)
		resume_ioctl(th);
	if (!th->recorded) {
		if (!((thread_wanted(th) || process_wanted(route->pid)) && on_wanted_device(th))) {
			th->unseen++;
			return 0;
		}
		enter_late();
	}
	if (th->cold_send)
		repeat_send();
	if (!(th->detail & DETAIL_ARG) && read_arg(th))
		th->cursor = th->arg.buffers.write_consumed;
	if (!next_send(th, th->arg.buffers.write_size)) {
		count_lost(calls);
		return 0;
	}
	th->route = *route;
	record_send(th, 0);
	note_cold(th);
	if (filtering() && th->awaiting != AWAITING_REPLY && route->node)
		th->awaiting = th->command.data.flags & TF_ONE_WAY ? AWAITING_ACCEPTANCE : AWAITING_REPLY;
	return 0;
}

static __always_inline int on_received(u32 id, bool plain)
{
	struct thread *th = this_thread();

	if (th) {
		th->received = id;
		th->plain = plain;
	}
	return 0;
}

__noinline int warm_after_write(void)
{
	struct thread *th = find_thread();

	if (th)
		warm(th, false);
	return 0;
}

SEC("raw_tp/binder_write_done")
int on_write_done(u64 *args)
{
	if (cold_threads)
		warm_after_write();
	return filtering() ? 0 : record_mark(POINT_WRITTEN);
}

// This tracepoint, unlike a return probe, fires for threads that were blocked
// before the capture began, and for any number of them.
SEC("raw_tp/binder_ioctl_done")
int on_ioctl_done(u64 *args)
{
	struct thread *th = this_thread();

	if (!th) {
		count_lost(others);
		return 0;
	}
	if (shared.live) {
		if (!th->inside)
			resume_ioctl(th);
		warm(th, true);
		u64 send = sent[th->received % SENT_SLOTS];
		bool paired = th->received && (u32)send == th->received;
		bool wanted = th->recorded;
		if (!wanted && (thread_wanted(th) || paired) && on_wanted_device(th)) {
			wanted = true;
			th->uid = task_euid(current_task());
		}
		bool whole = !(paired && send & SENT_WHOLE);
		if (wanted)
			record_exit(th, (int)args[0], th->received && (whole || !th->plain), whole);
	}
	th->inside = false;
	th->received = 0;
	return 0;
}

SEC("kprobe/binder_open")
int on_open(void *ctx)
{
	if (shared.live)
		record_open(kprobe_argument1(ctx));
	else
		shared.saw_open = true;
	return 0;
}

static __always_inline int record_mapping(enum file_op op, u64 file, u64 vma)
{
	if (shared.live)
		record_file(op, file, vma, vma_start(vma), vma_end(vma) - vma_start(vma));
	return 0;
}

SEC("kprobe/binder_mmap")
int on_mmap(void *ctx)
{
	return record_mapping(FILE_MMAP, kprobe_argument0(ctx), kprobe_argument1(ctx));
}

SEC("kretprobe/binder_mmap")
int on_mmap_result(void *ctx)
{
	if (shared.live)
		record_head(RECORD_MMAP_RESULT, 0, -kprobe_result(ctx));
	return 0;
}

SEC("kprobe/binder_vma_close")
int on_unmap(void *ctx)
{
	u64 vma = kprobe_argument0(ctx);

	return record_mapping(FILE_UNMAP, vma_file(vma), vma);
}

SEC("kprobe/binder_flush")
int on_flush(void *ctx)
{
	__sync_fetch_and_add(&closes, 1);
	if (shared.live)
		record_file(FILE_FLUSH, kprobe_argument0(ctx), 0, 0, 0);
	return 0;
}

SEC("kprobe/binder_release")
int on_release(void *ctx)
{
	if (shared.live)
		record_file(FILE_RELEASE, kprobe_argument1(ctx), 0, 0, 0);
	return 0;
}

SEC("kprobe/binder_deferred_func")
int on_deferred(void *ctx)
{
	return record_mark(POINT_DEFERRED_BEGIN);
}

SEC("kretprobe/binder_deferred_func")
int on_deferred_done(void *ctx)
{
	return record_mark(POINT_DEFERRED_END);
}

// Before Linux 6.8 the tracepoint of this name is silent for an empty range.
SEC("kprobe/binder_update_page_range")
int on_old_allocation(void *ctx)
{
	return (u32)kprobe_argument1(ctx) ? record_mark(POINT_ALLOCATED) : 0;
}

SEC("kprobe/binder_free_buf_locked")
int on_free(void *ctx)
{
	return record_mark(POINT_FREED);
}
