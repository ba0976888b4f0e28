// A workload on the bare ioctl interface, which shares no code with binder/ipc.
//
// The parent is the context manager and serves one forked client. Each prints a
// ledger line for every call that it made:
//
//	PID CODE FLAGS OUTCOME REQUEST-IN-HEX
//
// Usage: raw [DEVICE]
#include <errno.h>
#include <fcntl.h>
#include <linux/android/binder.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ECHO = 1, GIVE_BINDER, CALL_BACK, WRITE_TO_FD, NOTE, GATHER, QUIT, PONG };
enum { MAPPING_SIZE = 128 * 1024, SERVER_NODE = 0x1000, CLIENT_NODE = 0x2000, DEATH_COOKIE = 0xdead };

struct parcel {
	const void *data;
	size_t size;
	const binder_size_t *offsets;
	size_t objects, buffers_size;
};

// The driver refuses a parent buffer at offset 0, where HIDL has its token.
struct gathered {
	uint64_t token;
	struct binder_buffer_object parent, child;
};

static int device;
static int done, peer_died;
static uint8_t outbox[1024], inbox[256];
static size_t outbox_size, inbox_at, inbox_size;

static void check(int ok, const char *what)
{
	if (!ok) {
		fprintf(stderr, "raw: %s (last error: %s)\n", what, strerror(errno));
		exit(1);
	}
}

static void connect_to(const char *path)
{
	struct binder_version version;

	check((device = open(path, O_RDWR | O_CLOEXEC)) >= 0, "open");
	check(ioctl(device, BINDER_VERSION, &version) == 0 && version.protocol_version == 8, "version");
	check(mmap(NULL, MAPPING_SIZE, PROT_READ, MAP_PRIVATE, device, 0) != MAP_FAILED, "mmap");
}

// Commands gather in the outbox, so most writes carry several.
static void put(uint32_t op, const void *argument)
{
	memcpy(outbox + outbox_size, &op, sizeof op);
	if (argument)
		memcpy(outbox + outbox_size + sizeof op, argument, _IOC_SIZE(op));
	outbox_size += sizeof op + _IOC_SIZE(op);
}

static void exchange(int want_read)
{
	struct binder_write_read io = {
		.write_size = outbox_size, .write_buffer = (uintptr_t)outbox,
		.read_size = want_read ? sizeof inbox : 0, .read_buffer = (uintptr_t)inbox,
	};

	while (ioctl(device, BINDER_WRITE_READ, &io) < 0)
		check(errno == EINTR, "BINDER_WRITE_READ");
	check(io.write_consumed == outbox_size, "a short write");
	outbox_size = 0;
	if (want_read)
		inbox_at = 0, inbox_size = io.read_consumed;
}

static void put_transaction(int is_reply, uint32_t handle, uint32_t code, uint32_t flags, struct parcel p)
{
	struct binder_transaction_data_sg sg = {
		.transaction_data = {
			.target.handle = handle, .code = code, .flags = flags,
			.data_size = p.size, .offsets_size = p.objects * sizeof *p.offsets,
			.data.ptr = { (uintptr_t)p.data, (uintptr_t)p.offsets },
		},
		.buffers_size = p.buffers_size,
	};

	put(is_reply ? BC_REPLY : p.buffers_size ? BC_TRANSACTION_SG : BC_TRANSACTION, &sg);
}

static void serve(const struct binder_transaction_data *request);

// Reads one command. It deals with all but those that end a call, which it returns.
static uint32_t step(struct binder_transaction_data *out)
{
	union {
		struct binder_transaction_data transaction;
		struct binder_ptr_cookie node;
		binder_uintptr_t cookie;
	} argument;
	uint32_t op;

	while (inbox_at == inbox_size)
		exchange(1);
	memcpy(&op, inbox + inbox_at, sizeof op);
	memcpy(&argument, inbox + inbox_at + sizeof op, _IOC_SIZE(op));
	inbox_at += sizeof op + _IOC_SIZE(op);
	switch (op) {
	case BR_INCREFS:
		put(BC_INCREFS_DONE, &argument.node);
		break;
	case BR_ACQUIRE:
		put(BC_ACQUIRE_DONE, &argument.node);
		break;
	case BR_DEAD_BINDER:
		peer_died = argument.cookie == DEATH_COOKIE;
		put(BC_DEAD_BINDER_DONE, &argument.cookie);
		break;
	case BR_TRANSACTION:
		serve(&argument.transaction);
		break;
	case BR_REPLY:
		*out = argument.transaction;
		break;
	}
	return op;
}

static void write_ledger(uint32_t code, uint32_t flags, const char *outcome, struct parcel p)
{
	printf("%d %u %u %s ", getpid(), code, flags, outcome);
	for (size_t i = 0; i < p.size; i++)
		printf("%02x", ((const uint8_t *)p.data)[i]);
	printf("\n");
	fflush(stdout);
}

// The reply stays readable until the next ioctl, which frees it.
static const void *call(uint32_t handle, uint32_t code, uint32_t flags, struct parcel p)
{
	struct binder_transaction_data reply = { 0 };
	const char *outcome = NULL;

	put_transaction(0, handle, code, flags, p);
	while (!outcome) {
		uint32_t op = step(&reply);

		if (op == BR_REPLY || (op == BR_TRANSACTION_COMPLETE && (flags & TF_ONE_WAY)))
			outcome = reply.flags & TF_STATUS_CODE ? "error" : "ok";
		else if (op == BR_FAILED_REPLY || op == BR_DEAD_REPLY)
			outcome = op == BR_DEAD_REPLY ? "dead" : "failed";
	}
	write_ledger(code, flags, outcome, p);
	if (code == GIVE_BINDER)
		put(BC_ACQUIRE, &((const struct flat_binder_object *)(uintptr_t)reply.data.ptr.buffer)->handle);
	if (reply.data.ptr.buffer)
		put(BC_FREE_BUFFER, &reply.data.ptr.buffer);
	return (const void *)(uintptr_t)reply.data.ptr.buffer;
}

static const binder_size_t at_start[] = { 0 };
#define BYTES(value) ((struct parcel){ &(value), sizeof(value), NULL, 0, 0 })
#define OBJECT(value) ((struct parcel){ &(value), sizeof(value), at_start, 1, 0 })

static void serve(const struct binder_transaction_data *request)
{
	static const struct flat_binder_object node = { .hdr.type = BINDER_TYPE_BINDER, .binder = SERVER_NODE, .cookie = 1 };
	static const int32_t ok = 0, unknown_transaction = -EBADMSG;
	const void *data = (const void *)(uintptr_t)request->data.ptr.buffer;
	const struct flat_binder_object *object = data;
	struct parcel reply = BYTES(ok);
	uint32_t flags = 0;

	switch (request->code) {
	case ECHO:
		reply = (struct parcel){ data, request->data_size, NULL, 0, 0 };
		break;
	case GIVE_BINDER:
		reply = OBJECT(node);
		break;
	case CALL_BACK: {
		uint32_t handle = object->handle;

		call(handle, PONG, 0, BYTES("pong..."));
		put(BC_ACQUIRE, &handle);
		put(BC_REQUEST_DEATH_NOTIFICATION, &(struct binder_handle_cookie){ handle, DEATH_COOKIE });
		break;
	}
	case WRITE_TO_FD:
		check(write(object->handle, "hi", 2) == 2 && close(object->handle) == 0, "the received descriptor");
		break;
	case GATHER: {
		const struct gathered *g = data;
		const binder_uintptr_t *pointer = (const void *)(uintptr_t)g->parent.buffer;

		check(strcmp((const char *)(uintptr_t)*pointer, "gathered") == 0, "the child buffer");
		break;
	}
	case QUIT:
		done = 1;
		break;
	case NOTE:
	case PONG:
		break;
	default:
		reply = BYTES(unknown_transaction), flags = TF_STATUS_CODE;
	}
	if (!(request->flags & TF_ONE_WAY))
		put_transaction(1, 0, 0, flags, reply);
	put(BC_FREE_BUFFER, &request->data.ptr.buffer);
}

static void send_gathered(void)
{
	static const char text[16] = "gathered";
	static const char *const pointer = text;
	static const binder_size_t offsets[] = { offsetof(struct gathered, parent), offsetof(struct gathered, child) };
	struct gathered g = {
		.parent = { .hdr.type = BINDER_TYPE_PTR, .buffer = (uintptr_t)&pointer, .length = sizeof pointer },
		.child = { .hdr.type = BINDER_TYPE_PTR, .flags = BINDER_BUFFER_FLAG_HAS_PARENT, .buffer = (uintptr_t)text, .length = sizeof text },
	};

	call(0, GATHER, 0, (struct parcel){ &g, sizeof g, offsets, 2, sizeof pointer + sizeof text });
}

static void client(void)
{
	static uint8_t large[MAPPING_SIZE + 4096];
	struct flat_binder_object callback = { .hdr.type = BINDER_TYPE_BINDER, .binder = CLIENT_NODE, .cookie = 2 };
	struct binder_fd_object descriptor = { .hdr.type = BINDER_TYPE_FD };
	const struct flat_binder_object *given;
	uint32_t handle;
	char greeting[2];
	int ends[2];

	for (size_t i = 0; i < sizeof large; i++)
		large[i] = i * 7 + (i >> 8);
	for (size_t size = 0; size < 50000; size = size * 6 + 1)
		check(!memcmp(call(0, ECHO, 0, (struct parcel){ large, size, NULL, 0, 0 }), large, size), "the echo");

	given = call(0, GIVE_BINDER, 0, (struct parcel){ 0 });
	check(given->hdr.type == BINDER_TYPE_HANDLE, "the returned binder");
	handle = given->handle;
	call(handle, CALL_BACK, 0, OBJECT(callback));

	check(pipe(ends) == 0, "pipe");
	descriptor.fd = ends[1];
	call(0, WRITE_TO_FD, TF_ACCEPT_FDS, OBJECT(descriptor));
	check(read(ends[0], greeting, 2) == 2 && !memcmp(greeting, "hi", 2), "the greeting");

	for (uint32_t i = 0; i < 3; i++)
		call(handle, NOTE, TF_ONE_WAY, BYTES(i));
	send_gathered();
	call(0, 99, 0, BYTES(handle));
	call(42, ECHO, 0, BYTES(handle));
	call(0, ECHO, 0, BYTES(large));
	call(handle, QUIT, TF_ONE_WAY, BYTES(handle));
}

int main(int argc, char **argv)
{
	const char *path = argc > 1 ? argv[1] : "/dev/binder";
	struct flat_binder_object manager = { .hdr.type = BINDER_TYPE_BINDER, .flags = FLAT_BINDER_FLAG_ACCEPTS_FDS };
	struct binder_transaction_data unused;
	int status;

	connect_to(path);
	check(ioctl(device, BINDER_SET_CONTEXT_MGR_EXT, &manager) == 0, "becoming context manager");
	if (fork() == 0) {
		close(device);
		connect_to(path);
		client();
		return 0;
	}
	put(BC_ENTER_LOOPER, NULL);
	while (!done || !peer_died)
		step(&unused);
	call(1, PONG, 0, BYTES("too late"));
	exchange(0);
	check(wait(&status) > 0 && status == 0, "the client");
	return 0;
}
