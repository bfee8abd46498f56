/* A round of probes: a report on the control socket, then a new connection to every listener. */
#pragma once

#include "anycast/announcer/decision.h"

struct prober;

/*
 * `keep_alive` is called at least every 100 ms while the prober waits. `config` and `socket_path`
 * must outlive it. NULL without memory.
 */
struct prober *prober_create(const struct config *config, const char *socket_path,
			     void (*keep_alive)(void *context), void *context);

/* Tells the daemon of `route`, and fills `seen`. The daemon's death ends it at once. */
void prober_observe(struct prober *prober, const struct anycast_report *route,
		    struct observation *seen);

/* Until then on the monotonic clock, or until the daemon dies. */
void prober_rest(struct prober *prober, int64_t until_ms);

/* NULL is ignored. */
void prober_destroy(struct prober *prober);
