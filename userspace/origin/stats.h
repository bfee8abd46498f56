/* What each origin of a group has done since the group was made. Any thread may ask. */
#pragma once

#include "origin/origin.h"

/* The member of origin_stats, the metric's name after "ringside_origin_", and its help text. */
#define ORIGIN_COUNTERS(X)                                                                         \
	X(requests, "requests_total", "Attempts to get a response, retries included.")             \
	X(failures, "failures_total", "Attempts that gave no usable response, or a cut body.")     \
	X(retries, "retries_total", "Attempts that followed an earlier one for the same request.") \
	X(refusals, "refusals_total", "Attempts stopped by the breaker or the connection limit.")  \
	X(connections_opened, "connections_opened_total", "Connections established.")              \
	X(connections_reused, "connections_reused_total", "Attempts on a kept connection.")        \
	X(connections_failed, "connections_failed_total", "Failures to establish a connection.")   \
	X(sent_bytes, "sent_bytes_total", "Bytes of request bodies.")                              \
	X(received_bytes, "received_bytes_total", "Bytes of response bodies.")

/* The upper bounds of the latency buckets; one more bucket takes the rest. */
#define ORIGIN_LATENCY_BOUNDS_MS 1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10000
#define ORIGIN_LATENCY_BUCKETS (ARRAY_LENGTH(((int[]){ ORIGIN_LATENCY_BOUNDS_MS })) + 1)

static inline uint64_t origin_latency_bound_us(size_t bucket)
{
	static const uint64_t bounds_ms[] = { ORIGIN_LATENCY_BOUNDS_MS };

	return bounds_ms[bucket] * 1000;
}

struct origin_stats {
	const char *url; /* as configured; it lasts as long as the group */
	bool up; /* false while its breaker is open, or its health probes fail */
	const char *last_failure; /* a static token, or NULL if it has never failed */
	unsigned connections; /* in use, idle or being established */
	unsigned queued; /* fetches that wait for one */
#define X(member, name, help) uint64_t member;
	ORIGIN_COUNTERS(X)
#undef X

	/* From the start of an attempt to its response head. The buckets are not cumulative. */
	uint64_t latency_buckets[ORIGIN_LATENCY_BUCKETS];
	uint64_t latency_sum_us;
};

/* After its URLs, a group that follows redirects has one entry for all that they lead to. */
size_t origin_group_size(const struct origin_group *group);
const char *origin_group_url(const struct origin_group *group, size_t index);
void origin_group_stats(const struct origin_group *group, size_t index, struct origin_stats *stats);
