CHECKS += check-bpf

.PHONY: bpf check-bpf

## bpf: compile the probes again after editing their C
bpf:
	bpf/generate.sh

## check-bpf: fail if the committed probes differ from their source
check-bpf:
	@fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && bpf/generate.sh "$$fresh" && \
	for file in "$$fresh"/*; do \
		cmp "$$file" "bpf/$${file##*/}" || { echo 'the probes are stale: run "make bpf"'; exit 1; }; \
	done
