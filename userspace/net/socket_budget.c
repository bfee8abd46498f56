#include "net/socket_budget.h"

#include <linux/sock_diag.h>

#include "base/log.h"
#include "net/ranking.h"
#include "net/stream_internal.h"

/* A socket with empty queues: itself, its file and inode, and a waiting receive. */
#define EMPTY_SOCKET_BYTES (5 * KIB)

/* A few sockets that the kernel tunes freely would use up a budget of this size. */
#define SMALL_LIMIT_BYTES (32 * MIB)
#define TIGHT_RECEIVE_BYTES (192 * KIB) /* the kernel doubles it */

/* About what TCP sends without waiting for the peer. */
#define FIRST_FLIGHT_BYTES (16 * KIB)

/* A receive queue fills unseen. The more streams there are to look at, the less often. */
#define SURVEY_EVERY_MS 50
#define STREAMS_PER_EXTRA_MS 100

static __thread struct {
	size_t limit_bytes;
	size_t possible_bytes; /* what the queues could come to, as of the last survey */
	size_t added_bytes; /* since then */
	bool is_tight; /* queues are kept short, at some cost in speed */
	struct list streams;
	struct task survey, cleanup;
	struct timer timer;
} budget;

static bool is_counted(const struct stream *stream)
{
	return !list_is_empty(&stream->socket_link);
}

/* Sets `socket_bytes`, and returns what that could grow to without our doing anything. */
static size_t measure(struct stream *stream)
{
	uint32_t held[SK_MEMINFO_VARS] = { 0 };
	bool may_fill = stream->bulk || !stream->accepted;

	if (stream->socket_is_busy && !stream->error)
		getsockopt(stream->fd, SOL_SOCKET, SO_MEMINFO, held, &(socklen_t){ sizeof(held) });

	size_t sending = held[SK_MEMINFO_WMEM_QUEUED], received = held[SK_MEMINFO_RMEM_ALLOC];

	stream->socket_bytes = stream->error ? 0 : EMPTY_SOCKET_BYTES + sending + received;
	stream->socket_is_busy &= may_fill || sending || received;
	if (may_fill && held[SK_MEMINFO_RCVBUF] > received)
		return stream->socket_bytes + held[SK_MEMINFO_RCVBUF] - received;
	return stream->socket_bytes;
}

/* A connection that we made is to blame only if a client keeps us from reading it. */
static bool may_shed(const struct stream *stream)
{
	return !stream->error && (stream->accepted || stream_is_backed_up(stream));
}

/* The owner of a connection that we made keeps it open until its input is read. */
static void shed(struct stream *stream)
{
	const struct sockaddr nobody = { .sa_family = AF_UNSPEC };

	stream_shed(stream, STREAM_SHED);
	if (!stream->accepted)
		(void)connect(stream->fd, &nobody, sizeof(nobody)); /* resets and empties it */
}

static void shed_worst(size_t excess_bytes)
{
	struct ranking ranking = { 0 };

	log_throttled("sockets hold more than their share of memory, so the slowest are being "
		      "closed");
	list_for_each(link, &budget.streams) {
		struct stream *stream = CONTAINER_OF(link, struct stream, socket_link);

		if (may_shed(stream))
			ranking_add(&ranking, stream->socket_bytes, stream_lag_ms(stream));
	}
	ranking_draw_border(&ranking, excess_bytes);
	list_for_each(link, &budget.streams) {
		struct stream *stream = CONTAINER_OF(link, struct stream, socket_link);

		if (may_shed(stream) &&
		    ranking_takes(&ranking, stream->socket_bytes, stream_lag_ms(stream)))
			shed(stream);
	}
}

static void survey(struct task *task)
{
	size_t held_bytes = 0, count = 0;

	(void)task;
	budget.possible_bytes = budget.added_bytes = 0;
	list_for_each(link, &budget.streams) {
		struct stream *stream = CONTAINER_OF(link, struct stream, socket_link);

		budget.possible_bytes += measure(stream);
		held_bytes += stream->socket_bytes;
		count++;
	}
	if (held_bytes > budget.limit_bytes)
		shed_worst(held_bytes - budget.limit_bytes / 8 * 7);

	bool is_crowded = held_bytes > budget.limit_bytes / 2;

	budget.is_tight = is_crowded || budget.limit_bytes <= SMALL_LIMIT_BYTES;
	if (is_crowded || budget.possible_bytes > budget.limit_bytes)
		timer_start(&budget.timer,
			    SURVEY_EVERY_MS + (int64_t)(count / STREAMS_PER_EXTRA_MS));
}

/* Waiting for an eighth of the limit spreads the cost of looking at every stream. */
static void add(size_t bytes)
{
	/* Queues must be shortened at half the limit, while that can still spare everyone. */
	size_t mark_bytes = budget.is_tight ? budget.limit_bytes : budget.limit_bytes / 2;

	budget.added_bytes += bytes;
	if (budget.possible_bytes + budget.added_bytes > mark_bytes &&
	    budget.added_bytes > budget.limit_bytes / 8)
		task_schedule_first(&budget.survey);
}

static void stop(struct task *task)
{
	(void)task;
	timer_stop(&budget.timer);
	task_cancel(&budget.survey);
	budget.limit_bytes = 0;
}

void socket_budget_start(size_t limit_bytes)
{
	budget.limit_bytes = limit_bytes;
	budget.possible_bytes = budget.added_bytes = 0;
	budget.is_tight = limit_bytes <= SMALL_LIMIT_BYTES;
	list_init(&budget.streams);
	task_init(&budget.survey, survey);
	timer_init(&budget.timer, &budget.survey);
	task_init(&budget.cleanup, stop);
	loop_at_destroy(&budget.cleanup);
}

void socket_budget_join(struct stream *stream)
{
	if (!budget.limit_bytes)
		return;
	list_append(&budget.streams, &stream->socket_link);
	if (budget.is_tight && stream->accepted)
		stream_limit_unsent(stream);
	else if (budget.is_tight)
		setsockopt(stream->fd, SOL_SOCKET, SO_RCVBUF, &(int){ TIGHT_RECEIVE_BYTES },
			   sizeof(int));
	add(EMPTY_SOCKET_BYTES);
}

void socket_budget_leave(struct stream *stream)
{
	list_remove(&stream->socket_link);
}

void socket_budget_note_sent(struct stream *stream, size_t bytes)
{
	if (!is_counted(stream))
		return;
	stream->socket_is_busy = true;
	if (budget.is_tight && bytes > FIRST_FLIGHT_BYTES)
		stream_limit_unsent(stream);
	add(bytes);
}

/* The kernel grows a receive buffer to a multiple of what is read in a round trip. */
void socket_budget_note_received(struct stream *stream, size_t bytes)
{
	if (!is_counted(stream))
		return;
	stream->socket_is_busy = true;
	add(4 * bytes);
}

bool socket_budget_must_drain(const struct stream *stream)
{
	return is_counted(stream) && stream->accepted &&
	       stream->sent_bytes > (budget.is_tight ? 0 : FIRST_FLIGHT_BYTES);
}
