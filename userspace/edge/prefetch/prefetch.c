/*
 * Like a disk's reading ahead, it begins at a miss and goes on for as long as the viewer takes what
 * was fetched ahead. A stream that is cached already costs nothing.
 *
 * A prefetch is a GET with "If-None-Match: *". The owner's cache answers 304 once it has the head,
 * and finishes the fill as it would for a client that has left, so no body crosses the cluster.
 */
#include <stdlib.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/state.h"
#include "edge/node_private.h"
#include "edge/prefetch/errand.h"
#include "zone/access/tokens.h"

#define TRACKS_PART 8 /* of the memory for fills */

#define REMEMBER_S 120
#define REMEMBER_FAILURE_S 2

/* A player asks for its first segment at once, when its manifest may still be being read. */
#define WAIT_STEP_MS 10
#define MAX_WAITS 100

#define PREFETCHES_HELP "Segments that were to be prefetched, by what came of it."

METRIC_COUNTER(fetched, "ringside_prefetches_total", "result=\"fetched\"", PREFETCHES_HELP);
METRIC_COUNTER(cached, "ringside_prefetches_total", "result=\"cached\"", PREFETCHES_HELP);
METRIC_COUNTER(failed, "ringside_prefetches_total", "result=\"failed\"", PREFETCHES_HELP);
METRIC_COUNTER(refused, "ringside_prefetches_total", "result=\"refused\"", PREFETCHES_HELP);
METRIC_COUNTER(over_budget, "ringside_prefetches_total", "result=\"over-budget\"", PREFETCHES_HELP);

/* A slot of `recent` has part of a segment's name, one of these, and the second when it lapses. */
enum mark {
	MARK_NONE,
	MARK_DONE, /* nobody need ask for it */
	MARK_AHEAD, /* the same, and a request for it leads on to the next */
};

#define MARK_SHIFT 32
#define MARK_MASK 3ULL
#define TAG_MASK (~0ULL << (MARK_SHIFT + 2))

struct fetch {
	struct errand errand;
	uint64_t name;
	struct metric *result;
};

struct wait {
	struct errand errand;
	struct zone_runtime *runtime;
	unsigned count;
};

struct prefetcher *prefetcher_create(struct cache *cache)
{
	struct prefetcher *prefetcher = calloc(1, sizeof(*prefetcher));

	if (!prefetcher)
		return NULL;
	prefetcher->fill_budget = &cache->fill_budget;
	prefetcher->tracks =
		tracks_create(&cache->fill_budget, cache->fill_budget.limit_bytes / TRACKS_PART);
	if (prefetcher->tracks)
		return prefetcher;
	free(prefetcher);
	return NULL;
}

void prefetcher_destroy(struct prefetcher *prefetcher)
{
	if (prefetcher)
		tracks_destroy(prefetcher->tracks);
	free(prefetcher);
}

static enum mark get_mark(struct prefetcher *prefetcher, uint64_t name)
{
	uint64_t slot = atomic_load_explicit(&prefetcher->recent[name % PREFETCH_RECENT_SLOTS],
					     memory_order_relaxed);

	if ((slot ^ name) & TAG_MASK || (uint32_t)slot < loop_now_ms() / 1000)
		return MARK_NONE;
	return slot >> MARK_SHIFT & MARK_MASK;
}

static void set_mark(struct prefetcher *prefetcher, uint64_t name, enum mark mark, int64_t for_s)
{
	atomic_store_explicit(&prefetcher->recent[name % PREFETCH_RECENT_SLOTS],
			      (name & TAG_MASK) | (uint64_t)mark << MARK_SHIFT |
				      (uint32_t)(loop_now_ms() / 1000 + for_s),
			      memory_order_relaxed);
}

/* The same for all viewers who share the object, whatever their tokens. */
static uint64_t name_of(const struct prefetch_viewer *viewer, struct slice target,
			struct arena *arena)
{
	const struct zone *zone = viewer->runtime->zone;

	if (zone_clean_target(zone, &target, arena))
		target = zone_key_target(zone, target, arena);
	return XXH3_64bits_withSeed(target.data, target.length,
				    tracks_hash_host(zone->name, viewer->request->host) +
					    viewer->secure);
}

/* A zone may spend a whole period's prefetches at once. */
static bool spend_budget(struct errand *errand)
{
	struct window_budget *memory = errand->request.node->prefetcher->fill_budget;
	const struct rate *rate = &errand->request.runtime->zone->prefetch.rate;
	int64_t now_us = clock_monotonic_us(), period_us = rate->period_ms * 1000;
	int64_t paid_us = atomic_load(&errand->whole->prefetches_paid_us), next_us;

	if (window_budget_room(memory) < memory->limit_bytes / 2)
		return false;
	do {
		next_us = MAX(paid_us, now_us) + period_us / rate->count;
		if (next_us > now_us + period_us)
			return false;
	} while (!atomic_compare_exchange_weak(&errand->whole->prefetches_paid_us, &paid_us,
					       next_us));
	return true;
}

static void end_fetch(struct task *task)
{
	struct fetch *fetch = CONTAINER_OF(task, struct fetch, errand.task);
	struct metric *result = fetch->result;

	if (result != &fetched)
		set_mark(fetch->errand.request.node->prefetcher, fetch->name, MARK_DONE,
			 result == &cached ? REMEMBER_S : REMEMBER_FAILURE_S);
	errand_destroy(&fetch->errand);
	metric_add(result, 1);
}

static void responded(struct cache_request *request, struct http_response *response,
		      struct body *body __attribute__((unused)))
{
	struct fetch *fetch = CONTAINER_OF(request, struct fetch, errand.request.cache);

	if (response->status == 304 && request->outcome == CACHE_HIT)
		fetch->result = &cached;
	else if (response->status == 304 && request->outcome != CACHE_PASS)
		fetch->result = &fetched;
	task_schedule(&fetch->errand.task);
}

/* False if those that come after it should not be tried either. */
static bool prefetch(const struct prefetch_viewer *viewer, struct slice target, uint64_t name)
{
	struct fetch *fetch = errand_create(sizeof(*fetch), viewer, target, end_fetch);
	bool is_refused = fetch && !errand_admit(&fetch->errand);

	if (!fetch || is_refused || !spend_budget(&fetch->errand)) {
		metric_add(is_refused ? &refused : &over_budget, 1);
		if (fetch)
			errand_destroy(&fetch->errand);
		return false;
	}

	struct internal_request *request = &fetch->errand.request;

	set_mark(viewer->node->prefetcher, name, MARK_AHEAD, REMEMBER_S);
	fetch->name = name;
	fetch->result = &failed;
	http_fields_add(&request->request.fields, HTTP_IF_NONE_MATCH, SLICE("*"));
	request->cache.respond = responded;
	internal_request_start(request);
	return true;
}

/* False if fewer segments are known to follow the viewer's than are wanted. */
static bool follow(const struct prefetch_viewer *viewer, struct arena *arena)
{
	struct prefetcher *prefetcher = viewer->node->prefetcher;
	struct slice own = viewer->request->target, token = tokens_path_prefix(own);
	struct tracks_query query = {
		.zone = viewer->runtime->cache.name,
		.host = viewer->request->host,
		.target = slice_skip(own, token.length),
		.wanted = viewer->runtime->zone->prefetch.segments,
		.wall_ms = clock_wall_ms(),
		.arena = arena,
	};

	tracks_find_next(prefetcher->tracks, &query);
	for (size_t i = 0; i < query.count; i++) {
		struct slice target = ARENA_JOIN(arena, token, query.next[i]);
		uint64_t name = name_of(viewer, target, arena);

		if (arena->overflowed ||
		    (!get_mark(prefetcher, name) && !prefetch(viewer, target, name)))
			return true;
	}
	if (query.count < query.wanted)
		return false;
	set_mark(prefetcher, name_of(viewer, own, arena), MARK_DONE, REMEMBER_S);
	return true;
}

static void stop_waiting(struct errand *errand)
{
	cache_zone_drop(&CONTAINER_OF(errand, struct wait, errand)->runtime->cache);
	errand_destroy(errand);
}

static void follow_again(struct task *task)
{
	struct wait *wait = CONTAINER_OF(task, struct wait, errand.task);
	struct internal_request *request = &wait->errand.request;
	struct prefetch_viewer viewer = { request->node, wait->runtime, &request->request,
					  &wait->errand.client, request->cache.secure };
	bool may_learn = tracks_are_changing(request->node->prefetcher->tracks);
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	if (!follow(&viewer, &arena) && may_learn && ++wait->count < MAX_WAITS)
		timer_start(&wait->errand.timer, WAIT_STEP_MS);
	else
		stop_waiting(&wait->errand);
	arena_release(&arena);
}

static void start_waiting(const struct prefetch_viewer *viewer)
{
	struct wait *wait =
		errand_create(sizeof(*wait), viewer, viewer->request->target, follow_again);

	if (!wait)
		return;
	wait->runtime = viewer->runtime;
	refcount_hold(&wait->runtime->cache.references);
	wait->errand.abandon = stop_waiting;
	timer_start(&wait->errand.timer, WAIT_STEP_MS);
}

static void notice_segment(const struct prefetch_viewer *viewer, enum media_kind kind,
			   struct arena *arena)
{
	bool may_learn = tracks_are_changing(viewer->node->prefetcher->tracks);

	if (!follow(viewer, arena) && may_learn && kind == MEDIA_SEGMENT && errand_has_spare_room())
		start_waiting(viewer);
}

/* Other ranges are of a film in one file, which the cache itself reads ahead in. */
static bool is_whole(const struct http_request *request)
{
	struct slice range = http_fields_get(&request->fields, HTTP_RANGE);

	return !range.length || slice_equal(range, SLICE("bytes=0-"));
}

void prefetch_notice(const struct prefetch_viewer *viewer, const struct http_response *response,
		     enum cache_outcome outcome)
{
	const struct http_request *request = viewer->request;
	struct arena arena;

	if ((response->status / 100 != 2 && response->status != 304) ||
	    !http_request_is(request, "GET") || !is_whole(request) ||
	    media_is_prefetch(&request->fields))
		return;
	arena_init(&arena, HTTP_ARENA_BYTES);

	enum media_kind kind = media_classify(request->target, &response->fields);
	uint64_t name = name_of(viewer, request->target, &arena);

	if (kind == MEDIA_MANIFEST)
		reading_start(viewer, name, outcome == CACHE_MISS);
	else if (outcome == CACHE_HIT ? get_mark(viewer->node->prefetcher, name) == MARK_AHEAD
				      : outcome != CACHE_PASS)
		notice_segment(viewer, kind, &arena);
	arena_release(&arena);
}
