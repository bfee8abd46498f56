# make            build/ringside, optimised and hardened
# make run        serve a demo origin on loopback; ORIGIN=URL fronts a real one
# make install    PREFIX=/usr/local DESTDIR=
# make deb        a Debian package; make image, update and run-image: see docs/appliance.md
# make test       unit tests, scenarios and conformance of the release build; needs no root
# make test-all   that, and every other suite; docs/testing.md lists them
# make lint       FILES="..." checks only those
# make bench      ARGS="NAME..." runs only those
#
# Sources, tests and benchmarks are found by wildcard. Each variant builds under build/VARIANT/.

PREFIX ?= /usr/local
PYTHON ?= /usr/bin/python3
# CI sets this to -Werror. A compiler that is newer than the source must not stop a user's build.
WERROR ?=
VARIANTS := release asan tsan
SETUP := tests/setup.sh

MAKEFLAGS += --no-builtin-rules --no-print-directory
ifeq ($(MAKELEVEL),0)
MAKEFLAGS += -j$(shell nproc)
endif
.DELETE_ON_ERROR:
.SECONDARY:

find = $(sort $(shell find $(1) -type f $(2) 2>/dev/null))
# $(call step,VERB) starts a recipe line that prints a short note; V=1 prints the command instead.
step = $(if $(V),,@printf '  %-6s %s\n' $(1) $@;) mkdir -p $(@D);

.PHONY: all clean
all: $(if $(VARIANT),build/$(VARIANT)/ringside,build/ringside build/man/ringside.yaml.5)

clean:
	rm -rf $(filter-out build/deps,$(wildcard build/*))

# ---- Set-up ----

# Including the stamp makes make start over after set-up, and so see what that installed.
ifneq ($(MAKECMDGOALS),clean)
include build/deps/build.stamp
endif

build/deps/build.stamp: $(SETUP)
	@$(SETUP) build && touch $@

setup-%: FORCE
	@$(SETUP) $*

.PHONY: FORCE

# ---- Build ----

SOURCES := $(call find,userspace,-name '*.c')
UNIT_TESTS := $(basename $(call find,tests/unit,-name 'test_*.c'))
UNIT_SUPPORT := $(call find,tests/unit,-name '*.c' ! -name 'test_*')
BENCH_PROGRAMS := $(basename $(wildcard tests/bench/*.c))
EMBEDDED := $(call find,userspace,\( -name '*.html' -o -name '*.css' -o -name '*.js' \))
GENERATED := build/generated/version.h $(EMBEDDED:userspace/%=build/generated/%.inc)

PREPROCESS := -std=gnu17 -D_GNU_SOURCE -Iuserspace -Iinclude -Ibuild/generated
WARNINGS := -Wall -Wextra -Wformat-security -Wstrict-prototypes -Wvla
LIBRARIES := -luring -lssl -lcrypto -lxxhash -lcares -lnghttp2 -lz -lyaml -ljansson -lcurl \
	-lsystemd -lmaxminddb -lbrotlienc -lzstd -lexpat -lm

include $(wildcard bpf/*.mk)

ifeq ($(wildcard /usr/include/llhttp.h),)
LLHTTP := build/deps/llhttp/usr/share
LLHTTP_OBJECTS := $(addprefix llhttp/,api.o http.o llhttp.o)
PREPROCESS += -isystem $(LLHTTP)/include/llhttp -DLLHTTP_STRICT_MODE=1
else
LIBRARIES += -lllhttp
endif

HARDEN := -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=3 -fstack-protector-strong -fstack-clash-protection \
	$(if $(filter x86_64,$(shell uname -m)),-fcf-protection)
# Fat objects link both ways: with link-time optimisation for build/ringside, quickly for the rest.
FLAGS_release := -O2 -fno-plt -flto=auto -ffat-lto-objects $(HARDEN)
FLAGS_asan := -O1 -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all
FLAGS_tsan := -O1 -fsanitize=thread

flags = -g -pthread -fPIE $(FLAGS_$(1)) $(CFLAGS)
compile = $(CC) $(PREPROCESS) $(CPPFLAGS) $(call flags,$(1)) -MMD -MP -c -o $@
link = $(CC) $(call flags,$(1)) -pie -Wl,-z,relro,-z,now,-z,noexecstack,--as-needed $(LDFLAGS) \
	$(WERROR) -o $@ $^ $(LIBRARIES)
objects = $(addprefix build/$(1)/,$(SOURCES:.c=.o) $(LLHTTP_OBJECTS))
# A test program that defines __wrap_NAME gets the calls to NAME, and reaches it as __real_NAME.
wrapped = $$(nm $< | sed -n 's/.* T __wrap_/-Wl,--wrap=/p')

build/ringside: $(call objects,release)
	$(call step,LINK) $(call link,release)

define variant_rules
build/$(1)/ringside: $(call objects,$(1))
	$$(call step,LINK) $$(call link,$(1)) -fno-lto

build/$(1)/libringside.a: $(filter-out %/cli/main.o,$(call objects,$(1)))
build/$(1)/libsupport.a: $(UNIT_SUPPORT:%.c=build/$(1)/%.o)

$(addprefix build/$(1)/,$(UNIT_TESTS) $(BENCH_PROGRAMS)): %: %.o build/$(1)/libsupport.a \
		build/$(1)/libringside.a
	$$(call step,LINK) $$(call link,$(1)) -fno-lto -lcmocka $$(wrapped)

build/$(1)/userspace/%.o: userspace/%.c Makefile | $(GENERATED)
	$$(call step,CC) $$(call compile,$(1)) $(WARNINGS) $(WERROR) $$<

build/$(1)/tests/%.o: tests/%.c Makefile | $(GENERATED) setup-unit
	$$(call step,CC) $$(call compile,$(1)) $(WARNINGS) $(WERROR) -fno-lto -Itests/unit $$<

build/$(1)/llhttp/%.o: $(LLHTTP)/llhttp/%.c Makefile
	$$(call step,CC) $$(call compile,$(1)) $$<
endef
$(foreach variant,$(VARIANTS),$(eval $(call variant_rules,$(variant))))

build/%.a:
	$(call step,AR) rm -f $@ && $(AR) qcsT $@ $^

# The bytes of userspace/module/file.html, for an array initialiser: #include "module/file.html.inc"
build/generated/%.inc: userspace/%
	$(call step,EMBED) od -An -v -tx1 $< | sed 's/ \(..\)/0x\1,/g' >$@

# The nearest v* tag, else the commit. `git archive` writes the same into .version.
VERSION ?= $(shell { test -e .git && git log -1 --format='%(describe:tags,match=v*) 0.0+g%h' \
	|| grep -v Format .version || echo 0.0+unknown; } 2>/dev/null | awk '{ print $$1 }' | sed 's/^v//')

build/generated/version.h: FORCE
	@mkdir -p $(@D); line='#define RINGSIDE_VERSION "$(VERSION)"'; \
	test "$$line" = "$$(cat $@ 2>/dev/null)" || echo "$$line" >$@

-include $(call find,$(addprefix build/,$(VARIANTS) lint),-name '*.d')

# ---- Run and install ----

.PHONY: run install
run: build/ringside setup-run
	@exec $(PYTHON) tests/demo.py $(if $(ORIGIN),--origin '$(ORIGIN)') $(if $(LISTEN),--listen '$(LISTEN)')

build/man/ringside.yaml.5: docs/man/ringside.yaml.awk docs/configuration.md $(wildcard docs/*.md)
	$(call step,MAN) awk -f $^ >$@

SHARE = $(DESTDIR)$(PREFIX)/share
install: build/ringside build/man/ringside.yaml.5
	install -D -m 755 build/ringside '$(DESTDIR)$(PREFIX)/bin/ringside'
	for page in docs/man/*.[1-8] build/man/*.[1-8]; do \
		install -D -m 644 -t '$(SHARE)'/man/man$${page##*.} $$page || exit; done
	install -D -m 644 image/completion/ringside.bash '$(SHARE)/bash-completion/completions/ringside'
	install -D -m 644 -t '$(SHARE)/ringside' image/ringside.yaml image/prometheus/alerts.yml
	cp -R --no-preserve=mode,ownership image/anycast '$(SHARE)/ringside'
	install -D -m 644 -t '$(SHARE)/doc/ringside' README.md LICENSE docs/*.md docs/*.svg
	install -D -m 644 -t '$(SHARE)/doc/ringside/recipes' docs/recipes/*.md
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/lib/systemd/system' image/systemd/*.service
	install -D -m 644 image/systemd/sysusers.conf '$(DESTDIR)$(PREFIX)/lib/sysusers.d/ringside.conf'
	install -D -m 644 image/systemd/modules.conf '$(DESTDIR)$(PREFIX)/lib/modules-load.d/ringside.conf'

# ---- Tests ----

# The sanitizers' fixed memory layout collides with the wide address randomisation of new kernels.
RUN_asan := setarch -R
RUN_tsan := setarch -R
PYTEST := $(PYTHON) -m pytest
E2E_JOBS ?= 3
E2E_SELECT_asan := -m "not release_only"
E2E_SELECT_tsan := -m tsan
binary = $(if $(filter release,$(1)),build/ringside,build/$(1)/ringside)
TESTED := $(or $(VARIANT),$(VARIANTS))
CHOSEN := $(or $(VARIANT),release)

# $(call scenarios,VARIANT,SUITE...) is the command for those suites of tests/e2e/conftest.py.
# Only user and root run in every variant, so only they are thinned out under the sanitizers.
scenarios = RINGSIDE=$(call binary,$(1)) $(RUN_$(1)) $(PYTEST) tests/e2e $(2:%=--suite %) \
	-n $(E2E_JOBS) $(if $(filter user root,$(2)),$(E2E_SELECT_$(1))) $(ARGS)

timed-%: FORCE
	@start=$$(date +%s) && $(MAKE) $* && echo "$* passed in $$(($$(date +%s) - start)) s"

# $(call in_turn,TARGET...) gives each target the machine to itself.
define in_turn
$(foreach target,$(1),+@$(MAKE) timed-$(target)
)
endef

# `make test-all` runs these after `make test`. The files included below add theirs. A suite that
# leaves a core idle, while it emulates or downloads, runs beside others of its kind.
SUITES := test-root test-asan test-tsan
SHARING_SUITES := test-vm

.PHONY: test test-all test-unit test-e2e test-user conformance bench $(SUITES) $(SHARING_SUITES)
test:
	@$(SETUP) unit e2e conformance
	@$(MAKE) test-unit $(call binary,$(CHOSEN)) VARIANT=$(CHOSEN)
	$(call in_turn,test-user conformance)

test-all: test
	$(call in_turn,$(SUITES))
	+@$(MAKE) --output-sync=recurse $(sort $(SHARING_SUITES:%=timed-%))

test-asan test-tsan: test-%:
	@$(MAKE) test-unit $(call binary,$*) VARIANT=$*
	@$(MAKE) test-e2e VARIANT=$*

test-unit: $(foreach variant,$(TESTED),$(UNIT_TESTS:%=build/$(variant)/%.run))

build/%.run: build/% FORCE
	@timeout -v 300 $(RUN_$(firstword $(subst /, ,$*))) $< >$<.log 2>&1 \
		|| { cat $<.log; echo "FAILED: $<"; exit 1; }
	@echo "$$(grep -F '[  PASSED  ]' $<.log | tail -1) $<"
	@grep -qF '[  SKIPPED ]' $<.log || exit 0; \
		echo "[  SKIPPED ] tests of $<: $$(grep -Eom1 '\<needs? .*' $<.log)"; \
		test "$$CI" != true || { echo "FAILED: $<, since CI does not skip"; exit 1; }

define e2e_command
$(call scenarios,$(1),user root)

endef

test-e2e: $(foreach variant,$(TESTED),$(call binary,$(variant))) setup-e2e
	$(foreach variant,$(TESTED),$(call e2e_command,$(variant)))

test-user test-root: test-%: $(call binary,$(CHOSEN)) setup-e2e
	$(call scenarios,$(CHOSEN),$*)

conformance: build/ringside setup-conformance
	RINGSIDE=build/ringside PYTHON=$(PYTHON) tests/e2e/conformance/run $(ARGS)

test-vm: build/ringside setup-vm
	tests/e2e/guest/run $(ARGS)

bench: build/ringside $(BENCH_PROGRAMS:%=build/release/%) setup-bench
	@RINGSIDE=build/ringside $(PYTHON) tests/bench/run.py $(ARGS)

include $(sort $(wildcard tests/*.mk image/*.mk))

# ---- Lint ----

FILES ?= $(call find,userspace bpf include tests image .ci,! -name '*.pyc')
LINT_C = $(filter %.c %.h,$(FILES))
LINT_PYTHON = $(sort $(filter %.py,$(FILES)) \
	$(shell grep -sl '^#!.*python3$$' /dev/null $(filter-out %.py $(LINT_C),$(FILES))))
LINT_SHELL = $(shell grep -slE '^#!.*[/ ](ba)?sh$$' /dev/null $(filter-out $(LINT_C),$(FILES)))

.PHONY: lint lint-text
lint: lint-text $(patsubst %.c,build/lint/%.tidy,$(filter %.c,$(FILES)))

lint-text: setup-lint
	$(if $(LINT_C),@clang-format --dry-run --Werror $(LINT_C))
	$(if $(LINT_PYTHON),@$(PYTHON) -m flake8 $(LINT_PYTHON))
	$(if $(LINT_SHELL),@shellcheck $(LINT_SHELL))

build/lint/%.tidy: %.c .clang-tidy tests/.clang-tidy | $(GENERATED) setup-lint
	$(call step,TIDY) $(CC) $(PREPROCESS) -Itests/unit -MM -MP -MT $@ -MF $(@:.tidy=.d) $<
	@clang-tidy --quiet $< -- $(PREPROCESS) -Itests/unit $(WARNINGS) -fno-caret-diagnostics && touch $@
