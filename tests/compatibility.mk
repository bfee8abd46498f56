# make test-compatibility   today's binary against each release, built from the history; needs root

RELEASES := $(shell grep -o '^[0-9a-f]\+' tests/e2e/compatibility/releases.txt)
COMPATIBILITY_VARIANT := $(or $(VARIANT),release)
SUITES += test-compatibility

build/releases/%/build/release/ringside:
	tests/e2e/compatibility/build_release $*

.PHONY: test-compatibility
test-compatibility: $(call binary,$(COMPATIBILITY_VARIANT)) \
		$(RELEASES:%=build/releases/%/build/release/ringside) setup-xdp setup-e2e
	RINGSIDE=$< $(RUN_$(COMPATIBILITY_VARIANT)) \
		$(PYTEST) tests/e2e/compatibility -n $(E2E_JOBS) --dist loadfile $(ARGS)
