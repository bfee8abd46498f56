# make test-kernel   the BPF programs' fixtures, and their scenarios in namespaces; needs root

KERNEL_VARIANT := $(or $(VARIANT),release)
KERNEL_FIXTURES := $(patsubst %,build/$(KERNEL_VARIANT)/%.run,$(filter tests/unit/kernel/%,$(UNIT_TESTS)))
SUITES += test-kernel

.PHONY: test-kernel
test-kernel: $(call binary,$(KERNEL_VARIANT)) $(KERNEL_FIXTURES) setup-xdp
	RINGSIDE=$< $(RUN_$(KERNEL_VARIANT)) $(PYTEST) tests/e2e --suite kernel -n $(E2E_JOBS) --dist loadfile $(ARGS)
