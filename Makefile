# "make test" is what CI runs. Each area keeps its own targets in mk/.

export CGO_ENABLED ?= 0
export BINDERTRACE_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/bindertrace
export BINDERTRACE_LAB := 1

# Files in mk/ add to these: checks that "make test" runs, and benchmarks.
CHECKS :=
BENCH :=

.PHONY: build test bench
build:
	go build -o bindertrace ./cmd/bindertrace

include mk/*.mk

test: tools lint $(CHECKS)
	go test -timeout 19m ./...

bench: tools $(BENCH)

# Guests and benchmarks want the machine to themselves.
.NOTPARALLEL:
