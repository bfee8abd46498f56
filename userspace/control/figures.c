#include "control/figures.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"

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
