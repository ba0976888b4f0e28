# The independent tools that the schema readers are checked against, and a terminal for browse.
PACKAGES_DECODE := aidl libsmali-java dexdump tmux

.PHONY: decode-tools
CHECKS += decode-tools
decode-tools:
	$(call install,$(PACKAGES_DECODE))

.PHONY: bench-browse
BENCH += bench-browse
bench-browse: decode-tools
	go run ./internal/testing/bench -dir $(BINDERTRACE_CACHE)/bench -runs 0
	go test -run '^$$' -bench Browse -benchtime 1x ./internal/output/browse -capture $(BINDERTRACE_CACHE)/bench/calls-2000000.pcapng

.PHONY: bench-files
BENCH += bench-files
bench-files: build
	go run ./internal/testing/bench -dir $(BINDERTRACE_CACHE)/bench -runs 0
	go run ./internal/testing/bench -dir $(BINDERTRACE_CACHE)/bench $(if $(PACK),-pack $(PACK))

.PHONY: bench-scaling
BENCH += bench-scaling
bench-scaling: build
	go run ./internal/testing/bench -dir $(BINDERTRACE_CACHE)/bench -scaling

# JAR and CORPUS may name a real framework.jar and a table of what its classes wrote.
.PHONY: bench-parcels
BENCH += bench-parcels
BENCH_PARCELS = go run ./internal/testing/bench -dir $(BINDERTRACE_CACHE)/bench -parcels $(if $(JAR),-jar $(JAR) -corpus $(CORPUS))
bench-parcels: build
	$(BENCH_PARCELS) -runs 0
	$(BENCH_PARCELS) -runs 10

# Remakes the DEX and the bytes on which the bytecode reader is tested. Debian 12
# has no dexer: DX is com.android.dx.jar, from Debian 11's dalvik-exchange.
SAMPLES := decode/internal/unparcel/testdata
DEXER = java -cp $(DX) com.android.dx.command.Main --dex --min-sdk-version=26
.PHONY: java-samples
java-samples:
	@test -f "$(DX)" || { echo "set DX to the path of com.android.dx.jar"; exit 1; }
	classes=$$(mktemp -d) && trap 'rm -r $$classes' EXIT && \
	javac --release 8 -g -d $$classes $$(find $(SAMPLES)/java -name '*.java') && \
	java -cp $$classes demo.Write > $(SAMPLES)/samples.tsv && rm $$classes/demo/Write*.class && \
	$(DEXER) --no-strict --output=$(SAMPLES)/trials.dex $$classes/demo/Trials*.class && rm $$classes/demo/Trials*.class && \
	$(DEXER) --output=$(SAMPLES)/samples.dex $$classes

# Every hostile input. "make test" runs the quick ones.
.PHONY: test-limits
test-limits:
	go test -count=1 -timeout 60m -run Hostile ./internal/testing/e2e -large
