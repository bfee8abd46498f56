# make test-anycast   edges, BIRD and gdnsd in namespaces; needs root

ANYCAST_VARIANT := $(or $(VARIANT),asan)

SUITES += test-anycast

.PHONY: test-anycast
# Two sites keep two cores busy.
test-anycast: E2E_JOBS := 2
test-anycast: $(call binary,$(ANYCAST_VARIANT)) setup-anycast
	$(call scenarios,$(ANYCAST_VARIANT),anycast) --dist loadfile
