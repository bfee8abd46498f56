/* Whether a node attracts traffic. Observations and time go in; nothing here touches the world. */
#pragma once

#include "anycast/part.h"
#include "anycast/settings.h"

enum finding {
	FINDING_HEALTHY,
	FINDING_PROBE_FAILED, /* a listener did not answer, though every worker runs */
	FINDING_STALLED, /* the daemon or a worker is late */
	FINDING_BROKEN, /* beyond doubt, so it needs no second look */
};

/* One round of probes. Origins and etcd have no member here: all nodes share their faults. */
struct observation {
	enum finding finding;
	char problem[ANYCAST_REASON_BYTES]; /* in plain words, unless it is healthy */
	bool draining, overloaded, may_shed, bad_certificate, stands_back;
};

struct decision {
	struct anycast_report route;
	const struct config_anycast *settings;
	int64_t changed_ms; /* when the route took its state */
	unsigned passes, failures; /* in a row */
	int64_t hold_down_ms, held_until_ms;
	int64_t on_air_since_ms;
	int64_t load_agreed_ms; /* when the load last agreed with `route.wants_to_shed` */
};

/* The route starts withdrawn. */
void decision_init(struct decision *decision, const struct config_anycast *settings,
		   int64_t now_ms);

void decision_observe(struct decision *decision, const struct observation *seen, int64_t now_ms);
