/* GET /v1/status, and the routes that change the node's state. */
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "anycast/anycast.h"
#include "base/clock.h"
#include "control/access.h"
#include "control/figures.h"
#include "control/input.h"
#include "control/sections.h"
#include "logs/audit.h"
#include "origin/stats.h"
#include "store/part/disks.h"
#include "version.h"

/* Status is polled every second, so it lists only the busiest. */
#define MAX_ZONES_LISTED 100

struct ranked_zone {
	const struct zone_runtime *runtime;
	struct traffic_totals totals;
	uint64_t requests;
};

static const char *state_name(const struct node *node)
{
	static const char *const names[] = {
		[NODE_READY] = "ready",
		[NODE_DRAINING] = "draining",
		[NODE_STOPPING] = "stopping",
	};
	enum node_state state = node_state(node);

	return names[state == NODE_READY && anycast_is_draining(node) ? NODE_DRAINING : state];
}

static uint64_t count_all(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	return control_count_lookups(by_outcome) + by_outcome[TRAFFIC_LOCAL];
}

static json_t *describe_outcomes(const uint64_t counts[TRAFFIC_OUTCOME_COUNT])
{
	uint64_t hits = control_count_hits(counts), lookups = control_count_lookups(counts);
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

static json_t *describe_zone(const struct ranked_zone *ranked)
{
	const struct cache_zone *runtime = &ranked->runtime->cache;
	const struct slice_list *names = &ranked->runtime->zone->hosts;
	json_t *hosts = json_array(), *origins = json_array();

	for (size_t i = 0; i < names->count; i++)
		json_array_append_new(hosts, control_json_text(names->items[i]));
	for (size_t i = 0; i < origin_group_size(runtime->origins); i++) {
		struct origin_stats stats;

		origin_group_stats(runtime->origins, i, &stats);
		json_array_append_new(
			origins,
			json_pack("{so sb ss? si sI sI}", "url", control_json_string(stats.url),
				  "up", stats.up, "last_failure", stats.last_failure, "connections",
				  (int)stats.connections, "requests", (json_int_t)stats.requests,
				  "failures", (json_int_t)stats.failures));
	}
	return json_pack("{so so so so}", "name", control_json_text(runtime->name), "hosts", hosts,
			 "traffic", describe_traffic(&ranked->totals), "origins", origins);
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

static json_t *describe_strings(const char *const *strings, size_t count)
{
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, control_json_string(strings[i]));
	return list;
}

static json_t *describe_node(const struct control_call *call)
{
	const struct node_facts *facts = control_facts(call);
	char hostname[HOST_NAME_MAX + 1] = "";
	struct control_process process;

	gethostname(hostname, sizeof(hostname) - 1);
	control_read_process(&process);
	return json_pack("{so sI si sI so so sI sI sI sI so}", "hostname",
			 control_json_string(hostname), "uptime_seconds",
			 (json_int_t)MAX(clock_wall_ms() - facts->started_wall_ms, 0) / 1000,
			 "workers", (int)facts->worker_count, "generation",
			 (json_int_t)call->zone_set->generation, "listeners",
			 describe_strings(facts->listeners, facts->listener_count), "lacks",
			 describe_strings(facts->lacks, facts->lack_count), "running_requests",
			 (json_int_t)node_running_requests(call->service->node), "purge_sequence",
			 (json_int_t)purge_log_sequence(facts->purges), "memory_bytes",
			 (json_int_t)process.anonymous_bytes, "cpu_ms",
			 (json_int_t)process.cpu_us / 1000, "disks", control_describe_disks(facts));
}

static bool add_node(json_t *status, const struct control_call *call)
{
	return json_object_update_new(status, describe_node(call)) == 0 &&
	       json_object_update_new(status, control_describe_sections(call->service->node)) == 0;
}

void control_get_status(struct control_call *call)
{
	const struct zone_runtime *only = NULL;
	struct slice name;

	if (json_object_get(call->input, "zone")) {
		if (!control_take_text(call, call->input, "zone", &name))
			return;
		only = control_find_zone(call, name);
		if (!only)
			return;
	}

	json_t *status =
		json_pack("{ss ss sI so}", "version", RINGSIDE_VERSION, "state",
			  state_name(call->service->node), "time_ms", (json_int_t)clock_wall_ms(),
			  "recent", control_audit_recent(call->service->audit, call));

	if ((control_sees_node(call) && !add_node(status, call)) ||
	    json_object_update_new(status, describe_zones(call, only)) != 0) {
		json_decref(status);
		status = NULL;
	}
	control_reply(call, 200, status);
}

static void set_draining(struct control_call *call, bool draining)
{
	struct node *node = call->service->node;

	if (anycast_set_draining(node, draining))
		control_reply(call, 200,
			      json_pack("{ss sb sI}", "state", state_name(node), "anycast",
					node_facts(node)->anycast != NULL, "running_requests",
					(json_int_t)node_running_requests(node)));
	else
		control_reply_fault(call, CONTROL_CONFLICT, "the node is stopping");
}

void control_drain(struct control_call *call)
{
	set_draining(call, true);
}

void control_resume(struct control_call *call)
{
	set_draining(call, false);
}
