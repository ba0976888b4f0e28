// The kernel's structs, reached through offsets that the loader has measured
// on its own task (see peek.c). Nothing here depends on the driver's structs.
#pragma once

#include "records.h"

struct layout {
	u32 task_stack, stack_registers;
	u32 task_leader, task_comm, task_cred, task_files, task_mm, task_signal;
	u32 cred_euid, files_table, mm_arg_start, mm_executable;
	u32 file_flags, file_inode, file_dentry, inode_device, dentry_name;
	// These are zero if they could not be measured.
	u32 task_pid, pid_numbers, namespace_inode;
};

const volatile struct layout layout;

#define peek(type, address)                                                 \
	({                                                                  \
		type value;                                                 \
		bpf_probe_read_kernel(&value, sizeof(value), (void *)(address)); \
		value;                                                      \
	})
#define follow(pointer, member) peek(u64, (pointer) + layout.member)

typedef u64 task_t;

static __always_inline task_t current_task(void) { return bpf_get_current_task(); }
static __always_inline u32 task_euid(task_t t) { return peek(u32, follow(t, task_cred) + layout.cred_euid); }
static __always_inline u64 task_argv0(task_t t) { return follow(follow(t, task_mm), mm_arg_start); }
static __always_inline u64 task_executable(task_t t) { return follow(follow(t, task_mm), mm_executable); }
static __always_inline void *task_registers(task_t t) { return (void *)follow(t, task_stack) + layout.stack_registers; }

#define saved_register(type, registers, offset) peek(type, (registers) + (offset))

static __always_inline void task_name(task_t t, u64 name[2])
{
	bpf_probe_read_kernel(name, 2 * sizeof(u64), (void *)follow(t, task_leader) + layout.task_comm);
}

// struct signal_struct has begun with two counters since Linux 2.6.
static __always_inline u32 task_live_threads(task_t t) { return peek(u32, follow(t, task_signal) + sizeof(u32)); }

// The start of struct fdtable, which the loader has checked.
struct descriptors {
	u32 count;
	u64 files;
};

static __always_inline struct descriptors task_descriptors(task_t t)
{
	return peek(struct descriptors, follow(follow(t, task_files), files_table));
}

static __always_inline u64 task_file(task_t t, u32 fd)
{
	struct descriptors table = task_descriptors(t);

	return fd < table.count ? peek(u64, table.files + fd * sizeof(u64)) : 0;
}

static __always_inline u32 file_flags(u64 f) { return peek(u32, f + layout.file_flags); }
static __always_inline u32 file_device(u64 f) { return peek(u32, follow(f, file_inode) + layout.inode_device); }
static __always_inline const void *file_name(u64 f) { return (void *)follow(follow(f, file_dentry), dentry_name); }

// struct vm_area_struct has always begun with its bounds.
static __always_inline u64 vma_start(u64 v) { return peek(u64, v); }
static __always_inline u64 vma_end(u64 v) { return peek(u64, v + sizeof(u64)); }

// struct pid has always begun with a count and its level, and ended with one of
// these for each level.
struct numbered {
	u32 number;
	u64 namespace;
};

static __always_inline void task_namespace(task_t t, struct process_record *p)
{
	if (!layout.task_pid)
		return;
	u64 pid = follow(follow(t, task_leader), task_pid);
	u32 level = peek(u32, pid + sizeof(u32));
	if (level == 0)
		return;
	struct numbered own = peek(struct numbered, pid + layout.pid_numbers + level * sizeof(own));
	p->local_pid = own.number;
	p->namespace = peek(u32, own.namespace + layout.namespace_inode);
}

// The reader does without these.
static __always_inline u64 file_proc(u64 f) { return 0; }
static __always_inline u32 proc_owner(u64 p) { return 0; }
static __always_inline u64 vma_file(u64 v) { return 0; }
