# make test-debian13   builds without a warning and runs test-user in a Debian 13 root; needs root

SHARING_SUITES += test-debian13

.PHONY: test-debian13
test-debian13: setup-debian13
	$(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI) tests/debian13/run $(ARGS)
