/*
 * Loading BPF objects, and keeping their maps and programs pinned in one directory of bpffs.
 * Loading and pinning need root. The descriptors that they leave go on working without it.
 */
#pragma once

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include "base/error.h"

#define KERNEL_DEFAULT_PIN_DIRECTORY "/sys/fs/bpf/ringside"
#define KERNEL_INTERFACE_PIN_PREFIX "xdp_on_" /* and the interface's index */
#define KERNEL_DRAFT_PIN_SUFFIX "_new" /* until it has replaced the former one */

/* Whether this process may load networking programs; if not, `reason` says what it lacks. */
bool kernel_is_permitted(struct error *reason);

bool kernel_is_on_bpffs(const char *path);

/* Makes the directory if it is missing, after mounting /sys/fs/bpf if it lies there and need be. */
bool kernel_make_directory(const char *directory, struct error *error);

/*
 * Loads an object that a skeleton has opened. A map declared with LIBBPF_PIN_BY_NAME is taken from
 * the directory if it is there, and otherwise made and pinned there. So such a map's name ends in
 * the version of its layout, as "blocked_v1", and a new layout or size takes a new name.
 */
bool kernel_load(struct bpf_object *object, const char *directory, struct error *error);

/* The kernel's own words for the last request of this thread that it refused; forgotten then. */
bool kernel_take_refusal(struct error *refusal);

/* Pins a program or a link, replacing in one step whatever had that name. */
bool kernel_pin(int fd, const char *directory, const char *name, struct error *error);

/*
 * Sums over CPUs the first value of a per-CPU array, which is a struct of `count` 64-bit counters.
 * From any thread. False if memory is short.
 */
bool kernel_read_counters(int map_fd, uint64_t *totals, size_t count);
