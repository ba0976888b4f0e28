.PHONY: fuzz

# Runs each fuzz target of the module whose name matches FUZZ, one after another.
FUZZ ?= .
FUZZTIME ?= 10m
fuzz:
	@failed=; \
	for target in $$(grep -roE --include='*_test.go' '^func Fuzz\w+' . | sed -E 's,/[^/]*:func ,:,' | grep -E '$(FUZZ)' | sort); do \
		echo "== $$target"; \
		go test "$${target%:*}" -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x || failed="$$failed $$target"; \
	done; \
	[ -z "$$failed" ] || { echo "failed:$$failed"; exit 1; }
