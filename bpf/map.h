/* Declaring maps. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define DECLARE_MAP(pin, name, map_type, key_type, value_type, size, flags) \
	struct {                                                            \
		__uint(type, BPF_MAP_TYPE_##map_type);                      \
		__type(key, key_type);                                      \
		__type(value, value_type);                                  \
		__uint(max_entries, size);                                  \
		__uint(map_flags, flags);                                   \
		__uint(pinning, pin);                                       \
	} name SEC(".maps")

/* New with each load. */
#define MAP(...) DECLARE_MAP(LIBBPF_PIN_NONE, __VA_ARGS__)

/* Taken over from a former program, if that left it in the pin directory. */
#define PINNED_MAP(...) DECLARE_MAP(LIBBPF_PIN_BY_NAME, __VA_ARGS__)
