# make fuzz        each target for FUZZ_SECONDS; FUZZ="edge store" runs only those
# make test-fuzz   the seeds, and a fixed number of inputs made from them

FUZZ ?= $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ_SECONDS ?= 600

FLAGS_fuzz := -O1 -gline-tables-only -fno-omit-frame-pointer -fno-sanitize-recover=all \
	-fsanitize=address,undefined,fuzzer-no-link
FUZZ_LINKED := $(filter-out build/fuzz/userspace/cli/% build/fuzz/userspace/control/%,$(call objects,fuzz))

$(eval $(call variant_rules,fuzz))
-include $(call find,build/fuzz,-name '*.d')
build/fuzz/%: private CC = $(CLANG)
build/fuzz/libfuzzed.a: $(FUZZ_LINKED)

build/fuzz/fuzz_%: build/fuzz/tests/fuzz/fuzz_%.o build/fuzz/tests/fuzz/fuzz.o build/fuzz/libfuzzed.a
	$(call step,LINK) $(call link,fuzz) -fsanitize=fuzzer $(wrapped)

SUITES += test-fuzz

.PHONY: fuzz test-fuzz
fuzz test-fuzz: setup-fuzz
	@$(MAKE) $(FUZZ:%=$@-%)

fuzz-%: build/fuzz/fuzz_% FORCE
	@tests/fuzz/run $* $(FUZZ_SECONDS)

test-fuzz-%: build/fuzz/fuzz_% FORCE
	@tests/fuzz/run $*
