.PHONY: soak

# Fresh two-CPU captures of 20,000 calls, and captures begun in mid-load.
BOOTS ?= 20
soak: tools
	go test -v -count=1 -timeout 0 -run Soak ./internal/testing/e2e -boots $(BOOTS)

.PHONY: mutations
mutations:
	go test -v -count=1 -timeout 0 -run Mutation ./replay -tries 410

# Seeded schedules with stalls and kills, whole, with gaps and with no marks. None may diverge.
.PHONY: schedules
SCHEDULES ?= 1000
schedules:
	go test -count=1 -timeout 0 -run 'Stalled|Gaps|NoMarks' ./replay -kills -schedules $(SCHEDULES) -seed $(SEED)
