/* How much memory the daemon can count on. */
#pragma once

#include <stdint.h>

/*
 * The machine's memory, or the lowest limit of the process's cgroups, version 1 or 2, if that is
 * less. The arguments are /proc/self/cgroup and /sys/fs/cgroup.
 */
uint64_t machine_memory_bytes(const char *membership_file, const char *cgroup_root);
