.PHONY: conformance scenarios driver-coverage mutants fuzz-driver

# A million generated operations on each kernel. SEED picks other scripts.
SEED ?= 1
OPERATIONS ?= 1000000
conformance: tools
	go test -v -count=1 -timeout 0 -run GeneratedOnKernel ./internal/conformance -operations $(OPERATIONS) -seed $(SEED)

# Rewrites the results in testdata/scenarios from the real kernels.
scenarios: tools
	go test -count=1 -run ScenariosOnKernel ./internal/conformance -update

# How much of the core is run by scripts whose results came from a kernel.
driver-coverage:
	go test -count=1 -run 'ScenariosOnEmulator|AgainstSums' -coverpkg ./internal/driver ./internal/conformance

mutants:
	go test -v -count=1 -timeout 0 -run Mutants ./internal/conformance -mutants

FUZZTIME ?= 5m
fuzz-driver:
	go test -run '^$$' -fuzz FuzzDriver -fuzztime $(FUZZTIME) ./internal/driver
