/* Joins a fill that will bring what a request needs, or else starts one. */
#include "base/clock.h"
#include "base/metrics.h"
#include "cache/fill/readers.h"
#include "cache/fill/table.h"

/* Bounds a search when very many variants of one URL are being fetched at once. */
#define MAX_CANDIDATES 128

/* No segment grows for longer, and nobody wants the start of a stream that has. */
#define MAX_GROWTH_MS 120000

METRIC_COUNTER(joins, "ringside_fill_joins_total", "",
	       "Requests that joined a running fetch instead of asking the origin.");
METRIC_COUNTER(
	queued, "ringside_fill_queued_total", "",
	"Requests that had to revalidate, and waited to share the fetch after a running one.");
METRIC_COUNTER(refills, "ringside_fill_refills_total", "",
	       "Fetches of chunks that a stored object lacked.");

/* Two nodes that each take the other for the owner would otherwise wait for one another. */
static bool may_wait_for(const struct fill *fill, const struct cache_request *request)
{
	return !request->asker_is_peer || !fill->upstream || !fill->upstream->fetches;
}

static bool is_worth_waiting_for(const struct fill *fill, const struct fill_order *order)
{
	struct credentials own = credentials_of(&order->request->request->fields);
	struct credentials other = fill->progress.credentials;
	int64_t patience_ms = credentials_patience_ms(own, other, order->stored != NULL);

	return credentials_equal(own, other) ||
	       (!order->impatient && patience_ms &&
		loop_now_ms() < fill->progress.asked_ms + patience_ms);
}

/* The response's tags are not known yet, so whoever joins checks again when it comes. */
static bool suits_before_head(struct fill *fill, const struct fill_order *order)
{
	struct purge_log *purges = fill->cache->catalog.purges;
	struct purge_subject subject = { fill->zone->name, fill->url, NULL };

	return identifier_equal(&order->selector, &fill->selector) &&
	       is_worth_waiting_for(fill, order) &&
	       purge_log_check(purges, &subject, fill->progress.sequence) == PURGE_NONE;
}

/*
 * The time at which a joiner is to judge the response's freshness. What the origin is still
 * producing has not been replaced, so it is as fresh as when it began.
 */
static int64_t judging_time_ms(const struct fill *fill)
{
	const struct fill_progress *progress = &fill->progress;
	int64_t growth_ms = MAX(loop_now_ms() - progress->head_ms, 0);
	bool grows = progress->state == FILL_STREAMING && fill->span.end == HTTP_LENGTH_UNKNOWN &&
		     !progress->was_paused && growth_ms < MAX_GROWTH_MS;

	return clock_wall_ms() - (grows ? growth_ms : 0);
}

static bool suits_after_head(struct fill *fill, const struct fill_order *order)
{
	struct catalog *catalog = &fill->cache->catalog;
	struct object *object = fill->progress.object;
	const struct object_content *content = &object->content;
	struct identifier selector;

	if (!key_select(&selector, content->vary, &order->request->request->fields) ||
	    !identifier_equal(&selector, &fill->progress.selector) ||
	    object_check_purges(object, catalog->purges) != PURGE_NONE ||
	    freshness_decide(&content->freshness, order->demand, judging_time_ms(fill)) >
		    FRESHNESS_USE_STALE)
		return false;
	if (content->flags & OBJECT_REFILLABLE || !fill->window.start)
		return true;
	/* The ring drops the oldest first, so if the first chunk is there, all are likely to be. */
	return !fill->has_gaps && catalog_has_chunk(catalog, object, 0);
}

static bool join_response(struct fill *fill, const struct fill_order *order,
			  struct fill_reader *reader)
{
	bool suits = false;

	pthread_mutex_lock(&fill->lock);
	if (fill->progress.state == FILL_ASKING)
		suits = suits_before_head(fill, order);
	else if (fill->progress.state <= FILL_SETTLED && !fill->progress.why_unstored)
		suits = suits_after_head(fill, order);
	if (suits && reader) {
		readers_attach_locked(fill, reader, 0);
		metric_add(&joins, 1);
	}
	pthread_mutex_unlock(&fill->lock);
	return suits;
}

static bool began_too_early(const struct fill *fill, const struct fill_reader *reader)
{
	return reader && reader->asked_after_us &&
	       (fill->asked_us <= reader->asked_after_us || !fill->progress.out_of_sync);
}

/* All who wait for this head then share the next fetch, which begins after each of them came. */
static bool queue_behind(struct fill *fill, const struct fill_order *order,
			 struct fill_reader *reader)
{
	pthread_mutex_lock(&fill->lock);

	bool suits = fill->progress.state == FILL_ASKING && suits_before_head(fill, order);

	if (suits) {
		readers_attach_locked(fill, reader, 0);
		reader->queues = reader->has_queued = true;
		metric_add(&queued, 1);
	}
	pthread_mutex_unlock(&fill->lock);
	return suits;
}

static bool find_response(struct fill_bucket *bucket, const struct fill_order *order,
			  struct fill_reader *reader)
{
	struct fill *earlier = NULL;
	unsigned candidates = 0;

	list_for_each(link, &bucket->listings) {
		struct fill *fill = CONTAINER_OF(link, struct fill, by_url.link);

		if (!key_equal(&fill->url_key, &order->lookup->url_key) ||
		    fill->asked_us < order->lookup->invalidated_us ||
		    !may_wait_for(fill, order->request))
			continue;
		if (!began_too_early(fill, reader)) {
			if (join_response(fill, order, reader))
				return true;
		} else if (identifier_equal(&order->selector, &fill->selector)) {
			earlier = fill;
		}
		if (++candidates == MAX_CANDIDATES)
			break;
	}
	return earlier && !reader->has_queued && queue_behind(earlier, order, reader);
}

enum fill_sharing fill_share(const struct fill_order *order, struct fill_reader *reader,
			     bool insist)
{
	const struct lookup *lookup = order->lookup;
	struct fill_bucket *bucket = table_bucket_of_url(order->cache, &lookup->url_key);
	enum fill_sharing sharing = FILL_ATTACHED;

	pthread_mutex_lock(&bucket->lock);
	if (find_response(bucket, order, reader))
		goto unlock;
	/* A fill publishes before it leaves the table, so a request finds one or the other. */
	if (!insist && catalog_changes(lookup->catalog, lookup->place.stripe) != lookup->changes) {
		sharing = FILL_OUT_OF_DATE;
		goto unlock;
	}

	struct fill *fill = fill_create(order, reader, true);

	if (fill) {
		fill->progress.out_of_sync = order->out_of_sync;
		table_list_locked(bucket, &fill->by_url);
	} else {
		sharing = FILL_NO_MEMORY;
	}
unlock:
	pthread_mutex_unlock(&bucket->lock);
	return sharing;
}

static bool find_chunks(struct fill_bucket *bucket, const struct cache_request *request,
			const struct object *object, uint64_t position, struct fill_reader *reader)
{
	list_for_each(link, &bucket->listings) {
		struct fill *fill = CONTAINER_OF(link, struct fill, by_body.link);

		pthread_mutex_lock(&fill->lock);

		bool suits = identifier_equal(&fill->progress.object->content.body,
					      &object->content.body) &&
			     position >= fill->window.start && may_wait_for(fill, request) &&
			     readers_may_expect_locked(fill, position);

		if (suits)
			readers_attach_locked(fill, reader, position);
		pthread_mutex_unlock(&fill->lock);
		if (suits)
			return true;
	}
	return false;
}

bool fill_join_chunks(struct cache *cache, const struct cache_request *request,
		      const struct object *object, uint64_t position, struct fill_reader *reader)
{
	struct fill_bucket *bucket = table_bucket_of_body(cache, &object->content.body);

	pthread_mutex_lock(&bucket->lock);

	bool joined = find_chunks(bucket, request, object, position, reader);

	pthread_mutex_unlock(&bucket->lock);
	return joined;
}

bool fill_share_chunks(const struct fill_order *order, uint64_t position,
		       struct fill_reader *reader)
{
	struct fill_bucket *bucket =
		table_bucket_of_body(order->cache, &order->stored->content.body);

	pthread_mutex_lock(&bucket->lock);
	if (!find_chunks(bucket, order->request, order->stored, position, reader)) {
		struct fill *fill = fill_create(order, reader, true);

		if (fill) {
			table_list_locked(bucket, &fill->by_body);
			metric_add(&refills, 1);
		}
	}
	pthread_mutex_unlock(&bucket->lock);
	return reader->fill != NULL;
}
