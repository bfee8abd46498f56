# make test-anycast   edges, BIRD and gdnsd in namespaces; needs root

ANYCAST_VARIANT := $(or $(VARIANT),asan)

SUITES += test-anycast

.PHONY: test-anycast
test-anycast: $(call binary,$(ANYCAST_VARIANT)) setup-anycast
	RINGSIDE=$< $(RUN_$(ANYCAST_VARIANT)) \
		$(PYTEST) tests/e2e --suite anycast -n $(E2E_JOBS) --dist loadfile $(ARGS)
