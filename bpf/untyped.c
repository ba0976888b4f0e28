//go:build ignore

// The probes that need no BTF: the driver's hooks, and system calls.

#include "kernel_untyped.h"

#include "hooks.h"
#include "syscalls.h"

// What the tracepoint itself extracts. The loader checks it against tracefs.
struct transaction_fields {
	u64 common;
	u32 debug_id, target_node, to_proc, to_thread;
};

SEC("tracepoint/binder/binder_transaction")
int on_transaction(struct transaction_fields *t)
{
	struct route route = { t->debug_id, t->target_node, t->to_proc, t->to_thread };

	on_send(&route);
	// Zero would hide the event from other users of perf.
	return 1;
}

// A transaction's id has always been its first member.
SEC("raw_tp/binder_transaction_received")
int on_transaction_received(u64 *args)
{
	return on_received(peek(u32, args[0]), false);
}

// Frees are left to on_free: telling them from merges here takes the layout of
// the allocator.
SEC("raw_tp/binder_update_page_range")
int on_page_range(u64 *args)
{
	return (u8)args[1] ? record_mark(POINT_ALLOCATED) : 0;
}

// These put the records' types into the object, for the test of their mirrors.
const struct settings *settings_type;
const struct part *part_type;
const struct ioctl_record *ioctl_type;
const struct send_record *send_type;
const struct process_record *process_type;
const struct file_record *file_type;

char probe_license[] SEC("license") = "Dual MIT/GPL";
