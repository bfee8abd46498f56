# make test-kernel   the BPF programs behind a router, in namespaces; needs root

SUITES += test-kernel

.PHONY: test-kernel
test-kernel: $(call binary,$(CHOSEN)) setup-xdp
	$(call scenarios,$(CHOSEN),kernel) --dist loadfile
