# Prints the nanoseconds for each round trip, untraced and under each tracer. In
# a guest that counts instructions, a nanosecond is one instruction.
export QUIET=1
sleep 5
traffic /dev/binder serve 1 2>/dev/null

measure() {
	traffic /dev/binder flood 1 200 65536 >/dev/null
	echo "figures $1" $(traffic /dev/binder flood 1 20000 256 $2) $(traffic /dev/binder flood 1 1000 65536 $2) \
		$(traffic /dev/binder getpid 100000)
}

traced() {
	label=$1
	shift
	bindertrace capture -w /tmp/bench.pcapng "$@" 2>/tmp/log &
	until grep -q capturing /tmp/log; do sleep 0.5; kill -0 $!; done
	measure $label $!
	kill $!
	wait $!
	grep 'nothing lost' /tmp/log
	rm /tmp/bench.pcapng /tmp/log
}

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
