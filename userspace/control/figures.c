#include "control/figures.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "edge/config/config.h"

uint64_t control_count_hits(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	return by_outcome[CACHE_HIT] + by_outcome[CACHE_STALE] + by_outcome[CACHE_REVALIDATED];
}

uint64_t control_count_lookups(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	uint64_t sum = 0;

	for (size_t i = 0; i < CACHE_OUTCOME_COUNT; i++)
		sum += by_outcome[i];
	return sum;
}

void control_read_disk(const struct node_facts *facts, size_t index, struct control_disk *disk)
{
	store_disk_status(facts->store, index, &disk->status);
	if (index && !facts->config->stores.items[index].path) {
		snprintf(disk->memory_name, sizeof(disk->memory_name), "memory-%zu", index);
		disk->status.path = disk->memory_name;
	}
}

void control_read_process(struct control_process *process)
{
	FILE *file = fopen("/proc/self/statm", "re");
	uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);
	char line[160];

	*process = (struct control_process){ .cpu_us = clock_read_us(CLOCK_PROCESS_CPUTIME_ID) };
	if (!file)
		return;
	if (fgets(line, sizeof(line), file)) {
		char *rest = strchrnul(line, ' ');
		uint64_t resident = strtoull(rest, &rest, 10);
		uint64_t shared = strtoull(rest, NULL, 10);

		process->resident_bytes = resident * page_bytes;
		process->anonymous_bytes = (resident - shared) * page_bytes;
	}
	fclose(file);
}
