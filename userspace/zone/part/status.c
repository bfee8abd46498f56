/* The traffic and the origins of each zone, in the status. */
#include <stdlib.h>

#include "control/access.h"
#include "control/input.h"
#include "origin/stats.h"
#include "zone/part/part.h"

/* Status is polled every second, so it lists only the busiest. */
#define MAX_ZONES_LISTED 100

struct ranked_zone {
	const struct zone_runtime *runtime;
	struct traffic_totals totals;
	uint64_t requests;
};

static uint64_t count_all(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	return traffic_count_lookups(by_outcome) + by_outcome[TRAFFIC_LOCAL];
}

static json_t *describe_outcomes(const uint64_t counts[TRAFFIC_OUTCOME_COUNT])
{
	uint64_t hits = traffic_count_hits(counts), lookups = traffic_count_lookups(counts);
	json_t *outcomes = json_object();

	for (unsigned i = 0; i < TRAFFIC_OUTCOME_COUNT; i++)
		json_object_set_new(outcomes, traffic_outcome_name(i), json_integer(counts[i]));
	return json_pack("{sI sI sI so so}", "total", (json_int_t)count_all(counts), "lookups",
			 (json_int_t)lookups, "hits", (json_int_t)hits, "hit_ratio",
			 control_json_ratio(hits, lookups), "outcomes", outcomes);
}

static json_t *describe_traffic(const struct traffic_totals *totals)
{
	json_t *statuses = json_object();

	for (unsigned i = 0; i < TRAFFIC_STATUS_CLASSES; i++)
		json_object_set_new(statuses, (char[]){ (char)('1' + i), 'x', 'x', 0 },
				    json_integer(totals->statuses[i]));
	return json_pack("{so so so}", "requests", describe_outcomes(totals->requests), "bytes",
			 describe_outcomes(totals->body_bytes), "statuses", statuses);
}

static void describe_origin(const struct origin_stats *stats, void *origins)
{
	json_array_append_new(origins, json_pack("{so sb ss? si sI sI}", "url",
						 control_json_string(stats->url), "up", stats->up,
						 "last_failure", stats->last_failure, "connections",
						 (int)stats->connections, "requests",
						 (json_int_t)stats->requests, "failures",
						 (json_int_t)stats->failures));
}

static json_t *describe_zone(const struct ranked_zone *ranked)
{
	const struct slice_list *names = &ranked->runtime->zone->hosts;
	json_t *hosts = json_array(), *origins = json_array();

	for (size_t i = 0; i < names->count; i++)
		json_array_append_new(hosts, control_json_text(names->items[i]));
	zone_runtime_visit_origins(ranked->runtime, describe_origin, origins);
	return json_pack("{so so so so}", "name", control_json_text(ranked->runtime->cache.name),
			 "hosts", hosts, "traffic", describe_traffic(&ranked->totals), "origins",
			 origins);
}

static void add_totals(struct traffic_totals *sum, const struct traffic_totals *totals)
{
	for (unsigned i = 0; i < TRAFFIC_OUTCOME_COUNT; i++) {
		sum->requests[i] += totals->requests[i];
		sum->body_bytes[i] += totals->body_bytes[i];
	}
	for (unsigned i = 0; i < TRAFFIC_STATUS_CLASSES; i++)
		sum->statuses[i] += totals->statuses[i];
}

static int busiest_first(const void *left, const void *right)
{
	const struct ranked_zone *a = left, *b = right;

	if (a->requests != b->requests)
		return a->requests > b->requests ? -1 : 1;
	return a->runtime->zone->index < b->runtime->zone->index ? -1 : 1;
}

/* Those that the caller sees; of them, `only` if it is set. */
static json_t *describe_zones(const struct control_call *call, const struct zone_runtime *only)
{
	struct ranked_zone *ranking = calloc(call->zone_set->count, sizeof(*ranking));
	struct traffic_totals sum = { 0 };
	size_t count = 0;

	if (!ranking)
		return NULL;
	for (size_t i = 0; i < call->zone_set->count; i++) {
		const struct zone_runtime *runtime = call->zone_set->items[i];
		struct ranked_zone *ranked = &ranking[count];

		if ((only && runtime != only) || !control_sees_zone(call, runtime->cache.name))
			continue;
		ranked->runtime = runtime;
		traffic_read(runtime->traffic, &ranked->totals);
		ranked->requests = count_all(ranked->totals.requests);
		add_totals(&sum, &ranked->totals);
		count++;
	}
	qsort(ranking, count, sizeof(*ranking), busiest_first);

	json_t *zones = json_array();

	for (size_t i = 0; i < MIN(count, MAX_ZONES_LISTED); i++)
		json_array_append_new(zones, describe_zone(&ranking[i]));
	free(ranking);
	return json_pack("{so sI so}", "traffic", describe_traffic(&sum), "zone_count",
			 (json_int_t)count, "zones", zones);
}

bool zone_describe_for(struct control_call *call, json_t *status)
{
	const struct zone_runtime *only = NULL;
	struct slice name;

	if (json_object_get(call->input, "zone")) {
		if (!control_take_text(call, call->input, "zone", &name))
			return false;
		only = control_find_zone(call, name);
		if (!only)
			return false;
	}
	return json_object_update_new(status, describe_zones(call, only)) == 0 ||
	       control_fail_memory(call);
}
