/* Figures that status and metrics both report. */
#pragma once

#include "edge/node.h"
#include "store/status.h"

/* Of requests or bytes by outcome: those that the cache supplied, and all that it was asked for. */
uint64_t control_count_hits(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT]);
uint64_t control_count_lookups(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT]);

struct control_disk {
	struct store_disk_status status;
	char memory_name[32];
};

/* `status.path` is unique: memory that is not the first disk is "memory-" and its number. */
void control_read_disk(const struct node_facts *facts, size_t index, struct control_disk *disk);

/* What cannot be read is 0. */
struct control_process {
	uint64_t resident_bytes;
	uint64_t anonymous_bytes; /* resident, and not backed by a file */
	uint64_t cpu_us;
};

void control_read_process(struct control_process *process);
