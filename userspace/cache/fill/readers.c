#include "cache/fill/readers.h"

#include "cache/resume/milestones.h"

void readers_wake_locked(struct fill *fill)
{
	list_for_each(link, &fill->readers) {
		struct fill_reader *reader = CONTAINER_OF(link, struct fill_reader, link);

		if (reader->waiting)
			wakeup_send(&reader->wakeup);
		reader->waiting = false;
	}
}

void readers_show_locked(struct fill *fill)
{
	struct fill_progress *progress = &fill->progress;

	progress->received = fill_proven_end(fill);
	if (!fill->fingerprint || progress->received != fill->window.end ||
	    progress->received == fill->fingerprinted.range.end)
		return;
	fill->fingerprinted = (struct receipt_run){
		.range = { fill->span.start, progress->received },
		.fingerprint = fingerprint_value(fill->fingerprint),
		.seed = fingerprint_seed(),
	};
}

void readers_announce(struct fill *fill, enum fill_state state)
{
	pthread_mutex_lock(&fill->lock);
	if (state == FILL_RECEIVED && !fill->progress.received_ms)
		fill->progress.received_ms = loop_now_ms();
	fill->progress.state = state;
	readers_show_locked(fill);
	readers_wake_locked(fill);
	pthread_mutex_unlock(&fill->lock);
}

void readers_reveal(struct fill *fill)
{
	if (fill->progress.received != fill_proven_end(fill))
		readers_announce(fill, fill->progress.state);
}

void fill_reader_init(struct fill_reader *reader, struct task *task)
{
	*reader = (struct fill_reader){ 0 };
	wakeup_init(&reader->wakeup, task);
}

void readers_attach_locked(struct fill *fill, struct fill_reader *reader, uint64_t position)
{
	assert(!reader->fill);
	refcount_hold(&fill->references);
	reader->fill = fill;
	reader->position = position;
	reader->leads = reader->started = reader->waiting = false;
	list_append(&fill->readers, &reader->link);
}

void readers_detach(struct fill_reader *reader)
{
	struct fill *fill = reader->fill;

	pthread_mutex_lock(&fill->lock);
	list_remove(&reader->link);
	if (fill->running && fill->progress.paused)
		wakeup_send(&fill->wakeup);
	pthread_mutex_unlock(&fill->lock);
	wakeup_cancel(&reader->wakeup);
}

bool readers_remain(struct fill *fill)
{
	pthread_mutex_lock(&fill->lock);

	bool any = !list_is_empty(&fill->readers);

	pthread_mutex_unlock(&fill->lock);
	return any;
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

struct receipt_run fill_fingerprint(const struct fill_reader *reader, uint64_t end)
{
	struct fill *fill = reader->fill;
	struct receipt_run run;

	pthread_mutex_lock(&fill->lock);
	if (!fill->shown_milestones || !milestones_find_shown(fill->shown_milestones, end, &run))
		run = fill->fingerprinted;
	pthread_mutex_unlock(&fill->lock);
	return run;
}

uint64_t fill_span_end(const struct fill_reader *reader)
{
	struct fill *fill = reader->fill;

	pthread_mutex_lock(&fill->lock);

	uint64_t end = fill->span.end;

	pthread_mutex_unlock(&fill->lock);
	return end;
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
		     MIN(reader->fill->response.content_length, FILL_BACKLOG_BYTES));
	return reader->fill->body;
}

bool readers_may_expect_locked(const struct fill *fill, uint64_t position)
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
		return readers_may_expect_locked(fill, position) ? FILL_READ_WAIT
								 : FILL_READ_ELSEWHERE;
	return fill->span.end == HTTP_LENGTH_UNKNOWN ? FILL_READ_END : FILL_READ_ELSEWHERE;
}

static void move_locked(struct fill *fill, struct fill_reader *reader, uint64_t position)
{
	reader->position = position;
	if (fill->running && fill->progress.paused && position >= fill->resume_position)
		wakeup_send(&fill->wakeup);
}

void fill_skip_to(struct fill_reader *reader, uint64_t position)
{
	pthread_mutex_lock(&reader->fill->lock);
	move_locked(reader->fill, reader, position);
	pthread_mutex_unlock(&reader->fill->lock);
}

enum fill_read_result fill_read(struct fill_reader *reader, uint64_t position, struct slice *bytes,
				struct blob **blob)
{
	struct fill *fill = reader->fill;

	pthread_mutex_lock(&fill->lock);

	enum fill_read_result result = classify_locked(fill, position);

	move_locked(fill, reader, position);
	reader->waiting = result == FILL_READ_WAIT;
	if (result == FILL_READ_READY) {
		*bytes = window_find(&fill->window, position, fill->progress.received, blob);
		blob_hold(*blob);
	}
	pthread_mutex_unlock(&fill->lock);
	return result;
}
