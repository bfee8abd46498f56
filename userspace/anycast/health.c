#include "anycast/health.h"

#include "anycast/settings.h"
#include "base/clock.h"
#include "cluster/traits.h"
#include "edge/worker.h"
#include "http/reply.h"
#include "store/status.h"

#define DEFAULT_HANG_MS 1000

static const struct health_fault starting = { "the daemon is starting", true };
static const struct health_fault hung = { "a worker is hung", false };
static const struct health_fault no_disk = { "no disk is usable", true };
static const struct health_fault no_zones = { "the node has no zones", true };
static const struct health_fault catching_up = { "the node is catching up on purges", true };

/* A connection reaches one worker only, so whichever answers must speak for all. */
static bool has_hung_worker(const struct node *node)
{
	const struct config_anycast *anycast = node->config->anycast;
	int64_t limit_ms =
		clock_monotonic_ms() - (anycast ? anycast->probe.timeout_ms : DEFAULT_HANG_MS);

	for (unsigned i = 0; i < node->started_workers; i++) {
		int64_t ordered_ms = atomic_load(&node->workers[i]->ordered_ms);

		if (ordered_ms && ordered_ms <= limit_ms)
			return true;
	}
	return false;
}

const struct health_fault *health_find_fault(const struct node *node)
{
	if (!atomic_load(&node->has_started))
		return &starting;
	if (has_hung_worker(node))
		return &hung;
	if (!store_usable_disk_count(node->facts.store))
		return &no_disk;
	if (cluster_fitness(node->facts.cluster) == CLUSTER_WITHOUT_ZONES)
		return &no_zones;
	return purge_log_standing(node->facts.purges) == PURGE_CATCHING_UP ? &catching_up : NULL;
}

static void answer_live(const struct node *node, struct http_exchange *exchange)
{
	if (health_find_fault(node) == &hung)
		http_exchange_reply(exchange, 503, "not-live", slice_from_string(hung.text));
	else
		http_exchange_reply(exchange, 200, "live", SLICE("live"));
}

static void answer_ready(const struct node *node, struct http_exchange *exchange)
{
	const struct health_fault *fault = health_find_fault(node);

	if (fault || node_is_draining(node))
		http_exchange_reply(
			exchange, 503, "not-ready",
			slice_from_string(fault ? fault->text : "the node is draining"));
	else if (cluster_fitness(node->facts.cluster) == CLUSTER_STANDS_BACK)
		http_exchange_reply(exchange, 503, "not-ready", SLICE(HEALTH_STANDS_BACK));
	else
		http_exchange_reply(exchange, 200, "ready", SLICE("ready"));
}

bool health_answer(const struct node *node, struct http_exchange *exchange)
{
	struct slice host = exchange->request.host, target = exchange->request.target;

	if (!slice_starts_with(host, SLICE(HEALTH_HOST)) ||
	    !slice_equal(slice_cut(&host, ':'), SLICE(HEALTH_HOST)))
		return false;

	struct slice path = slice_cut(&target, '?');

	if (slice_equal(path, SLICE("/live")))
		answer_live(node, exchange);
	else if (slice_equal(path, SLICE("/ready")))
		answer_ready(node, exchange);
	else
		http_exchange_reply(exchange, 404, "health", SLICE("ask for /live or /ready"));
	return true;
}
