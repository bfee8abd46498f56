#include "origin/part/probes.h"

#include "origin/probe.h"

/* Of the zones whose probes all run. */
static uint64_t probed_generation;

static struct slice first_plain_host(const struct zone *zone)
{
	for (size_t i = 0; i < zone->hosts.count; i++)
		if (zone->hosts.items[i].data[0] != '*')
			return zone->hosts.items[i];
	return SLICE("");
}

static bool keep(const struct zone_runtime *runtime)
{
	const struct zone_origin_health *health = runtime->zone->origin.health;

	if (!health)
		return true;

	struct origin_probe_options options = { .target = health->target,
						.host = first_plain_host(runtime->zone),
						.interval_ms = health->interval_ms,
						.timeout_ms = health->timeout_ms };

	for (size_t i = 0; i < health->statuses.count; i++) {
		const struct status_range *range = &health->statuses.items[i];

		for (unsigned status = range->first; status <= range->last; status++)
			options.is_good[status] = true;
	}
	return origin_probes_keep(runtime->cache.origins, &options);
}

static bool keep_all(const struct zone_set *zones)
{
	bool is_complete = true;

	for (size_t i = 0; i < zones->count; i++) {
		const struct zone_runtime *runtime = zones->items[i];

		is_complete &= keep(runtime);
		for (size_t j = 0; j < runtime->zone->routes.count; j++)
			is_complete &= keep(runtime->routes[j]);
	}
	return is_complete;
}

void probes_follow_zones(struct node *node)
{
	struct zone_set *zones = node_hold_zones(node);

	if (zones->generation != probed_generation) {
		if (keep_all(zones))
			probed_generation = zones->generation;
		origin_probes_sweep();
	}
	zone_set_drop(zones);
}

void probes_stop(struct node *node)
{
	(void)node;
	origin_probes_sweep();
	probed_generation = 0;
}
