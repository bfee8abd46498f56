/* The counters of one zone. They outlive reloads for as long as a zone keeps its name. */
#pragma once

#include "cache/cache.h"

/* After the cache's outcomes: the edge answered by itself, as for a refusal or a redirect. */
#define TRAFFIC_LOCAL CACHE_OUTCOME_COUNT
#define TRAFFIC_OUTCOME_COUNT (CACHE_OUTCOME_COUNT + 1)

/* 1xx to 5xx. A request whose client left before any response counts as status 499. */
#define TRAFFIC_STATUS_CLASSES 5

#define TRAFFIC_LATENCY_BOUNDS 12
extern const uint32_t traffic_latency_bounds_us[TRAFFIC_LATENCY_BOUNDS];

struct traffic_totals {
	uint64_t requests[TRAFFIC_OUTCOME_COUNT];
	uint64_t body_bytes[TRAFFIC_OUTCOME_COUNT];
	uint64_t statuses[TRAFFIC_STATUS_CLASSES];
	uint64_t incomplete; /* the client left, or the body failed */

	/* From request head to response head. Not cumulative; the last bucket has no bound. */
	uint64_t latency_buckets[TRAFFIC_LATENCY_BOUNDS + 1];
	uint64_t latency_sum_us;
};

/* One finished request. */
struct traffic_sample {
	unsigned outcome;
	unsigned status;
	bool complete;
	uint64_t body_bytes;
	uint64_t latency_us;
};

struct traffic;

/* One reference, or NULL. */
struct traffic *traffic_create(unsigned worker_count);
struct traffic *traffic_hold(struct traffic *traffic);
void traffic_drop(struct traffic *traffic);

/* Only from that worker. */
void traffic_count(struct traffic *traffic, unsigned worker, const struct traffic_sample *sample);

/* From any thread. */
void traffic_read(const struct traffic *traffic, struct traffic_totals *totals);

const char *traffic_outcome_name(unsigned outcome);

/* Of requests or bytes by outcome: those that the cache supplied, and all that it was asked for. */
uint64_t traffic_count_hits(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT]);
uint64_t traffic_count_lookups(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT]);
