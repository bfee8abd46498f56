/*
 * A fill's life, as one state machine:
 *
 *	                      +--> HAND_OVER --- the leader leaves -----------------+
 *	                      |                                                     v
 *	                      +--- no body is needed, or it came whole --> STORE -> DONE
 *	                      |                                              ^
 *	ASK -> AWAIT_HEAD -> JUDGE ---------------------> STREAM -> COMPRESS +
 *	 ^          |                                      ^  |
 *	 |          +------> JUDGE_PART -------------------+  | the part was short,
 *	 |                       | an error                   | or was cut
 *	 +------ BACK_OFF <------+----------------------------+
 *
 * JUDGE takes the answer that makes the fill's object, and JUDGE_PART those that add to an object.
 * Either goes straight back to ASK if another request should get a better answer.
 *
 * Any step may fail, which leads to DONE. A step returns the next one, or itself to wait until the
 * fill's task runs again. The files beside this one do the work and say how it went; none of them
 * changes the step.
 */
#include "base/clock.h"
#include "base/metrics.h"
#include "base/pool.h"
#include "cache/fill/ask.h"
#include "cache/fill/head.h"
#include "cache/fill/keep.h"
#include "cache/fill/part.h"
#include "cache/fill/pump.h"
#include "cache/fill/readers.h"
#include "cache/fill/request.h"
#include "cache/fill/retry.h"
#include "cache/fill/table.h"
#include "cache/fill/upload.h"

METRIC_GAUGE(running_fills, "ringside_fills", "", "Requests to origins that are under way.");
METRIC_COUNTER(changes, "ringside_fill_version_changes_total", "",
	       "Partly stored objects dropped because the origin had another version.");

static __thread struct list thread_fills;
static __thread bool thread_is_finishing;

static enum fill_step finish(struct fill *fill, enum fill_state ending)
{
	fill->ending = ending;
	return FILL_STEP_DONE;
}

static enum fill_step fail(struct fill *fill, struct origin_failure failure)
{
	pthread_mutex_lock(&fill->lock);
	fill->progress.failure = failure;
	pthread_mutex_unlock(&fill->lock);
	return finish(fill, FILL_FAILED);
}

/* The fill has failed to add to its object, unless it is to try again. */
static enum fill_step retry(struct fill *fill, enum retry_cause cause,
			    struct origin_failure failure)
{
	int64_t pause_ms;

	if (retry_plan(fill, cause, &pause_ms)) {
		ask_close(fill);
		timer_start(&fill->timer, pause_ms);
		return FILL_STEP_BACK_OFF;
	}
	if (retry_is_possible(fill) && readers_remain(fill))
		atomic_store(&fill->progress.object->doubted, true);
	pthread_mutex_lock(&fill->lock);
	fill->progress.persevered = fill->retries.under_way && cause != RETRY_REFUSAL;
	pthread_mutex_unlock(&fill->lock);
	return fail(fill, failure);
}

static enum fill_step drop_version(struct fill *fill)
{
	catalog_discard(&fill->cache->catalog, fill->progress.object);
	metric_add(&changes, 1);
	return finish(fill, FILL_CHANGED);
}

static enum fill_step turn_to_origins(struct fill *fill)
{
	fill->upstream_group = NULL;
	if (fill->progress.object)
		request_ask_for_rest(fill);
	return FILL_STEP_ASK;
}

static enum fill_step start_streaming(struct fill *fill)
{
	fill->body->consumer = &fill->task;
	readers_announce(fill, FILL_STREAMING);
	return FILL_STEP_STREAM;
}

static enum fill_step ask(struct fill *fill)
{
	struct origin_failure failure;

	ask_close(fill);
	return ask_start(fill, &failure) ? FILL_STEP_AWAIT_HEAD : fail(fill, failure);
}

static enum fill_step await_head(struct fill *fill)
{
	struct origin_failure failure;

	switch (ask_poll(fill, &failure)) {
	case ASK_WAIT:
		return FILL_STEP_AWAIT_HEAD;
	case ASK_ANSWERED:
		return fill->progress.object ? FILL_STEP_JUDGE_PART : FILL_STEP_JUDGE;
	case ASK_DECLINED:
		return turn_to_origins(fill);
	case ASK_FAILED:
		break;
	}
	return retry(fill, RETRY_SILENCE, failure);
}

static enum fill_step judge(struct fill *fill)
{
	switch (head_judge(fill)) {
	case HEAD_STREAM:
		return start_streaming(fill);
	case HEAD_WHOLE:
		ask_close(fill);
		return FILL_STEP_STORE;
	case HEAD_CONFIRMED:
		return finish(fill, FILL_SETTLED);
	case HEAD_UNSHARED:
		return FILL_STEP_HAND_OVER;
	case HEAD_ASK_AGAIN:
		return FILL_STEP_ASK;
	case HEAD_NO_MEMORY:
		break;
	}
	return fail(fill, FILL_OUT_OF_MEMORY);
}

static enum fill_step judge_part(struct fill *fill)
{
	static const struct origin_failure unavailable = { 502, "chunk-unavailable" };

	pthread_mutex_lock(&fill->lock);
	if (!fill->progress.head_ms)
		fill->progress.origin_status = fill->answer->status;
	pthread_mutex_unlock(&fill->lock);
	switch (part_judge(fill)) {
	case PART_BELIEVED:
		return start_streaming(fill);
	case PART_ASK_AGAIN:
		return FILL_STEP_ASK;
	case PART_DECLINED:
		return turn_to_origins(fill);
	case PART_CHANGED:
		return drop_version(fill);
	case PART_FAILED:
		return retry(fill, RETRY_ERROR, unavailable);
	case PART_REFUSED:
		break;
	}
	return retry(fill, RETRY_REFUSAL, unavailable);
}

static enum fill_step back_off(struct fill *fill)
{
	if (!timer_has_expired(&fill->timer))
		return FILL_STEP_BACK_OFF;
	return readers_remain(fill) ? FILL_STEP_ASK : fail(fill, FILL_ABANDONED);
}

/* The leader reads the origin's body itself, and ends the fill by leaving. */
static enum fill_step hand_over(struct fill *fill)
{
	if (!fill->leader)
		return finish(fill, FILL_UNSHARED);
	if (fill->progress.state != FILL_UNSHARED) {
		table_unlist(fill);
		fill->body->consumer = NULL;
		readers_announce(fill, FILL_UNSHARED);
	}
	return FILL_STEP_HAND_OVER;
}

static enum fill_step stream(struct fill *fill)
{
	switch (pump_body(fill)) {
	case PUMP_WAIT:
		return FILL_STEP_STREAM;
	case PUMP_END:
		ask_close(fill);
		return FILL_STEP_COMPRESS;
	case PUMP_SHORT:
		readers_reveal(fill);
		request_ask_for_rest(fill);
		return FILL_STEP_ASK;
	case PUMP_UNSOUND:
		part_distrust(fill);
		return drop_version(fill);
	case PUMP_CUT:
		fill->part.must_end = false;
		readers_reveal(fill);
		return retry(fill, RETRY_CUT,
			     (struct origin_failure){ 502, "http_response_incomplete" });
	case PUMP_ABANDONED:
		return fail(fill, FILL_ABANDONED);
	case PUMP_NO_MEMORY:
		break;
	}
	return fail(fill, FILL_OUT_OF_MEMORY);
}

/* Before any reader has the last byte of a manifest, and can ask for what it lists. */
static void observe_body(struct fill *fill)
{
	struct blob *blob;

	if (!fill->window.start && fill->window.end && fill->purpose != FILL_CHUNKS)
		live_observe(&fill->cache->live, &fill->progress.object->content,
			     window_find(&fill->window, 0, fill->window.end, &blob),
			     clock_wall_ms());
}

static enum fill_step compress(struct fill *fill)
{
	if (!fill->compression)
		observe_body(fill);
	if (!fill->compression && fill->progress.compressing &&
	    fill->window.end > COMPRESS_ABOVE_BYTES)
		fill->compression =
			compression_start(fill->cache->offload, &fill->window, &fill->compressed);
	if (!fill->compression || fill->compression->finished)
		return FILL_STEP_STORE;
	readers_announce(fill, FILL_RECEIVED);
	return FILL_STEP_COMPRESS;
}

static enum fill_step store(struct fill *fill)
{
	if (keep_object(fill))
		return finish(fill, FILL_SETTLED);
	readers_announce(fill, FILL_RECEIVED);
	return FILL_STEP_STORE;
}

static enum fill_step (*const steps[])(struct fill *fill) = {
	[FILL_STEP_ASK] = ask,		 [FILL_STEP_AWAIT_HEAD] = await_head,
	[FILL_STEP_JUDGE] = judge,	 [FILL_STEP_JUDGE_PART] = judge_part,
	[FILL_STEP_BACK_OFF] = back_off, [FILL_STEP_HAND_OVER] = hand_over,
	[FILL_STEP_STREAM] = stream,	 [FILL_STEP_COMPRESS] = compress,
	[FILL_STEP_STORE] = store,
};

static bool thread_is_filling(void)
{
	return thread_fills.next && !list_is_empty(&thread_fills);
}

static void drop(struct fill *fill)
{
	if (!refcount_drop(&fill->references))
		return;
	window_release(&fill->window);
	object_drop(fill->progress.object);
	object_drop(fill->progress.compressed);
	object_drop(fill->final);
	object_drop(fill->stored);
	object_drop(fill->variants);
	cache_zone_drop(fill->zone);
	pthread_mutex_destroy(&fill->lock);
	arena_release(&fill->arena);
	pool_give(fill, sizeof(*fill));
}

static void end(struct fill *fill)
{
	table_unlist(fill);
	ask_close(fill);
	compression_destroy(fill->compression);
	readers_announce(fill, fill->ending);
	pump_trim(fill);

	pthread_mutex_lock(&fill->lock);
	fill->running = false;
	pthread_mutex_unlock(&fill->lock);
	wakeup_cancel(&fill->wakeup);
	timer_stop(&fill->timer);
	task_cancel(&fill->task);
	list_remove(&fill->thread_link);
	metric_add(&running_fills, -1);
	if (thread_is_finishing && !thread_is_filling())
		loop_stop();
	drop(fill);
}

/* Takes steps from `next` on until one waits. The fill may be freed. */
static void advance(struct fill *fill, enum fill_step next)
{
	do {
		fill->step = next;
		if (next == FILL_STEP_DONE) {
			end(fill);
			return;
		}
		next = steps[next](fill);
	} while (next != fill->step);
}

static void run(struct task *task)
{
	struct fill *fill = CONTAINER_OF(task, struct fill, task);

	advance(fill, fill->step);
}

static void run_compressed(struct task *task)
{
	struct fill *fill = CONTAINER_OF(task, struct fill, compressed);

	fill->compression->finished = true;
	advance(fill, fill->step);
}

static void start_running(struct fill *fill)
{
	task_init(&fill->task, run);
	task_init(&fill->compressed, run_compressed);
	timer_init(&fill->timer, &fill->task);
	wakeup_init(&fill->wakeup, &fill->task);
	if (!thread_fills.next)
		list_init(&thread_fills);
	list_append(&thread_fills, &fill->thread_link);
	fill->running = true;
	metric_add(&running_fills, 1);
	task_schedule(&fill->task);
}

struct fill *fill_create(const struct fill_order *order, struct fill_reader *leader, bool shared)
{
	struct cache_request *request = order->request;
	struct fill *fill = pool_take(sizeof(*fill));

	if (!fill)
		return NULL;
	memset(fill, 0, sizeof(*fill));
	refcount_init(&fill->references);
	pthread_mutex_init(&fill->lock, NULL);
	arena_init(&fill->arena, HTTP_ARENA_BYTES);
	list_init(&fill->readers);
	refcount_hold(&request->zone->references);
	fill->zone = request->zone;
	fill->cache = order->cache;
	fill->purpose = order->purpose;
	fill->shared = shared;
	fill->secure = request->secure;
	fill->key_target = request->key_target;
	fill->asked_us = clock_monotonic_us();
	fill->stored = object_hold(order->stored);
	fill->all_stored = true;
	fill->retries.under_way = order->under_way;
	fill->progress.credentials = credentials_of(&request->request->fields);
	fill->progress.asked_ms = loop_now_ms();
	fill->url_key = order->lookup->url_key;
	if (order->purpose != FILL_CHUNKS) {
		fill->selector = order->selector;
		fill->invalidated_us = order->lookup->invalidated_us;
		fill->url = arena_copy(&fill->arena, order->url);
		fill->class = lookup_class(&order->selector, &request->request->fields);
		fill->variants = object_hold(order->lookup->variants);
		/* From before `stored` was checked, so that no purge slips in between. */
		fill->progress.sequence = order->lookup->sequence;
	}
	request_prepare(fill, order);
	if (fill->arena.overflowed) {
		drop(fill);
		return NULL;
	}
	if (leader) {
		readers_attach_locked(fill, leader, fill->span.start);
		leader->started = true;
		leader->leads = order->purpose != FILL_CHUNKS;
		fill->leader = leader->leads ? request : NULL;
	}
	upload_init(fill);
	/* The fetch makes a second copy of the request. */
	if (fill->leader)
		arena_charge(request->arena, 0,
			     sizeof(*fill) + 2 * fill->arena.charged_bytes +
				     (fill->has_upload ? FILL_BACKLOG_BYTES : 0));
	start_running(fill);
	return fill;
}

bool fill_start_alone(const struct fill_order *order, struct fill_reader *reader)
{
	return fill_create(order, reader, false) != NULL;
}

void cache_thread_finish(void)
{
	recoder_thread_finish();
	if (!thread_is_filling())
		return;
	list_for_each(link, &thread_fills) {
		struct fill *fill = CONTAINER_OF(link, struct fill, thread_link);

		if (fill->progress.state != FILL_RECEIVED)
			advance(fill, fail(fill, (struct origin_failure){ 503, "shutting-down" }));
	}
	thread_is_finishing = true;
	while (thread_is_filling())
		loop_run();
	thread_is_finishing = false;
}

/* A response that nobody else can use is not worth waiting for, unless it may invalidate. */
static bool ends_with_leader(const struct fill *fill)
{
	if (fill->progress.state == FILL_ASKING)
		return !fill->shared && http_request_is_safe(&fill->request);
	return fill->progress.state == FILL_UNSHARED || fill->progress.why_unstored;
}

/* Clients that ask and leave would otherwise fill an origin's queue at no cost to themselves. */
static bool is_queued_for_nobody(struct fill *fill)
{
	if (fill->progress.state != FILL_ASKING || !fill->fetch ||
	    !origin_fetch_is_queued(fill->fetch) || !fill->shared || readers_remain(fill))
		return false;
	/* Until it is unlisted, a reader may yet join. */
	table_unlist(fill);
	return !readers_remain(fill);
}

static void lose_leader(struct fill *fill)
{
	upload_detach(fill);
	fill->leader = NULL;
	if (!fill->running)
		return;
	if (ends_with_leader(fill) || is_queued_for_nobody(fill))
		advance(fill, finish(fill, FILL_UNSHARED));
	else
		body_wake(&fill->upload);
}

void fill_leave(struct fill_reader *reader)
{
	struct fill *fill = reader->fill;

	if (!fill)
		return;
	readers_detach(reader);
	if (reader->leads)
		lose_leader(fill);
	reader->fill = NULL;
	reader->leads = false;
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the reader's reference outlasts end() */
	drop(fill);
}
