# make soak        mixed traffic and faults, SOAK_SECONDS under ASan and then as long under TSan
# make test-soak   the same for a few seconds, and each allocation of some exchanges failed in turn
# make test-tls    testssl.sh against the TLS listener

SOAK_SECONDS ?= 600
SOAK_VARIANTS := $(filter asan tsan,$(or $(VARIANT),$(VARIANTS)))
SOAK_BINARIES := $(SOAK_VARIANTS:%=build/%/tests/soak/ringside)
SUITES += test-soak

define soak_rules
build/$(1)/tests/soak/ringside: build/$(1)/tests/soak/failing_allocator.o $(call objects,$(1))
	$$(call step,LINK) $$(call link,$(1)) -fno-lto $$(wrapped)
endef
$(foreach variant,asan tsan,$(eval $(call soak_rules,$(variant))))

soak_program = RINGSIDE=build/$(1)/tests/soak/ringside PYTHONPATH=tests/e2e $(RUN_$(1)) \
	$(PYTHON) tests/soak/$(2).py

define soak_command
$(call soak_program,$(1),run) --seconds $(SOAK_SECONDS) $(ARGS)

endef

.PHONY: soak test-soak test-tls
test-soak: SOAK_SECONDS := 6
soak test-soak: $(SOAK_BINARIES) setup-pytest
	$(call soak_program,$(firstword $(SOAK_VARIANTS)),sweep)
	$(foreach variant,$(SOAK_VARIANTS),$(call soak_command,$(variant)))

test-tls: $(call binary,$(or $(VARIANT),release)) setup-testssl
	RINGSIDE=$< PYTHONPATH=tests/e2e unshare --net --map-root-user $(PYTHON) tests/soak/scan_tls.py
