/* What streams hold, and which of a group give way when together they hold too much. */
#include "base/log.h"
#include "base/metrics.h"
#include "net/ranking.h"
#include "net/stream_internal.h"

/* A peer that moves this much is keeping up. One that moves less lags further and further. */
#define BRISK_BYTES_PER_MS 64
#define MAX_LAG_MS 60000

/* The gauge moves in steps, so that most requests leave it alone. */
#define GAUGE_STEP_BYTES (64 * KIB)

METRIC_GAUGE(held_bytes, "ringside_client_memory_bytes", "",
	     "Memory that client connections and their requests hold.");

int64_t stream_lag_ms(const struct stream *stream)
{
	return MIN(loop_now_ms() - stream->progress_ms, MAX_LAG_MS);
}

void stream_note_progress(struct stream *stream, size_t bytes)
{
	int64_t left_ms = stream_lag_ms(stream) - (int64_t)(bytes / BRISK_BYTES_PER_MS);

	stream->progress_ms = loop_now_ms() - MAX(left_ms, 0);
}

void stream_forgive_lag(struct stream *stream)
{
	stream->progress_ms = loop_now_ms();
}

struct account *stream_account(struct stream *stream)
{
	return &stream->account;
}

static void update_gauge(struct stream_group *group)
{
	size_t bytes = align_down(group->budget.used_bytes, GAUGE_STEP_BYTES);

	if (bytes != group->gauged_bytes)
		metric_add(&held_bytes, (int64_t)bytes - (int64_t)group->gauged_bytes);
	group->gauged_bytes = bytes;
}

void stream_weigh(struct stream *stream)
{
	if (!stream->account.budget)
		return;
	account_update(&stream->account, &stream->own_bytes,
		       sizeof(*stream) + stream->input.capacity + stream->receiving.capacity +
			       batch_weight(stream->queued) + batch_weight(stream->flying) +
			       (stream->tls ? tls_session_weight(stream->tls) : 0));
	update_gauge(stream->group);
}

void stream_write_off(struct stream *stream)
{
	if (!stream->account.budget)
		return;
	account_write_off(&stream->account);
	update_gauge(stream->group);
}

/* It goes first, so that its memory is free before the others take more. */
void stream_shed(struct stream *stream, enum stream_error error)
{
	stream_write_off(stream);
	stream_fail(stream, error);
	task_schedule_first(&stream->step);
	if (stream->owner)
		task_schedule_first(stream->owner);
}

/* Freeing an eighth at a time spreads the cost of looking at every stream. */
static void shed_worst(struct budget *budget)
{
	struct stream_group *group = CONTAINER_OF(budget, struct stream_group, budget);
	struct ranking ranking = { 0 };

	log_throttled("clients hold more than client_memory, so the slowest are being closed");
	list_for_each(link, &group->streams) {
		struct stream *stream = CONTAINER_OF(link, struct stream, group_link);

		if (stream->account.budget)
			ranking_add(&ranking, stream->account.bytes, stream_lag_ms(stream));
	}
	ranking_draw_border(&ranking, budget->used_bytes - budget->limit_bytes / 8 * 7);
	list_for_each(link, &group->streams) {
		struct stream *stream = CONTAINER_OF(link, struct stream, group_link);

		if (stream->account.budget &&
		    ranking_takes(&ranking, stream->account.bytes, stream_lag_ms(stream)))
			stream_shed(stream, STREAM_SHED);
	}
}

void stream_group_limit_memory(struct stream_group *group, size_t limit_bytes)
{
	group->budget.limit_bytes = limit_bytes;
	group->budget.overdrawn = shed_worst;
}
