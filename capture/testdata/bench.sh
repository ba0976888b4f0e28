# usage: bench.sh overhead|memory
# In a guest that counts instructions, a nanosecond is one instruction.
export QUIET=1
sleep 5
traffic /dev/binder serve 1 2>/dev/null

start() {
	bindertrace capture "$@" 2>/tmp/log &
	tracer=$!
	until grep -qs capturing /tmp/log; do sleep 0.5; kill -0 $tracer; done
}

stop() {
	kill $tracer
	wait $tracer
	grep -q 'nothing lost' /tmp/log
	rm -f /tmp/bench.pcapng /tmp/log
	tracer=
}

measure() {
	# The receiver's pages are mapped on first use.
	traffic /dev/binder flood 1 20 65536 >/dev/null
	echo "figures $1" $(traffic /dev/binder flood 1 20000 256 $tracer) $(traffic /dev/binder flood 1 1000 65536 $tracer) \
		$(traffic /dev/binder getpid 100000)
}

traced() {
	label=$1
	shift
	start -w /tmp/bench.pcapng "$@"
	measure $label
	stop
}

overhead() {
	measure untraced
	for event in transaction transaction_received transaction_alloc_buf; do
		echo 1 >/sys/kernel/tracing/events/binder/binder_$event/enable
	done
	measure ftrace
	echo 0 >/sys/kernel/tracing/events/binder/enable
	traced btf --backend btf
	traced filtered-out --backend btf --pid 1
	traced no-btf --backend no-btf
	traced syscall --backend syscall
}

# Each round has 5,000 calls and 20 processes.
rounds() {
	for round in $(seq $1); do traffic /dev/binder flood 20 250 256 >/dev/null; done
}

memory() {
	for backend in btf syscall; do
		start -w /dev/null --backend $backend
		rounds 4
		short=$(grep RssAnon /proc/$tracer/status)
		rounds 36
		echo "$backend: after 20,000 calls" $short, "after 200,000" $(grep RssAnon /proc/$tracer/status)
		stop
	done
}

$1
