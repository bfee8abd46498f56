# make trials   the seeded property test, one seed after another for TRIAL_SECONDS

TRIAL_SECONDS ?= 600

.PHONY: trials
trials: $(call binary,$(or $(VARIANT),release)) setup-pytest
	@RINGSIDE=$(or $(RINGSIDE),$<) PYTHONPATH=tests/e2e:tests/e2e/cache $(RUN_$(VARIANT)) \
		$(PYTHON) -m trials --seconds $(TRIAL_SECONDS) $(ARGS)
