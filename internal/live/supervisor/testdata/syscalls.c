// Tries the system calls around the driver's ioctls, and prints what came of each.
// syscalls.txt is what it prints on Linux 6.12.
#include "common.h"
#include <poll.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <sys/time.h>

enum { COUNT = 1, WHO, FILES, SLOW, LIMIT, EXEC, LONG = 20000 };

static const char *outcome(long result) { return result == -1 ? strerrorname_np(errno) : "ok"; }

static const char *name(uint32_t command)
{
	return command == BR_REPLY ? "reply" : command == BR_DEAD_REPLY ? "dead" : command == BR_FAILED_REPLY ? "failed" : outcome(-1);
}

static int serve_one(struct link *l)
{
	static int count, array_fd;
	static int32_t answer;
	if (next(l) != BR_TRANSACTION)
		return 0;
	struct binder_fd_object *files = received(l);
	switch (l->got.code) {
	case SLOW:
		usleep(300000);
		// fall through
	case COUNT:
		answer = ++count;
		break;
	case WHO:
		answer = l->got.sender_pid == getppid() && l->got.sender_euid == geteuid();
		break;
	case FILES:
		answer = l->got.offsets_size / 8;
		if (files->hdr.type != BINDER_TYPE_FD) {
			array_fd = *(int *)(uintptr_t)((struct binder_buffer_object *)((char *)files + 8))->buffer;
			must(write(array_fd, "a", 1), "write");
			answer = array_fd;
			break;
		}
		for (int i = 0; i < answer; i++)
			must(fcntl(files[i].fd, F_GETFD) == FD_CLOEXEC ? write(files[i].fd, "f", 1) : -1, "write"), close(files[i].fd);
		break;
	case LIMIT:
		answer = dup(1);
		close(answer);
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){answer + 2, answer + 2});
		break;
	case EXEC:
		execl("/proc/self/exe", "syscalls", "sleep", NULL);
	}
	free_received(l);
	send_bytes(l, BC_REPLY, 0, &answer, 4);
	exchange(l, 1);
	l->in_at = l->in_size;
	return 1;
}

static void serve(struct link *l)
{
	while (serve_one(l))
		;
}

static uint32_t finish_call(struct link *l, int32_t *answer)
{
	uint32_t command = next(l);
	if (command == BR_REPLY) {
		memcpy(answer, received(l), 4);
		free_received(l);
	}
	return command;
}

static int32_t call(struct link *l, uint32_t code)
{
	int32_t answer = -1;
	send_bytes(l, BC_TRANSACTION, code, NULL, 0);
	finish_call(l, &answer);
	return answer;
}

static const char *try_call(struct link *l, uint32_t code)
{
	int32_t answer;
	send_bytes(l, BC_TRANSACTION, code, NULL, 0);
	return name(finish_call(l, &answer));
}

static void paths(void)
{
	struct statx s;
	int dev = open("/dev", O_RDONLY | O_DIRECTORY);
	printf("access: %s", outcome(access("/dev/vndbinder", R_OK | W_OK)));
	printf(", to execute: %s\n", outcome(access("/dev/binder", X_OK)));
	printf("character device: %d\n", !statx(dev, "hwbinder", 0, STATX_TYPE, &s) && S_ISCHR(s.stx_mode));
	printf("relative: %s\n", outcome(openat(dev, "../dev/./binder", O_RDWR)));
	printf("another folder: %s\n", outcome(open("/binder", O_RDWR)));
	printf("bad pointer: %s\n", outcome(open((char *)16, O_RDWR)));
	printf("another file's ioctl: %s\n", outcome(ioctl(dev, BINDER_VERSION, &s)));
}

static void mapping(void)
{
	int fd = open("/dev/binder", O_RDWR | O_CLOEXEC), status, version;
	printf("writable: %s\n", outcome((long)mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)));
	if (!fork())
		exit(printf("from a child: %s\n", outcome((long)map(fd))));
	wait(NULL);
	int copy = dup(fd);
	char *memory = map(copy);
	printf("through a copy: %s\n", outcome((long)memory));
	printf("twice: %s\n", outcome((long)map(fd)));
	if (!fork())
		_exit(*(volatile char *)memory = 0);
	wait(&status);
	printf("a write is %s\n", sigabbrev_np(WTERMSIG(status)));
	ioctl(copy, BINDER_VERSION, &version);
	printf("close-on-exec: %d and %d\n", fcntl(fd, F_GETFD), fcntl(copy, F_GETFD));

	struct link l = connect_to("/dev/binder");
	fcntl(l.fd, F_SETFL, O_NONBLOCK);
	printf("non-blocking after the mmap: %s\n", name(next(&l)));
	printf("still close-on-exec: %d\n", fcntl(l.fd, F_GETFD));
	printf("bad argument: %s\n", outcome(ioctl(l.fd, BINDER_WRITE_READ, NULL)));
	printf("bad read buffer: %s\n", outcome(ioctl(l.fd, BINDER_WRITE_READ, &(struct binder_write_read){.read_size = 256, .read_buffer = 16})));
	printf("read-only argument: %s\n", outcome(ioctl(l.fd, BINDER_VERSION, "read only")));
}

static void lifetime(void)
{
	struct link l = connect_to("/dev/binder");
	int fd = open("/dev/binder", O_RDWR), node = 0;
	become_manager(fd);
	void *memory = map(fd);
	close(fd);
	usleep(100000);
	printf("a mapping keeps the manager: %s\n", outcome(ioctl(l.fd, BINDER_SET_CONTEXT_MGR, &node)));
	munmap(memory, MAP_SIZE);
	pid_t server = start_server(serve);
	printf("the next one answers: %d\n", call(&l, COUNT));
	printf("the caller's pid and uid: %d\n", call(&l, WHO));
	printf("its exec: %s\n", try_call(&l, EXEC));
	stop(server);
	server = start_server(serve);
	stop(server);
	printf("after its death: %s\n", try_call(&l, COUNT));
}

static void descriptor(void)
{
	struct stat by_path, by_descriptor, other;
	struct link l = {.fd = open("/dev/binder", O_RDWR)};
	stat("/dev/binder", &by_path);
	stat("/dev/hwbinder", &other);
	fstat(l.fd, &by_descriptor);
	printf("its own number: %d\n", S_ISCHR(by_descriptor.st_mode) && by_path.st_rdev == by_descriptor.st_rdev && by_path.st_rdev != other.st_rdev);
	printf("a terminal: %d, a read: %s\n", isatty(l.fd), read(l.fd, &other, 1) < 0 ? "fails" : "ok");
	map(l.fd);
	printf("read-write after the mmap: %d", (fcntl(l.fd, F_GETFL) & O_ACCMODE) == O_RDWR);
	exchange(&l, 0);
	fstat(l.fd, &by_descriptor);
	printf(", and after an ioctl: %d\n", (fcntl(l.fd, F_GETFL) & O_ACCMODE) == O_RDWR && by_path.st_rdev == by_descriptor.st_rdev);

	int ends[2], version;
	must(pipe(ends), "pipe");
	if (!fork()) {
		int fd = connect_to("/dev/binder").fd;
		pid_t opener = getpid();
		if (fork())
			exit(0);
		while (getppid() == opener)
			usleep(1000);
		exit(printf("after its opener has gone: %s\n", outcome(ioctl(fd, BINDER_VERSION, &version))));
	}
	close(ends[1]);
	must(read(ends[0], &version, 1), "read");
}

static void *wait_for_work(void *link)
{
	struct link *l = link;
	exchange(l, 1);
	return (void *)(long)exchange(l, 1);
}

static void closing(void)
{
	struct link l = connect_to("/dev/binder");
	pthread_t thread;
	pthread_create(&thread, NULL, wait_for_work, &l);
	while (*(volatile long *)&l.ioctls < 2)
		usleep(10000);
	usleep(100000);
	close(l.fd);
	printf("a close wakes a reader: %d\n", !pthread_join(thread, NULL));
}

// keep_busy makes ioctls for some tens of milliseconds, so that run takes its short cut.
static void keep_busy(struct link *l)
{
	for (int i = 0; i < 50; i++)
		must(exchange(l, 0), "ioctl"), usleep(500);
}

static void busy(void)
{
	struct link l = {.fd = open("/dev/binder", O_RDWR)}, other = connect_to("/dev/binder");
	int copy = dup(l.fd), null = open("/dev/null", O_RDWR);
	exchange(&other, 0);
	become_manager(l.fd);
	keep_busy(&l);
	fcntl(copy, F_SETFL, O_NONBLOCK);
	printf("a busy descriptor, made non-blocking: %s", name(next(&l)));
	dup2(null, l.fd);
	printf(", replaced: %s", outcome(exchange(&l, 0)));
	dup2(copy, l.fd);
	keep_busy(&l);
	close(l.fd);
	printf(", closed: %s\n", outcome(exchange(&l, 0)));
	l.fd = copy;
	keep_busy(&l);
	close(copy);
	become_manager(other.fd);
	printf("its last close makes way for another manager\n");
}

static int by_poll(int fd, int timeout) { return poll(&(struct pollfd){fd, POLLIN | POLLOUT}, 1, timeout); }

static int by_select(int fd, int timeout)
{
	fd_set set;
	FD_ZERO(&set);
	FD_SET(fd, &set);
	return select(fd + 1, &set, NULL, NULL, &(struct timeval){timeout / 1000});
}

static int epoll_fd;

static int by_epoll(int fd, int timeout) { return epoll_wait(epoll_fd, &(struct epoll_event){0}, 1, timeout); }

static void polling(const char *how, int (*ready)(int, int), uint32_t events, int before_mmap)
{
	struct link l = {.fd = open("/dev/binder", O_RDWR)};
	epoll_fd = epoll_create1(0);
	for (int i = 0; i < 2; i++)
		if (i == before_mmap)
			map(l.fd);
		else if (events)
			must(epoll_ctl(epoll_fd, EPOLL_CTL_ADD, l.fd, &(struct epoll_event){events}), "epoll_ctl");
	become_manager(l.fd);
	put(&l, BC_ENTER_LOOPER, "");
	exchange(&l, 0);
	printf("%s: idle %d", how, ready(l.fd, 0));
	if (!fork()) {
		struct link client = connect_to("/dev/binder");
		for (int i = 0; i < 3; i++)
			call(&client, COUNT);
		pause();
	}
	for (int i = 0; i < 3; i++)
		printf(", call %d", ready(l.fd, LONG) && serve_one(&l));
	printf(", idle %d\n", ready(l.fd, 0));
}

static void polls(void) { polling("poll", by_poll, 0, 0); }
static void selects(void) { polling("select", by_select, 0, 0); }
static void epolls(void) { polling("epoll", by_epoll, EPOLLIN, 0); }
static void epolls_edges(void) { polling("edge-triggered epoll, added before the mmap", by_epoll, EPOLLIN | EPOLLET, 1); }

static void ignore(int signal) {}

static void signals(void)
{
	pid_t server = start_server(serve);
	struct link l = connect_to("/dev/binder");
	for (int flags = 0; flags <= SA_RESTART; flags += SA_RESTART) {
		sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore, .sa_flags = flags}, NULL);
		setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 20000}}, NULL);
		l.interruptions = 0;
		int count = call(&l, SLOW);
		printf("restart %d: interrupted %d, count %d\n", !!flags, l.interruptions > 0, count);
	}
	// A lost or repeated call would put the count out.
	int wrong = 0;
	sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL);
	setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL);
	for (int i = 3; i < 2003; i++)
		wrong += call(&l, COUNT) != i;
	setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
	printf("wrong counts in a storm of signals: %d\n", wrong);

	int status;
	kill(server, SIGSTOP);
	waitpid(server, &status, WUNTRACED);
	kill(server, SIGCONT);
	printf("a waiting server stops: %d, and goes on: %s\n", WIFSTOPPED(status), try_call(&l, COUNT));
	kill(server, SIGTERM);
	waitpid(server, &status, 0);
	printf("it dies of %s\n", sigabbrev_np(WTERMSIG(status)));
}

static const char *send_files(struct link *l, int fd, int count)
{
	struct binder_fd_object files[4] = {0};
	binder_size_t offsets[4];
	int32_t answer;
	for (int i = 0; i < count; i++)
		files[i].hdr.type = BINDER_TYPE_FD, files[i].fd = fd, offsets[i] = i * sizeof *files;
	put(l, BC_TRANSACTION, &(struct binder_transaction_data){.code = FILES, .data_size = count * sizeof *files, .offsets_size = count * 8,
		.data.ptr = {(uintptr_t)files, (uintptr_t)offsets}});
	return name(finish_call(l, &answer));
}

static int32_t send_array(struct link *l, int fd)
{
	struct {
		uint64_t lead;
		struct binder_buffer_object buffer;
		struct binder_fd_array_object array;
	} parcel = {0, {{BINDER_TYPE_PTR}, .buffer = (uintptr_t)&fd, .length = 4}, {{BINDER_TYPE_FDA}, .num_fds = 1}};
	binder_size_t offsets[] = {8, 8 + sizeof parcel.buffer};
	int32_t number = -1;
	put(l, BC_TRANSACTION_SG, &(struct binder_transaction_data_sg){{.code = FILES, .data_size = sizeof parcel, .offsets_size = sizeof offsets,
		.data.ptr = {(uintptr_t)&parcel, (uintptr_t)offsets}}, 8});
	finish_call(l, &number);
	return number;
}

static void files(void)
{
	start_server(serve);
	struct link l = connect_to("/dev/binder");
	int ends[2];
	char text[16] = "";
	must(pipe(ends), "pipe");
	printf("three files: %s\n", send_files(&l, ends[1], 3));
	printf("a closed one: %s\n", send_files(&l, 99, 1));
	call(&l, LIMIT);
	printf("over the limit: %s\n", send_files(&l, ends[1], 3));
	printf("at the limit: %s\n", send_files(&l, ends[1], 2));
	printf("an array's number is used again: %d\n", send_array(&l, ends[1]) == send_array(&l, ends[1]));
	close(ends[1]);
	for (char *at = text; read(ends[0], at, 1) > 0;)
		at++;
	printf("every copy is closed, after %s\n", text);
}

static void *outlive(void *unused)
{
	usleep(100000);
	struct link l = connect_to("/dev/binder");
	exit(printf("after the main thread has left: %s\n", try_call(&l, COUNT)));
}

static void main_thread(void)
{
	pthread_t thread;
	start_server(serve);
	pthread_create(&thread, NULL, outlive, NULL);
	pthread_exit(NULL);
}

int main(int argc, char **argv)
{
	void (*const cases[])(void) = {paths, mapping, lifetime, descriptor, closing, busy, polls, selects, epolls, epolls_edges, signals, files, main_thread};
	if (argc > 1)
		pause();
	setbuf(stdout, NULL);
	for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
		pid_t pid = fork();
		if (!pid) {
			setpgid(0, 0);
			cases[i]();
			exit(0);
		}
		waitpid(pid, NULL, 0);
		kill(-pid, SIGKILL);
	}
	return 0;
}
