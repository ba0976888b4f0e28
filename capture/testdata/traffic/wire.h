// The raw ioctl interface, with a ledger of all that crosses it. The tests
// compare each line with one that they derive from the capture.
#pragma once
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/android/binder.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MAPPING (4 << 20)
#define HASH_START 2166136261u

// What the server does with a call.
enum { CODE_ACK = 1, CODE_ECHO, CODE_GATHER, CODE_QUIT };

static const char *device;
static int driver = -1;
static bool ledger = true;

#define check(condition)                                                                  \
	do {                                                                              \
		if (!(condition)) {                                                       \
			fprintf(stderr, "%s:%d: %s (%m)\n", __FILE__, __LINE__, #condition); \
			exit(1);                                                          \
		}                                                                         \
	} while (0)

// On arm64 every pointer bears a tag, as those of Android's heap do.
static uint64_t address(const void *p)
{
#ifdef __aarch64__
	return (uintptr_t)p | 0xb4ULL << 56;
#else
	return (uintptr_t)p;
#endif
}

static void *pointer(uint64_t address)
{
	return (void *)(uintptr_t)(address << 8 >> 8);
}

static uint32_t hash(uint32_t h, const void *data, size_t size)
{
	for (const uint8_t *p = data; size > 0; size--)
		h = (h ^ *p++) * 16777619;
	return h;
}

static void note(const char *format, ...)
{
	char line[256];
	va_list arguments;

	if (!ledger)
		return;
	int size = sprintf(line, "%d %d ", getpid(), gettid());
	va_start(arguments, format);
	size += vsnprintf(line + size, sizeof(line) - size, format, arguments);
	va_end(arguments);
	line[size++] = '\n';
	check(write(STDOUT_FILENO, line, size) == size);
}

static int control(unsigned request, void *argument)
{
	int error = ioctl(driver, request, (uintptr_t)address(argument)) < 0 ? errno : 0;

	note("ioctl %x %d", request, error);
	return error;
}

static void *open_driver(void)
{
	struct binder_version version;

	check((driver = open(device, O_RDWR | O_CLOEXEC)) >= 0);
	check(control(BINDER_VERSION, &version) == 0);
	void *buffer = mmap(NULL, MAPPING, PROT_READ, MAP_PRIVATE, driver, 0);
	check(buffer != MAP_FAILED);
	return buffer;
}

struct stream {
	size_t size;
	uint8_t bytes[4096];
};

static void put(struct stream *s, uint32_t word, const void *argument)
{
	memcpy(s->bytes + s->size, &word, sizeof(word));
	memcpy(s->bytes + s->size + sizeof(word), argument, _IOC_SIZE(word));
	s->size += sizeof(word) + _IOC_SIZE(word);
}

static struct binder_transaction_data_sg parcel(uint32_t code, uint32_t flags, const void *data, size_t size)
{
	return (struct binder_transaction_data_sg){ { .code = code, .flags = flags, .data_size = size, .data.ptr.buffer = address(data) } };
}

// Hashes the buffers that a parcel's objects point to.
static uint32_t hash_buffers(const struct binder_transaction_data *t)
{
	uint32_t h = HASH_START;

	for (size_t i = 0; i < t->offsets_size / 8; i++) {
		struct binder_buffer_object *b = pointer(t->data.ptr.buffer + ((uint64_t *)pointer(t->data.ptr.offsets))[i]);
		if (b->hdr.type == BINDER_TYPE_PTR)
			h = hash(h, pointer(b->buffer), b->length);
	}
	return h;
}

// readable, if not -1, is how much of the parcels in the next write is mapped.
static __thread long readable = -1;

static void note_send(uint32_t word, const struct binder_transaction_data *t)
{
	size_t size = readable >= 0 ? readable : t->data_size;

	note("send %x code %u flags %x size %llu data %zu:%x buffers %x", word, t->code, t->flags, t->data_size, size,
	     hash(HASH_START, pointer(t->data.ptr.buffer), size), hash_buffers(t));
}

static void note_delivery(uint32_t word, const struct binder_transaction_data_secctx *d)
{
	const struct binder_transaction_data *t = &d->transaction_data;
	uint64_t *offsets = pointer(t->data.ptr.offsets);
	uint32_t fds = HASH_START;

	for (size_t i = 0; i < t->offsets_size / 8; i++) {
		struct binder_fd_array_object *a = pointer(t->data.ptr.buffer + offsets[i]);
		if (a->hdr.type == BINDER_TYPE_FD)
			fds = hash(fds, &((struct binder_fd_object *)a)->fd, 4);
		if (a->hdr.type == BINDER_TYPE_FDA) {
			struct binder_buffer_object *parent = pointer(t->data.ptr.buffer + offsets[a->parent]);
			fds = hash(fds, pointer(parent->buffer + a->parent_offset), 4 * a->num_fds);
		}
	}
	note("got %x code %u size %llu data %x fds %x label '%s'", word, t->code, t->data_size,
	     hash(HASH_START, pointer(t->data.ptr.buffer), t->data_size), fds,
	     word == BR_TRANSACTION_SEC_CTX ? (char *)pointer(d->secctx) : "");
}

// What a read brought: its last command that is not a matter of routine.
struct outcome {
	int error;
	uint32_t word;
	int completions;
	struct binder_transaction_data_secctx delivery;
};

// The ledger is written afterwards, so that cold memory stays cold until then.
static struct outcome exchange_through(struct binder_write_read *b, size_t from)
{
	struct outcome o = { ioctl(driver, BINDER_WRITE_READ, (uintptr_t)address(b)) < 0 ? errno : 0 };
	uint8_t *written = pointer(b->write_buffer), *read = pointer(b->read_buffer);
	uint32_t word;

	for (size_t at = from; ledger && at < b->write_consumed; at += 4 + _IOC_SIZE(word)) {
		struct binder_transaction_data t;
		memcpy(&word, written + at, 4);
		if (word == BC_TRANSACTION || word == BC_REPLY || word == BC_TRANSACTION_SG || word == BC_REPLY_SG)
			note_send(word, memcpy(&t, written + at + 4, sizeof(t)));
	}
	for (size_t at = 0; at < b->read_consumed; at += 4 + _IOC_SIZE(word)) {
		memcpy(&word, read + at, 4);
		if (word == BR_TRANSACTION || word == BR_REPLY || word == BR_TRANSACTION_SEC_CTX) {
			memcpy(&o.delivery, read + at + 4, _IOC_SIZE(word));
			if (ledger)
				note_delivery(word, &o.delivery);
		} else if (word != BR_FAILED_REPLY && word != BR_DEAD_REPLY) {
			o.completions += word == BR_TRANSACTION_COMPLETE;
			continue;
		}
		o.word = word;
	}
	if (ledger)
		note("write-read %d wrote %llu:%x read %llu:%x", o.error, b->write_consumed - from,
		     hash(HASH_START, written + from, b->write_consumed - from), b->read_consumed,
		     hash(HASH_START, read, b->read_consumed));
	readable = -1;
	return o;
}

static __thread uint8_t incoming[256];

static struct binder_write_read buffers(const void *write, size_t size, bool read)
{
	return (struct binder_write_read){ size, 0, address(write), read ? sizeof(incoming) : 0, 0, address(incoming) };
}

// Writes and empties the stream.
static struct outcome exchange(struct stream *s, bool read)
{
	struct binder_write_read b = buffers(s->bytes, s->size, read);

	s->size = 0;
	return exchange_through(&b, 0);
}

// As in libbinder, a reply's buffer is freed with the thread's next write.
static __thread struct stream pending;

static struct outcome finish(struct outcome o, bool oneway)
{
	while (!o.word && !(oneway && o.completions)) {
		check(o.error == 0 || o.error == EINTR);
		o = exchange(&pending, true);
	}
	if (o.word == BR_REPLY)
		put(&pending, BC_FREE_BUFFER, &o.delivery.transaction_data.data.ptr.buffer);
	return o;
}

static uint32_t call(struct binder_transaction_data_sg t)
{
	put(&pending, t.buffers_size ? BC_TRANSACTION_SG : BC_TRANSACTION, &t);
	return finish(exchange(&pending, true), t.transaction_data.flags & TF_ONE_WAY).word;
}

// Bytes that differ from call to call.
static uint8_t *noise(size_t size)
{
	static unsigned serial;
	uint8_t *data = malloc(size + 1);
	uint32_t state = __sync_add_and_fetch(&serial, 1) * 2654435761u + getpid();

	for (size_t i = 0; i < size; i++)
		data[i] = (state = state * 1664525 + 1013904223) >> 24;
	return data;
}

static void in_threads(int count, void *(*run)(void *))
{
	pthread_t *threads = calloc(count, sizeof(*threads));
	pthread_attr_t small;

	pthread_attr_init(&small);
	pthread_attr_setstacksize(&small, 256 << 10);
	for (int i = 0; i < count; i++)
		check(pthread_create(&threads[i], &small, run, NULL) == 0);
	for (int i = 0; i < count; i++)
		pthread_join(threads[i], NULL);
}

static void wait_for_children(void)
{
	for (int status; wait(&status) > 0;)
		check(status == 0);
}
