// Sends a descriptor that is not open, from a child that is killed a moment later.
// Under "run --delay" that is in the middle of the call.
#include "common.h"

static void idle(struct link *l)
{
	while (next(l))
		;
}

int main(void)
{
	pid_t server = start_server(idle), sender = fork();
	if (!sender) {
		struct link l = connect_to("/dev/binder");
		struct binder_fd_object closed = {.hdr.type = BINDER_TYPE_FD, .fd = 999};
		binder_size_t offset = 0;
		put(&l, BC_TRANSACTION, &(struct binder_transaction_data){
			.code = 1, .data_size = sizeof closed, .offsets_size = sizeof offset, .data.ptr = {(uintptr_t)&closed, (uintptr_t)&offset}});
		alarm(1);
		exchange(&l, 1);
		exit(0);
	}
	int status;
	waitpid(sender, &status, 0);
	connect_to("/dev/binder"); // The supervisor learns of the death first.
	stop(server);
	return !WIFSIGNALED(status);
}
