/* Health probes, which find a failing origin before a client does. One thread runs them all. */
#pragma once

#include "origin/origin.h"

#define ORIGIN_PROBE_FALLS 3
#define ORIGIN_PROBE_RISES 2
#define ORIGIN_STATUS_LIMIT 600

struct origin_probe_options {
	struct slice target;
	struct slice host; /* for an origin that is sent the client's; may be empty */
	int64_t interval_ms, timeout_ms;
	bool is_good[ORIGIN_STATUS_LIMIT]; /* by status */
};

/* Starts probing the group's origins, or goes on with these options. False without memory. */
bool origin_probes_keep(struct origin_group *group, const struct origin_probe_options *options);

/* Ends the probes that have not been kept since the last sweep. */
void origin_probes_sweep(void);
