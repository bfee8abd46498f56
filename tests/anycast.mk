# make test-anycast   edges, BIRD and gdnsd in namespaces; needs root

ANYCAST_VARIANT := $(or $(VARIANT),asan)

SUITES += test-anycast

.PHONY: test-anycast
test-anycast: $(call binary,$(ANYCAST_VARIANT)) setup-anycast
	$(call scenarios,$(ANYCAST_VARIANT),anycast) --dist loadfile
