/* Figures of the process, which status and metrics both report. */
#pragma once

#include <stdint.h>

/* What cannot be read is 0. */
struct control_process {
	uint64_t resident_bytes;
	uint64_t anonymous_bytes; /* resident, and not backed by a file */
	uint64_t cpu_us;
};

void control_read_process(struct control_process *process);
