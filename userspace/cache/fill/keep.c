#include "cache/fill/keep.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/fill/readers.h"
#include "cache/resume/milestones.h"
#include "cache/rules/validation.h"
#include "cache/viewing/order.h"

/*
 * A burst from a fast origin may outrun a healthy disk for a moment. A fill waits this long for
 * room in the queue, and if that fails, never again.
 */
#define STORE_PATIENCE_MS 100
#define PUSH_PATIENCE_MS 10000
#define STORE_RETRY_MS 2

METRIC_COUNTER(unstored_disk, "ringside_fill_unstored_total", "reason=\"disk\"",
	       "Cacheable responses that were served without being stored whole.");
METRIC_COUNTER(compressed_objects, "ringside_compressed_objects_total", "",
	       "Objects that were gzipped before being stored.");
METRIC_COUNTER(saved_bytes, "ringside_compression_saved_bytes_total", "",
	       "Bytes by which gzip shrank the objects that were stored.");

/* Whether to try a put again later. If so, the readers get what has arrived meanwhile. */
static bool waits_for_store(struct fill *fill, enum store_put_result result)
{
	int64_t patience_ms = fill->purpose == FILL_PUSH ? PUSH_PATIENCE_MS : STORE_PATIENCE_MS;

	if (result == STORE_PUT_BUSY && !fill->impatient) {
		if (!fill->store_wait_ms)
			fill->store_wait_ms = loop_now_ms();
		if (loop_now_ms() - fill->store_wait_ms < patience_ms) {
			timer_start(&fill->timer, STORE_RETRY_MS);
			readers_reveal(fill);
			return true;
		}
		fill->impatient = true;
	}
	fill->store_wait_ms = 0;
	if (result == STORE_PUT_BUSY && fill->all_stored)
		metric_add(&unstored_disk, 1);
	fill->all_stored &= result == STORE_PUT_QUEUED;
	return false;
}

/* An origin that ignores Range sends the chunks that are stored too. */
static bool is_stored_already(const struct fill *fill, const struct store_key *key)
{
	struct store *store = fill->cache->catalog.store;

	return fill->purpose == FILL_CHUNKS &&
	       (fill->sequential ? store_contains(store, key) : store_is_stuck_with(store, key));
}

/* Before the bytes up to `limit` are offered to the store, and may leave the window. */
static void take_milestones(struct fill *fill, const struct window *window,
			    const struct object_content *content, uint64_t limit)
{
	struct blob *blob;

	if (!fill->milestones && !(content->flags & OBJECT_REFILLABLE) && !window->offered && limit)
		fill->milestones = milestones_create(&fill->arena, window->chunk_bytes);
	while (fill->milestones && milestones_end(fill->milestones) < limit)
		milestones_add(fill->milestones,
			       window_find(window, milestones_end(fill->milestones), limit, &blob));
	if (!fill->milestones || window != &fill->window)
		return;
	pthread_mutex_lock(&fill->lock);
	milestones_show(fill->milestones);
	fill->shown_milestones = fill->milestones;
	pthread_mutex_unlock(&fill->lock);
}

bool keep_chunks(struct fill *fill, struct window *window, const struct object *object,
		 uint64_t limit)
{
	struct store *store = fill->cache->catalog.store;

	while (fill->progress.why_unstored && window->offered < limit)
		window_mark_offered(window, false);
	take_milestones(fill, window, &object->content, limit);
	while (window->offered < limit) {
		uint64_t index = window->offered / window->chunk_bytes;
		struct store_record record = { .placement = object->content.placement,
					       .sequence = STORE_NO_SEQUENCE,
					       .order = order_of_chunk(&object->content, index) };
		enum store_put_result result = STORE_PUT_QUEUED;

		key_for_chunk(&record.key, &object->content.body, index);
		record.payload = window_find(window, window->offered, limit, &record.blob);
		if (!is_stored_already(fill, &record.key))
			result = store_put(store, &record);
		if (waits_for_store(fill, result))
			return false;
		window_mark_offered(window, result == STORE_PUT_QUEUED);
	}
	return true;
}

/* What the object becomes now that its body, `window`, is known. */
static struct object *make_final(struct fill *fill, const struct window *window)
{
	struct object *first = fill->progress.object;
	struct object_content content = first->content;
	struct blob *blob;

	if (window != &fill->window) {
		content.flags = OBJECT_COMPRESSED | OBJECT_NEGOTIATED;
		content.plain_length = fill->window.end;
		content.length = window->end;
		random_fill(&content.body, sizeof(content.body));
	} else if (content.length == HTTP_LENGTH_UNKNOWN) {
		content.length = window->end;
		if (content.status == 200 &&
		    validation_strong_validator(&content.fields, clock_wall_ms() / 1000).length)
			content.flags |= OBJECT_REFILLABLE;
	} else if (content.length > OBJECT_MAX_INLINE_BYTES && content.flags & OBJECT_REFILLABLE) {
		return object_hold(first);
	}
	if (content.length <= OBJECT_MAX_INLINE_BYTES) {
		content.chunk_bytes = 0;
		if (content.length)
			content.tail = window_find(window, 0, content.length, &blob);
	} else {
		take_milestones(fill, window, &content, window->end);
		if (fill->milestones)
			content.tail = milestones_tail(fill->milestones);
	}
	return object_create(&content, &first->place, fill->progress.sequence);
}

/* False if the fill must wait. */
static bool store_final(struct fill *fill, struct window *window)
{
	struct object *final = fill->final;

	if (final->content.chunk_bytes && !keep_chunks(fill, window, final, window->end))
		return false;
	if (fill->head_stored || fill->purpose == FILL_CHUNKS ||
	    !(fill->all_stored || final->content.flags & OBJECT_REFILLABLE))
		return true;
	/* Small objects are too many to wait for; they stay in the hot table at least. */
	fill->impatient |= !final->content.chunk_bytes && fill->purpose != FILL_PUSH;
	return !waits_for_store(fill, catalog_publish(&fill->cache->catalog, final, false));
}

static void report(struct fill *fill, bool compressed)
{
	pthread_mutex_lock(&fill->lock);
	fill->progress.stored = fill->final && fill->all_stored;
	if (compressed && fill->progress.stored) {
		const struct object_content *content = &fill->final->content;

		fill->progress.compressed = object_hold(fill->final);
		metric_add(&compressed_objects, 1);
		metric_add(&saved_bytes, (int64_t)(content->plain_length - content->length));
	}
	pthread_mutex_unlock(&fill->lock);
}

bool keep_object(struct fill *fill)
{
	bool compressed = fill->compression && fill->compression->worthwhile;
	struct window *window = compressed ? &fill->compression->output : &fill->window;

	if (fill->progress.why_unstored)
		return true;
	if (!fill->final)
		fill->final = make_final(fill, window);
	if (fill->final && !store_final(fill, window))
		return false;
	if (fill->final && fill->purpose == FILL_PUSH)
		store_hurry(fill->cache->catalog.store, &fill->final->place.key);
	report(fill, compressed);
	return true;
}
