#include "cache/fill/pump.h"

#include "base/metrics.h"
#include "cache/fill/keep.h"
#include "cache/fill/readers.h"

/* Without readers a fill goes on only if it can finish within these. */
#define ABANDONED_MAX_BYTES (16 * MIB)
#define ABANDONED_MAX_MS 30000

METRIC_COUNTER(pauses, "ringside_fill_pauses_total", "",
	       "Times that a fetch waited for its clients to catch up.");

struct positions {
	uint64_t slowest, fastest;
	bool any;
};

enum pace {
	PACE_GO_ON,
	PACE_PAUSE,
	PACE_GIVE_UP,
};

static struct positions survey_locked(const struct fill *fill)
{
	struct positions positions = { UINT64_MAX, 0, false };

	/* The one who pushes a body does not read it back. */
	if (fill->purpose == FILL_PUSH)
		return positions;
	list_for_each(link, &fill->readers) {
		uint64_t position = CONTAINER_OF(link, struct fill_reader, link)->position;

		positions.slowest = MIN(positions.slowest, position);
		positions.fastest = MAX(positions.fastest, position);
		positions.any = true;
	}
	return positions;
}

/*
 * The fastest reader is served from memory while memory is plentiful, and always if the store did
 * not take the chunk. The others fall back on the store, and hold nobody up.
 */
static bool may_drop_oldest(const struct window *window, const struct positions *positions)
{
	uint64_t room = window_budget_room(window->budget);
	uint64_t end = MIN(window->start + window->chunk_bytes, window->offered);

	if (window->start >= window->offered)
		return false;
	if (end <= positions->slowest)
		return true;
	if (window_oldest_is_stored(window))
		return end <= positions->fastest || room < window->budget->limit_bytes / 2;
	return end <= positions->fastest && (window_is_full(window) || !room);
}

/* Viewers who join later need the start of what is growing, even if no disk took it. */
static bool is_kept_for_joiners(const struct fill *fill)
{
	const struct window *window = &fill->window;

	return fill->span.end == HTTP_LENGTH_UNKNOWN && fill->progress.state == FILL_STREAMING &&
	       !window->start && window->end < WINDOW_MAX_BYTES / 2 &&
	       !window_oldest_is_stored(window) &&
	       window_budget_room(window->budget) > window->budget->limit_bytes / 2;
}

static void trim_locked(struct fill *fill, const struct positions *positions)
{
	while (may_drop_oldest(&fill->window, positions) && !is_kept_for_joiners(fill)) {
		fill->has_gaps |= !window_oldest_is_stored(&fill->window);
		window_drop_oldest(&fill->window);
	}
}

void pump_trim(struct fill *fill)
{
	if (fill->window.start >= fill->window.offered)
		return;
	pthread_mutex_lock(&fill->lock);

	struct positions positions = survey_locked(fill);

	trim_locked(fill, &positions);
	pthread_mutex_unlock(&fill->lock);
}

static bool is_worth_finishing(struct fill *fill)
{
	uint64_t reached = fill->window.end;

	if (!fill->abandoned_ms) {
		fill->abandoned_ms = loop_now_ms();
		fill->abandoned_at = reached;
	}
	if (loop_now_ms() - fill->abandoned_ms > ABANDONED_MAX_MS)
		return false;
	if (fill->span.end == HTTP_LENGTH_UNKNOWN)
		return reached - fill->abandoned_at < ABANDONED_MAX_BYTES;
	return fill->span.end - reached <= ABANDONED_MAX_BYTES;
}

static enum pace choose_pace_locked(struct fill *fill, const struct positions *positions)
{
	uint64_t reached = fill_proven_end(fill);
	uint64_t lead = window_budget_room(fill->window.budget) ? FILL_READ_AHEAD_BYTES : 1;

	if (fill->purpose == FILL_PUSH)
		return PACE_GO_ON;
	if (!positions->any)
		return is_worth_finishing(fill) ? PACE_GO_ON : PACE_GIVE_UP;
	fill->abandoned_ms = 0;
	if (fill->holding || reached == fill->span.start || reached < positions->fastest + lead)
		return PACE_GO_ON;
	fill->resume_position = reached - lead + 1;
	return PACE_PAUSE;
}

/* Before each chunk. */
static enum pace make_room(struct fill *fill)
{
	pthread_mutex_lock(&fill->lock);

	struct positions positions = survey_locked(fill);
	enum pace pace = choose_pace_locked(fill, &positions);
	bool news = fill->progress.received != fill_proven_end(fill) ||
		    fill->progress.paused != (pace == PACE_PAUSE);

	metric_add(&pauses, pace == PACE_PAUSE && !fill->progress.paused);
	readers_show_locked(fill);
	fill->progress.paused = pace == PACE_PAUSE;
	fill->progress.was_paused |= fill->progress.paused;
	trim_locked(fill, &positions);
	if (news)
		readers_wake_locked(fill);
	pthread_mutex_unlock(&fill->lock);
	return pace;
}

/* A body is compressed whole, so one that outgrows its memory is stored as it came. */
static void stop_holding_if_large(struct fill *fill)
{
	struct window *window = &fill->window;

	if (!fill->holding || !window->end ||
	    (!window_is_full(window) && window_budget_room(window->budget)))
		return;
	fill->holding = false;
	pthread_mutex_lock(&fill->lock);
	fill->progress.compressing = false;
	pthread_mutex_unlock(&fill->lock);
}

static enum pace begin_chunk(struct fill *fill)
{
	struct window *window = &fill->window;
	uint64_t proven = align_down(fill_proven_end(fill), window->chunk_bytes);

	stop_holding_if_large(fill);
	if (!fill->holding && !keep_chunks(fill, window, fill->progress.object, proven))
		return PACE_PAUSE;
	return make_room(fill);
}

static enum pump_result wait_for_bytes(struct fill *fill)
{
	readers_reveal(fill);
	return readers_remain(fill) || is_worth_finishing(fill) ? PUMP_WAIT : PUMP_ABANDONED;
}

/* A 200 without a length may be a part that says nothing of it, which only its end can show. */
static bool ends_with_asked_range(const struct fill *fill)
{
	return fill->asked_span.end && fill->window.end == fill->asked_span.end;
}

/* For a body that offers no bytes where some are due. */
static enum pump_result lack_bytes(struct fill *fill, enum body_status status)
{
	if (status == BODY_WAIT)
		return wait_for_bytes(fill);
	if (status == BODY_FAILED)
		return PUMP_CUT;
	if (fill->part.end != HTTP_LENGTH_UNKNOWN || ends_with_asked_range(fill))
		return PUMP_UNSOUND;
	return PUMP_END;
}

static enum body_status skip_known_bytes(struct fill *fill)
{
	while (fill->part.skip_bytes) {
		struct body_piece piece;
		enum body_status status = body_peek(fill->body, fill->part.skip_bytes, &piece);

		if (status != BODY_READY)
			return status;
		body_consume(fill->body, piece.length);
		fill->part.skip_bytes -= piece.length;
	}
	return BODY_READY;
}

static enum pump_result end_part(struct fill *fill)
{
	struct body_piece piece;
	enum body_status status = fill->part.must_end ? body_peek(fill->body, 1, &piece) : BODY_END;

	if (status == BODY_WAIT)
		return wait_for_bytes(fill);
	if (status == BODY_READY) {
		body_consume(fill->body, 0);
		return PUMP_UNSOUND;
	}
	fill->part.must_end = false;
	return fill->window.end == fill->span.end ? PUMP_END : PUMP_SHORT;
}

enum pump_result pump_body(struct fill *fill)
{
	struct window *window = &fill->window;
	enum body_status status = skip_known_bytes(fill);

	while (status == BODY_READY && window->end < fill->part.end) {
		uint64_t room = window->chunk_bytes - window->end % window->chunk_bytes;
		enum pace pace = window_is_at_boundary(window) ? begin_chunk(fill) : PACE_GO_ON;
		struct body_piece piece;

		if (pace != PACE_GO_ON)
			return pace == PACE_PAUSE ? PUMP_WAIT : PUMP_ABANDONED;
		status = body_peek(fill->body, MIN(room, fill->part.end - window->end), &piece);
		if (status != BODY_READY)
			break;

		struct slice bytes = slice_make(piece.data, piece.length);
		bool kept = window_append(window, bytes, fill->span.end - window->end);

		if (kept && fill->fingerprint)
			fingerprint_add(fill->fingerprint, bytes);
		body_consume(fill->body, piece.length);
		if (!kept)
			return PUMP_NO_MEMORY;
	}
	return status == BODY_READY ? end_part(fill) : lack_bytes(fill, status);
}
