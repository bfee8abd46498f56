/* A fill's life, and its readers' comings and goings. */
#include "base/clock.h"
#include "base/metrics.h"
#include "base/pool.h"
#include "cache/fill/private.h"
#include "net/stream.h"

/* What a connection to an origin buffers of a body that its other end is slow to take. */
#define BACKLOG_BYTES (2 * STREAM_INPUT_BYTES)

METRIC_GAUGE(running_fills, "ringside_fills", "", "Requests to origins that are under way.");

static __thread struct list thread_fills;
static __thread bool thread_is_finishing;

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

static void run(struct task *task)
{
	struct fill *fill = CONTAINER_OF(task, struct fill, task);

	if (fill->progress.state == FILL_ASKING)
		fill_advance_head(fill);
	else if (fill->progress.state == FILL_STREAMING)
		fill_advance_body(fill);
	else if (fill->progress.state == FILL_RECEIVED)
		fill_settle(fill);
}

static void run_compressed(struct task *task)
{
	struct fill *fill = CONTAINER_OF(task, struct fill, compressed);

	fill->compression->finished = true;
	fill_settle(fill);
}

static enum body_status upload_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct fill *fill = CONTAINER_OF(body, struct fill, upload);

	if (!fill->leader || !fill->has_upload)
		return fill->upload_ended ? BODY_END : BODY_FAILED;
	fill->leader->body->consumer = body->consumer;

	enum body_status status = body_peek(fill->leader->body, limit, piece);

	fill->upload_ended = status == BODY_END;
	return status;
}

static void upload_consume(struct body *body, size_t count)
{
	body_consume(CONTAINER_OF(body, struct fill, upload)->leader->body, count);
}

static void detach_upload(struct fill *fill)
{
	if (fill->has_upload && fill->leader)
		fill->leader->body->consumer = NULL;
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
	if (order->lookup) {
		fill->url_key = order->lookup->url_key;
		fill->url = arena_copy(&fill->arena, order->url);
		fill->class = lookup_class(&order->selector, &request->request->fields);
		fill->variants = object_hold(order->lookup->variants);
		/* From before `stored` was checked, so that no purge slips in between. */
		fill->progress.sequence = order->lookup->sequence;
	}
	fill_prepare_request(fill, order);
	if (fill->arena.overflowed) {
		drop(fill);
		return NULL;
	}
	if (leader) {
		fill_attach_locked(fill, leader, fill->span.start);
		leader->leads = order->purpose != FILL_CHUNKS;
		fill->leader = leader->leads ? request : NULL;
	}
	fill->has_upload = fill->leader && request->body;
	/* The fetch makes a second copy of the request. */
	if (fill->leader)
		arena_charge(request->arena, 0,
			     sizeof(*fill) + 2 * fill->arena.charged_bytes +
				     (fill->has_upload ? BACKLOG_BYTES : 0));
	fill->upload = (struct body){ upload_peek, upload_consume, NULL };
	start_running(fill);
	return fill;
}

bool fill_start_alone(const struct fill_order *order, struct fill_reader *reader)
{
	return fill_create(order, reader, false) != NULL;
}

void fill_wake_readers_locked(struct fill *fill)
{
	list_for_each(link, &fill->readers) {
		struct fill_reader *reader = CONTAINER_OF(link, struct fill_reader, link);

		if (reader->waiting)
			wakeup_send(&reader->wakeup);
		reader->waiting = false;
	}
}

void fill_enter(struct fill *fill, enum fill_state state)
{
	pthread_mutex_lock(&fill->lock);
	if (state == FILL_RECEIVED && !fill->progress.received_ms)
		fill->progress.received_ms = loop_now_ms();
	fill->progress.state = state;
	fill->progress.received = fill->window.end;
	fill_wake_readers_locked(fill);
	pthread_mutex_unlock(&fill->lock);
}

void fill_close_fetch(struct fill *fill)
{
	detach_upload(fill);
	origin_fetch_close(fill->fetch);
	fill->fetch = NULL;
	fill->body = NULL;
	fill->upload.consumer = NULL;
}

void fill_end(struct fill *fill, enum fill_state state)
{
	fill_unlist(fill);
	fill_close_fetch(fill);
	compression_destroy(fill->compression);
	fill_enter(fill, state);
	fill_trim(fill);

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

void fill_fail(struct fill *fill, unsigned status, const char *token)
{
	pthread_mutex_lock(&fill->lock);
	fill->progress.failure = (struct origin_failure){ status, token };
	pthread_mutex_unlock(&fill->lock);
	fill_end(fill, FILL_FAILED);
}

void cache_thread_finish(void)
{
	if (!thread_is_filling())
		return;
	list_for_each(link, &thread_fills) {
		struct fill *fill = CONTAINER_OF(link, struct fill, thread_link);

		if (fill->progress.state != FILL_RECEIVED)
			fill_fail(fill, 503, "shutting-down");
	}
	thread_is_finishing = true;
	while (thread_is_filling())
		loop_run();
	thread_is_finishing = false;
}

void fill_reader_init(struct fill_reader *reader, struct task *task)
{
	*reader = (struct fill_reader){ 0 };
	wakeup_init(&reader->wakeup, task);
}

void fill_attach_locked(struct fill *fill, struct fill_reader *reader, uint64_t position)
{
	assert(!reader->fill);
	refcount_hold(&fill->references);
	reader->fill = fill;
	reader->position = position;
	reader->leads = reader->waiting = false;
	list_append(&fill->readers, &reader->link);
}

/* A response that nobody else can use is not worth waiting for, unless it may invalidate. */
static bool ends_with_leader(const struct fill *fill)
{
	if (fill->progress.state == FILL_ASKING)
		return !fill->shared && http_request_is_safe(&fill->request);
	return fill->progress.state == FILL_UNSHARED;
}

bool fill_has_readers(struct fill *fill)
{
	pthread_mutex_lock(&fill->lock);

	bool any = !list_is_empty(&fill->readers);

	pthread_mutex_unlock(&fill->lock);
	return any;
}

/* Clients that ask and leave would otherwise fill an origin's queue at no cost to themselves. */
static bool is_queued_for_nobody(struct fill *fill)
{
	if (fill->progress.state != FILL_ASKING || !fill->fetch ||
	    !origin_fetch_is_queued(fill->fetch) || !fill->shared || fill_has_readers(fill))
		return false;
	/* Until it is unlisted, a reader may yet join. */
	fill_unlist(fill);
	return !fill_has_readers(fill);
}

static void lose_leader(struct fill *fill)
{
	detach_upload(fill);
	fill->leader = NULL;
	if (!fill->running)
		return;
	if (ends_with_leader(fill) || is_queued_for_nobody(fill))
		fill_end(fill, FILL_UNSHARED);
	else
		body_wake(&fill->upload);
}

void fill_leave(struct fill_reader *reader)
{
	struct fill *fill = reader->fill;

	if (!fill)
		return;
	pthread_mutex_lock(&fill->lock);
	list_remove(&reader->link);
	if (fill->running && fill->progress.paused)
		wakeup_send(&fill->wakeup);
	pthread_mutex_unlock(&fill->lock);
	wakeup_cancel(&reader->wakeup);
	if (reader->leads)
		lose_leader(fill);
	reader->fill = NULL;
	reader->leads = false;
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the reader's reference outlasts fill_end() */
	drop(fill);
}

struct fill_progress fill_watch(struct fill_reader *reader)
{
	struct fill *fill = reader->fill;

	pthread_mutex_lock(&fill->lock);

	struct fill_progress progress = fill->progress;

	reader->waiting = true;
	pthread_mutex_unlock(&fill->lock);
	return progress;
}

const struct http_response *fill_response(const struct fill_reader *reader)
{
	assert(reader->leads);
	return &reader->fill->response;
}

struct body *fill_take_body(struct fill_reader *reader)
{
	assert(reader->leads && reader->fill->progress.state == FILL_UNSHARED);
	arena_charge(reader->fill->leader->arena, 0,
		     MIN(reader->fill->response.content_length, BACKLOG_BYTES));
	return reader->fill->body;
}

bool fill_will_bring_locked(const struct fill *fill, uint64_t position)
{
	uint64_t reached = MAX(fill->progress.received, fill->span.start);

	if (position < fill->span.start || position >= fill->span.end)
		return false;
	return fill->sequential || position < reached + FILL_READ_AHEAD_BYTES;
}

static enum fill_read_result classify_locked(const struct fill *fill, uint64_t position)
{
	const struct fill_progress *progress = &fill->progress;

	if (progress->state == FILL_ASKING)
		return FILL_READ_WAIT;
	if (position >= fill->span.start && position < progress->received)
		return position >= fill->window.start ? FILL_READ_READY : FILL_READ_BEHIND;
	if (progress->state == FILL_FAILED || progress->state == FILL_CHANGED)
		return FILL_READ_FAILED;
	if (progress->state == FILL_STREAMING)
		return fill_will_bring_locked(fill, position) ? FILL_READ_WAIT
							      : FILL_READ_ELSEWHERE;
	return fill->span.end == HTTP_LENGTH_UNKNOWN ? FILL_READ_END : FILL_READ_ELSEWHERE;
}

enum fill_read_result fill_read(struct fill_reader *reader, uint64_t position, struct slice *bytes,
				struct blob **blob)
{
	struct fill *fill = reader->fill;

	pthread_mutex_lock(&fill->lock);

	enum fill_read_result result = classify_locked(fill, position);

	reader->position = position;
	reader->waiting = result == FILL_READ_WAIT;
	if (result == FILL_READ_READY) {
		*bytes = window_find(&fill->window, position, fill->progress.received, blob);
		blob_hold(*blob);
	}
	if (fill->running && fill->progress.paused && position >= fill->resume_position)
		wakeup_send(&fill->wakeup);
	pthread_mutex_unlock(&fill->lock);
	return result;
}
