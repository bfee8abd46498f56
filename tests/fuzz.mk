# make fuzz        each target for FUZZ_SECONDS of CPU time; FUZZ="edge store" runs only those
# make test-fuzz   the seeds, and a fixed number of inputs made from them

FUZZ_TARGETS := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZ ?= $(FUZZ_TARGETS)
FUZZ_SECONDS ?= 600

# Unlike GCC, clang 14 lacks the macro with which arenas and pools show their memory to ASan.
FLAGS_fuzz := -O1 -gline-tables-only -fno-omit-frame-pointer -fno-sanitize-recover=all \
	-fsanitize=address,undefined,fuzzer-no-link -D__SANITIZE_ADDRESS__=1
FUZZ_LINKED := $(filter-out build/fuzz/userspace/cli/%,$(call objects,fuzz))

$(eval $(call variant_rules,fuzz))
-include $(call find,build/fuzz,-name '*.d')
build/fuzz/%: private CC = $(CLANG)
build/fuzz/libfuzzed.a: $(FUZZ_LINKED)

# A target's further sources are in the folder of its name. Any of them may wrap functions.
fuzz_objects = $(patsubst %.c,build/fuzz/%.o,tests/fuzz/fuzz_$(1).c tests/fuzz/fuzz.c \
	$(wildcard tests/fuzz/$(1)/*.c))
$(foreach target,$(FUZZ_TARGETS),$(eval \
	build/fuzz/fuzz_$(target): $(call fuzz_objects,$(target)) build/fuzz/libfuzzed.a))

$(FUZZ_TARGETS:%=build/fuzz/fuzz_%):
	$(call step,LINK) $(call link,fuzz) -fsanitize=fuzzer $(subst $<,$(filter %.o,$^),$(wrapped))

SHARING_SUITES += test-fuzz

.PHONY: fuzz test-fuzz
fuzz test-fuzz: setup-fuzz
	@$(MAKE) $(FUZZ:%=$@-%)

fuzz-%: build/fuzz/fuzz_% FORCE
	@tests/fuzz/run $* $(FUZZ_SECONDS) $(FUZZ_OPTIONS)

test-fuzz-%: build/fuzz/fuzz_% FORCE
	@tests/fuzz/run $*
