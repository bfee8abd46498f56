# Each bpf/NAME.c becomes a skeleton, `struct NAME_bpf`, for #include "NAME.skel.h".

CLANG ?= clang
BPFTOOL ?= $(shell PATH="$$PATH:/usr/sbin:/sbin" command -v bpftool || echo bpftool)

BPF_PROGRAMS := $(basename $(notdir $(wildcard bpf/*.c)))
BPF_HEADERS := $(wildcard bpf/*.h include/*.h)
# The kernel's headers for this machine's architecture are not on the BPF target's path.
BPF_FLAGS = -target bpf -mcpu=v3 -std=gnu17 -ffreestanding -fno-strict-aliasing -O2 -g -fdebug-prefix-map=$(CURDIR)=. \
	-Iinclude -idirafter /usr/include/$(shell $(CC) -print-multiarch) $(WARNINGS)

GENERATED += $(BPF_PROGRAMS:%=build/generated/%.skel.h)
LIBRARIES += -lxdp -lbpf

build/bpf/%.debug.o: bpf/%.c $(BPF_HEADERS) bpf/rules.mk
	$(call step,BPF) $(CLANG) $(BPF_FLAGS) $(WERROR) -c -o $@ $<

# Linking drops DWARF and keeps BTF.
build/bpf/%.o: build/bpf/%.debug.o
	$(call step,STRIP) $(BPFTOOL) gen object $@ $<

# The log keeps quiet a warning about libxdp's section, which libbpf does not know.
build/generated/%.skel.h: build/bpf/%.o
	$(call step,SKEL) { echo '/* NOLINTBEGIN */' && \
		$(BPFTOOL) gen skeleton $< name $*_bpf 2>$@.log && echo '/* NOLINTEND */'; } >$@ \
		|| { cat $@.log; false; }

build/lint/bpf/%.tidy: bpf/%.c $(BPF_HEADERS) .clang-tidy | setup-lint
	$(call step,TIDY) clang-tidy --quiet --header-filter='^(bpf|include)/' $< -- $(BPF_FLAGS) \
		-fno-caret-diagnostics && touch $@
