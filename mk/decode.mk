# The independent tools that the schema readers are checked against.
PACKAGES_DECODE := aidl libsmali-java dexdump

.PHONY: decode-tools fuzz-decode
CHECKS += decode-tools
decode-tools:
	$(call install,$(PACKAGES_DECODE))

FUZZTIME ?= 10m
fuzz-decode:
	go test ./internal/schema/idl -run '^$$' -fuzz FuzzAIDL -fuzztime $(FUZZTIME)
	go test ./internal/schema/idl -run '^$$' -fuzz FuzzHIDL -fuzztime $(FUZZTIME)
	go test ./internal/schema/dex -run '^$$' -fuzz FuzzDEX -fuzztime $(FUZZTIME)
	go test ./internal/schema -run '^$$' -fuzz FuzzPack -fuzztime $(FUZZTIME)
	go test ./decode/internal/unparcel -run '^$$' -fuzz FuzzParcel -fuzztime $(FUZZTIME)
	go test ./decode -run '^$$' -fuzz FuzzDecoder -fuzztime $(FUZZTIME)

.PHONY: bench-files
BENCH += bench-files
bench-files: build
	go run ./internal/bench -dir $(BINDERTRACE_CACHE)/bench -runs 0
	go run ./internal/bench -dir $(BINDERTRACE_CACHE)/bench
