// SPDX-License-Identifier: MIT
//
// The kernel's side of the conformance tests: reads operations on stdin, has
// real processes and threads make them, and writes what each returned to stdout.
// The layouts and addresses are those of ../wire.go.
//
// It needs one CPU and preempt=none. Workers have a higher real-time priority
// than the controller, so when the controller runs, every worker has finished
// or is asleep in the driver, and woken workers run in the order of their waking.
// Where the kernel cannot be told not to preempt, the argument "preemptible" gives
// its work queue the workers' priority, so that they do not interrupt it.
//
// The argument "paced" is for "bindertrace run", where priorities order nothing. It
// pauses instead, so the results may vary from run to run, and it reads no state.
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/android/binder.h>
#include <linux/futex.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PROCESSES = 26, THREADS = 8, OPENS = 4, BINDER_FD = 100, PAGE = 4096, WHOLE = 8192, ENDS = 256 };
enum { ARENA = 0x10000000, ARENA_SIZE = 0x10000, READS = 0x11000000, PATTERN = 0x12000000, PATTERN_SIZE = 0x500000 };
enum { MAPS = 0x20000000, MAP_STRIDE = 0x1000000, BAD = 0x1000, BUSY = 0xffff };
enum verb { BEGIN, END, START, KILL, INTERRUPT, STATE, OPEN, CLOSE, FLUSH, MMAP, MUNMAP, IOCTL, POLL, LIMIT, CLOSE_FD, FILES, PEEK, SPAWN };
enum { MAY_BLOCK = 1, BAD_ARG = 2, WRITABLE = 4 };

struct op {
	uint8_t verb, process, thread, open, flags, pid_of, arg_size, pad;
	uint32_t a, b, memory_size;
	uint8_t arg[48];
};

struct record {
	uint32_t op, tid, size;
	uint8_t process, thread;
	uint16_t error;
};

struct worker {
	uint32_t busy, awaited, tid;
	struct op op;
};

static struct shared {
	struct worker workers[PROCESSES][THREADS];
	uint32_t op;
	size_t used;
	uint8_t out[32 << 20];
} *shared;

static const char *const devices[] = {"/dev/binder", "/dev/hwbinder", "/dev/vndbinder"};
static pid_t pids[PROCESSES];
static int alive[PROCESSES], sentinel, preemptible, paced;
static struct { void *at; size_t size; int blocking; } opens[OPENS];

static long must(long result, const char *what)
{
	if (result < 0) {
		perror(what);
		exit(1);
	}
	return result;
}

static void *map_at(uintptr_t at, size_t size, int flags)
{
	return (void *)must((long)mmap((void *)at, size, PROT_READ | PROT_WRITE, flags | MAP_ANONYMOUS | (at ? MAP_FIXED : 0), -1, 0), "mmap");
}

static void set_priority(int priority)
{
	if (paced)
		return;
	must(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){priority}), "sched_setscheduler");
}

static struct record *record(const struct op *op, uint32_t tid, int error)
{
	shared->used = (shared->used + 3) & ~3;
	struct record *r = (void *)&shared->out[shared->used];
	*r = (struct record){shared->op, tid, 0, op->process, op->thread, error};
	shared->used += sizeof *r;
	return r;
}

// add appends one field, which is its length and its bytes.
static void add(struct record *r, const void *data, uint32_t size)
{
	memcpy(&shared->out[shared->used], &size, 4);
	memcpy(&shared->out[shared->used + 4], data, size);
	shared->used += 4 + size;
	r->size += 4 + size;
}

static void add_delivery(struct record *r, const struct binder_transaction_data_secctx *with_label, int has_label)
{
	const struct binder_transaction_data *t = &with_label->transaction_data;
	const char *data = (void *)t->data.ptr.buffer, *label = has_label ? (char *)with_label->secctx : "";
	const binder_size_t *offsets = (void *)t->data.ptr.offsets;
	add(r, data, t->data_size > WHOLE ? ENDS : t->data_size);
	add(r, data + t->data_size - ENDS, t->data_size > WHOLE ? ENDS : 0);
	add(r, offsets, t->offsets_size);
	add(r, label, strlen(label));
	for (size_t i = 0; i < t->offsets_size / 8; i++) {
		const struct binder_buffer_object *o = (void *)(data + offsets[i]);
		if (o->hdr.type == BINDER_TYPE_PTR)
			add(r, (void *)o->buffer, o->length);
	}
}

static void run_ioctl(struct op *op, uint32_t tid)
{
	int fd = BINDER_FD + op->open, blocking = op->flags & MAY_BLOCK, exchange = op->a == BINDER_WRITE_READ;
	struct binder_write_read *io = (void *)op->arg, before = *io;
	if (exchange && io->read_size && opens[op->open].blocking != blocking) {
		fcntl(fd, F_SETFL, blocking ? 0 : O_NONBLOCK);
		opens[op->open].blocking = blocking;
	}
	if (exchange && io->read_consumed)
		memset((void *)io->read_buffer, 0, io->read_consumed);
	int error = ioctl(fd, op->a, op->flags & BAD_ARG ? (void *)BAD : op->arg) < 0 ? errno : 0;
	struct record *r = record(op, tid, error);
	add(r, op->arg, op->arg_size);
	if (!exchange)
		return;
	char *stream = (void *)io->read_buffer;
	add(r, stream, io->read_consumed);
	// Reading a buffer that has been unmapped would be our own fault.
	for (size_t at = before.read_consumed; at < io->read_consumed && opens[op->open].at;) {
		uint32_t command = *(uint32_t *)(stream + at);
		if (command == BR_TRANSACTION || command == BR_TRANSACTION_SEC_CTX || command == BR_REPLY)
			add_delivery(r, (void *)(stream + at + 4), command == BR_TRANSACTION_SEC_CTX);
		at += 4 + _IOC_SIZE(command);
	}
}

static void set_limit(rlim_t files)
{
	must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){files, 1024}), "setrlimit");
}

// lift_limit makes room for the driver's descriptors, which are out of the way
// of those that a scenario passes around. It returns the limit to go back to.
static rlim_t lift_limit(void)
{
	struct rlimit limit;
	getrlimit(RLIMIT_NOFILE, &limit);
	set_limit(1024);
	return limit.rlim_cur;
}

static void *work(void *self);

static void run(struct op *op, uint32_t tid)
{
	int fd = BINDER_FD + op->open;
	long result = 0;
	rlim_t limit;
	pthread_t thread;
	pthread_attr_t small;
	switch (op->verb) {
	case IOCTL:
		return run_ioctl(op, tid);
	case OPEN:
		limit = lift_limit();
		result = must(open(devices[op->a], O_RDWR | O_NONBLOCK), "open");
		dup2(result, fd);
		close(result);
		set_limit(limit);
		break;
	case CLOSE:
		result = close(fd);
		break;
	case FLUSH:
		limit = lift_limit();
		result = close(dup(fd));
		set_limit(limit);
		break;
	case MMAP: {
		void *want = opens[op->open].at ? NULL : (void *)(uintptr_t)(MAPS + op->open * MAP_STRIDE);
		result = (long)mmap(want, op->a, PROT_READ | (op->flags & WRITABLE ? PROT_WRITE : 0), MAP_PRIVATE, fd, 0);
		if (result != -1)
			opens[op->open].at = (void *)result, opens[op->open].size = op->a;
		break;
	}
	case MUNMAP:
		if (opens[op->open].at)
			munmap(opens[op->open].at, opens[op->open].size);
		opens[op->open].at = NULL;
		break;
	case POLL: {
		struct pollfd p = {fd, POLLIN};
		result = poll(&p, 1, op->flags & MAY_BLOCK ? -1 : 0);
		int error = result < 0 ? errno : p.revents & POLLNVAL ? EBADF : result ? 0 : EAGAIN;
		record(op, tid, error);
		return;
	}
	case LIMIT:
		set_limit(op->a);
		break;
	case CLOSE_FD:
		result = close(op->a);
		break;
	case FILES: {
		uint8_t names[64] = {0};
		struct stat s;
		for (int i = 3; i < 64; i++)
			names[i] = fstat(i, &s) ? 0 : s.st_size;
		return add(record(op, tid, 0), names, sizeof names);
	}
	case PEEK:
		return add(record(op, tid, 0), (char *)opens[op->open].at + op->a, opens[op->open].at ? op->b : 0);
	case SPAWN:
		pthread_attr_init(&small);
		pthread_attr_setstacksize(&small, 1 << 16);
		pthread_create(&thread, &small, work, &shared->workers[op->process][op->a]);
		return;
	}
	record(op, tid, result == -1 ? errno : 0);
}

static void futex(uint32_t *word, int op, uint32_t value) { syscall(SYS_futex, word, op, value, NULL); }

static void finish(struct worker *w)
{
	w->busy = 0;
	if (w->awaited)
		futex(&w->busy, FUTEX_WAKE, 1);
}

static void *work(void *self)
{
	struct worker *w = self;
	w->tid = gettid();
	for (;;) {
		finish(w);
		while (!*(volatile uint32_t *)&w->busy)
			futex(&w->busy, FUTEX_WAIT, 0);
		run(&w->op, w->tid);
	}
	return NULL;
}

// await is for an operation that may sleep, but not on another one.
static void await(struct worker *w)
{
	for (w->awaited = 1; *(volatile uint32_t *)&w->busy;)
		futex(&w->busy, FUTEX_WAIT, 1);
	w->awaited = 0;
}

// pause_for gives an operation some time to end or to fall asleep.
static void pause_for(struct worker *w, int milliseconds)
{
	for (int i = 0; i < 4 * milliseconds && *(volatile uint32_t *)&w->busy; i++)
		usleep(250);
}

static void hand(struct worker *w, const struct op *op)
{
	w->op = *op;
	w->busy = 1;
	futex(&w->busy, FUTEX_WAKE, 1);
	if (!(op->flags & MAY_BLOCK))
		await(w);
	else if (paced)
		pause_for(w, 3);
}

static void exchange(int fd, void *write, size_t size)
{
	char read[128];
	ioctl(fd, BINDER_WRITE_READ, &(struct binder_write_read){size, 0, (uintptr_t)write, sizeof read, 0, (uintptr_t)read});
}

// settle waits for the driver's work queue, by having it flush an open of our
// own. The queue is last in, first out, and a flush may lead to a release.
static void settle(void)
{
	if (paced)
		usleep(1000);
	for (int i = 0; i < 3 && !paced; i++) {
		// The Rust driver's flush misses a thread that is not asleep yet.
		if (preemptible)
			set_priority(3);
		close(dup(sentinel));
		exchange(sentinel, NULL, 0);
		if (preemptible)
			set_priority(1);
	}
}

static void raise_work_queue(void)
{
	DIR *all = opendir("/proc");
	for (struct dirent *entry; (entry = readdir(all));) {
		char path[300], name[16] = "";
		snprintf(path, sizeof path, "/proc/%s/comm", entry->d_name);
		int fd = open(path, O_RDONLY);
		if (fd >= 0 && read(fd, name, sizeof name) > 0 && !strncmp(name, "kworker/0:", 10))
			sched_setscheduler(atoi(entry->d_name), SCHED_FIFO, &(struct sched_param){2});
		close(fd);
	}
	closedir(all);
}

// start makes a process with all its threads. Its descriptors 3 and 4 are two
// files that can be told from all others by their size.
static void start(const struct op *op)
{
	struct worker *workers = shared->workers[op->process];
	memset(workers, 0, sizeof shared->workers[0]);
	workers[0].busy = 1;
	pid_t pid = must(fork(), "fork");
	if (!pid) {
		set_priority(2);
		close(sentinel);
		for (int i = 0; i < 2; i++)
			ftruncate(memfd_create("file", 0), 1 + 2 * op->process + i);
		set_limit(paced ? 1024 : 64); // "run" cannot map a descriptor that is above the limit.
		must(seteuid(op->a), "seteuid");
		work(workers);
	}
	await(workers);
	settle(); // The child's close of the sentinel is a flush.
	pids[op->process] = pid;
	alive[op->process] = 1;
	for (uint32_t i = 1; i < op->b; i++)
		hand(workers, &(struct op){.verb = SPAWN, .process = op->process, .a = i});
	struct record *r = record(op, pid, 0);
	for (uint32_t i = 0; i < op->b; i++)
		add(r, &workers[i].tid, 4);
}

static void stop(int process)
{
	if (!alive[process])
		return;
	alive[process] = 0;
	kill(pids[process], SIGKILL);
	waitpid(pids[process], NULL, 0);
}

// last_id draws a debug id, by sending a reply to nobody.
static uint32_t last_id(void)
{
	uint32_t reply[17] = {BC_REPLY};
	struct binder_extended_error error;
	exchange(sentinel, reply, sizeof reply);
	// Linux 5.10 does not tell.
	return ioctl(sentinel, BINDER_GET_EXTENDED_ERROR, &error) ? 0 : error.id;
}

// Reading the state file can change the state, so the second reading counts.
static void state(const struct op *op)
{
	static char text[1 << 20];
	ssize_t size = 0;
	for (int i = 0; i < 2; i++) {
		int fd = open("/sys/kernel/debug/binder/state", O_RDONLY);
		fd = must(fd < 0 ? open("/dev/binderfs/binder_logs/state", O_RDONLY) : fd, "binder/state");
		size = must(read(fd, text, sizeof text), "binder/state");
		close(fd);
	}
	add(record(op, 0, 0), text, size);
}

static void control(struct op *op)
{
	struct worker *w = &shared->workers[op->process][op->thread];
	uint32_t id;
	if (paced && op->a && (op->verb == END || op->verb == INTERRUPT))
		sleep(1); // Replay takes work that waits this long for a lost wake-up.
	switch (op->verb) {
	case BEGIN:
		memset(pids, 0, sizeof pids);
		if (preemptible)
			raise_work_queue();
		id = last_id();
		return add(record(op, 0, 0), &id, 4);
	case END:
		for (int i = 0; i < PROCESSES; i++)
			stop(i);
		settle();
		usleep(1000); // The kernel's own threads need a turn.
		return;
	case START:
		return start(op);
	case KILL:
		stop(op->process);
		return settle();
	case INTERRUPT:
		if (w->busy)
			tgkill(pids[op->process], w->tid, SIGUSR1);
		return;
	case STATE:
		if (!paced)
			state(op);
		return;
	}
	if (paced)
		pause_for(w, 200); // It may have been woken, and not have run yet.
	if (w->busy) {
		record(op, w->tid, BUSY);
		return;
	}
	if (op->pid_of)
		memcpy(op->arg, &pids[op->pid_of - 1], 4);
	hand(w, op);
	if (op->verb == OPEN || op->verb == CLOSE || op->verb == FLUSH || op->verb == MUNMAP)
		settle();
}

static void ignore(int signal) { (void)signal; }

static void prepare(void)
{
	set_priority(1);
	if (preemptible)
		raise_work_queue();
	sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL);
	shared = map_at(0, sizeof *shared, MAP_SHARED);
	map_at(ARENA, ARENA_SIZE, MAP_SHARED);
	for (int i = 0; i < THREADS; i++)
		map_at(READS + 2 * i * PAGE, PAGE, MAP_PRIVATE);
	uint32_t *pattern = map_at(PATTERN, PATTERN_SIZE, MAP_SHARED);
	for (uint32_t i = 0; i < PATTERN_SIZE / 4; i++)
		pattern[i] = i * 2654435761u;
	// The first manager's uid owns a device for good, so let that be root.
	for (int i = 0; i < 3; i++) {
		int fd = must(open(devices[i], O_RDWR), devices[i]);
		must(ioctl(fd, BINDER_SET_CONTEXT_MGR, 0), "BINDER_SET_CONTEXT_MGR");
		close(fd);
	}
	int fd = must(open(devices[0], O_RDWR), devices[0]);
	sentinel = dup2(fd, 200);
	close(fd);
	ioctl(sentinel, BINDER_VERSION, &fd);
	settle();
}

int main(int argc, char **argv)
{
	preemptible = argc > 1 && !strcmp(argv[1], "preemptible");
	paced = argc > 1 && !strcmp(argv[1], "paced");
	prepare();
	struct op op;
	while (fread(&op, sizeof op, 1, stdin)) {
		if (op.memory_size && !fread((char *)ARENA + ARENA_SIZE - op.memory_size, op.memory_size, 1, stdin))
			return 1;
		control(&op);
		shared->op++;
		if (op.verb == END) {
			must(write(1, shared->out, (shared->used + 3) & ~3), "write");
			shared->used = 0;
		}
	}
	return 0;
}
