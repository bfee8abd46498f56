/* The metrics of each zone. */
#include "control/access.h"
#include "zone/part/part.h"

static void write_outcomes(struct exposition *out, const void *figure)
{
	const uint64_t *counts = figure;

	for (unsigned i = 0; i < TRAFFIC_OUTCOME_COUNT; i++)
		metric_write_labelled(out, "outcome", traffic_outcome_name(i), counts[i]);
}

static void write_statuses(struct exposition *out, const void *figure)
{
	const uint64_t *counts = figure;

	for (unsigned i = 0; i < TRAFFIC_STATUS_CLASSES; i++)
		metric_write_labelled(out, "class", (char[]){ (char)('1' + i), 'x', 'x', 0 },
				      counts[i]);
}

static void write_hit_ratio(struct exposition *out, const void *figure)
{
	uint64_t lookups = traffic_count_lookups(figure);

	if (lookups)
		exposition_sample(out, "", (double)traffic_count_hits(figure) / (double)lookups);
}

static uint64_t zone_bound_us(size_t bucket)
{
	return traffic_latency_bounds_us[bucket];
}

static void write_zone_latency(struct exposition *out, const void *figure)
{
	const struct traffic_totals *totals = figure;

	exposition_histogram(out, &(struct exposition_histogram){
					  totals->latency_buckets, TRAFFIC_LATENCY_BOUNDS,
					  zone_bound_us, totals->latency_sum_us });
}

struct figures {
	struct traffic_totals zone;
};

#define FAMILY(...) METRIC_FAMILY(struct figures, __VA_ARGS__)
#define ZONE(member, name, ...) FAMILY(zone.member, "ringside_" name, __VA_ARGS__)

/* clang-format off */
static const struct metric_family families[] = {
	ZONE(requests, "requests_total", counter, write_outcomes,
	     "Finished client requests, by what the cache did.")
	ZONE(body_bytes, "response_bytes_total", counter, write_outcomes,
	     "Body bytes sent to clients, counted as each response ends.")
	ZONE(statuses, "responses_total", counter, write_statuses,
	     "Responses by class of status.")
	ZONE(incomplete, "incomplete_responses_total", counter, metric_write_count,
	     "Responses that the client left, or whose body failed.")
	ZONE(requests, "hit_ratio", gauge, write_hit_ratio,
	     "The share of requests that the cache supplied, since the start.")
	ZONE(body_bytes, "byte_hit_ratio", gauge, write_hit_ratio,
	     "The share of body bytes that the cache supplied, since the start.")
	FAMILY(zone, "ringside_response_latency_seconds", histogram, write_zone_latency,
	       "From a request's head to its response's head.")
	{ 0 },
};
/* clang-format on */

static bool write_subject(const struct control_call *call, size_t index,
			  const struct metric_family *family, struct exposition *out)
{
	const struct zone_runtime *runtime = control_visible_zone(call, index);
	struct figures figures;

	if (runtime) {
		traffic_read(runtime->traffic, &figures.zone);
		exposition_add_label(out, "zone", runtime->cache.name);
		metric_family_write(family, &figures, out);
	}
	return index + 1 < call->zone_set->count;
}

const struct metric_table zone_metrics = { families, true, write_subject };
