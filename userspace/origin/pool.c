#include "origin/pool.h"

#include "base/pool.h"
#include "origin/check.h"
#include "origin/guests.h"

#define IDLE_TIMEOUT_MS 30000

/* Without a limit on age, a busy connection would never follow a change in DNS. */
#define MAX_AGE_MS 600000

/*
 * A connection cannot move to another thread, only be closed for it. So a waiter of the same thread
 * goes first, unless it came this much later than the first in the queue.
 */
#define OVERTAKE_MS 50

#define BUCKET_BITS 12
#define DIAL_TURNS 4

/* One thread's share of one origin. It lasts while it has permits or idle connections. */
struct origin_pool {
	struct origin_pool *next; /* in its bucket */
	struct origin *origin;
	struct origin *sponsor; /* has the limit, the queue and the lock */
	size_t users;
	struct list idle; /* the most recently used is last */
	struct list reserved; /* idle too, but each for its holder alone */
	struct task shed;
	unsigned turns_taken;
	struct list turn_queue;

	/* Under the sponsor's lock. */
	struct list link, waiters;
	struct wakeup wakeup;
};

struct idle_connection {
	struct list link;
	struct origin_pool *pool;
	struct stream *stream;
	int64_t opened_ms, idle_since_ms;
	uint64_t holder; /* 0 unless it is reserved */
	struct task task;
	struct timer timer;
};

static __thread struct origin_pool *buckets[1 << BUCKET_BITS];

/* The pointer to this thread's pool for the origin, or the NULL that ends its bucket. */
static struct origin_pool **pool_locate(const struct origin *origin)
{
	struct origin_pool **place =
		&buckets[(uint64_t)(uintptr_t)origin * 0x9e3779b97f4a7c15 >> (64 - BUCKET_BITS)];

	while (*place && (*place)->origin != origin)
		place = &(*place)->next;
	return place;
}

static void pool_leave(struct origin_pool *pool)
{
	struct origin *origin = pool->sponsor;

	if (--pool->users)
		return;
	pthread_mutex_lock(&origin->lock);
	list_remove(&pool->link);
	pthread_mutex_unlock(&origin->lock);
	wakeup_cancel(&pool->wakeup);
	task_cancel(&pool->shed);
	*pool_locate(pool->origin) = pool->next;
	origin_drop(pool->origin);
	pool_give(pool, sizeof(*pool));
}

/* With the origin locked. */
static void dequeue(struct origin_permit *permit)
{
	list_remove(&permit->queue_link);
	list_remove(&permit->pool_link);
	permit->pool->sponsor->queued--;
}

/* With the origin locked, which the permit's thread waits for before it lets the permit go. */
static void grant(struct origin_permit *permit)
{
	dequeue(permit);
	permit->granted = true;
	wakeup_send(&permit->wakeup);
}

static void free_slot(struct origin *origin)
{
	pthread_mutex_lock(&origin->lock);
	if (origin->queued)
		grant(CONTAINER_OF(origin->queue.next, struct origin_permit, queue_link));
	else
		origin->connections--;
	pthread_mutex_unlock(&origin->lock);
}

static bool is_quiet(const struct stream *stream)
{
	return stream_error(stream) == STREAM_OK && stream_input(stream) == STREAM_INPUT_OPEN &&
	       !stream_peek(stream).length;
}

/* The caller takes over its stream and its slot. */
static void idle_destroy(struct idle_connection *idle)
{
	struct origin_pool *pool = idle->pool;

	list_remove(&idle->link);
	timer_stop(&idle->timer);
	task_cancel(&idle->task);
	pool_give(idle, sizeof(*idle));
	pool_leave(pool);
}

static void idle_close(struct idle_connection *idle)
{
	stream_close(idle->stream, STREAM_FLUSH);
	free_slot(idle->pool->sponsor);
	idle_destroy(idle);
}

static void idle_run(struct task *task)
{
	struct idle_connection *idle = CONTAINER_OF(task, struct idle_connection, task);

	if (timer_has_expired(&idle->timer) || !is_quiet(idle->stream))
		idle_close(idle);
}

static void close_idle(struct origin_pool *pool, bool all)
{
	struct list *lists[] = { &pool->idle, &pool->reserved };

	pool->users++;
	for (size_t i = 0; i < ARRAY_LENGTH(lists); i++)
		list_for_each(link, lists[i])
			if (all || pool->sponsor->queued)
				idle_close(CONTAINER_OF(link, struct idle_connection, link));
	pool_leave(pool);
}

static void shed_run(struct task *task)
{
	close_idle(CONTAINER_OF(task, struct origin_pool, shed), false);
}

void origin_thread_finish(void)
{
	origin_checks_cancel();
	for (size_t i = 0; i < ARRAY_LENGTH(buckets); i++) {
		for (struct origin_pool *pool = buckets[i], *next; pool; pool = next) {
			next = pool->next;
			close_idle(pool, true);
		}
	}
}

static struct origin_pool *pool_enter(struct origin *origin)
{
	struct origin_pool **place = pool_locate(origin), *pool = *place;

	if (pool) {
		pool->users++;
		return pool;
	}
	pool = *place = pool_take(sizeof(*pool));
	if (!pool)
		return NULL;
	*pool = (struct origin_pool){ .origin = origin_hold(origin),
				      .sponsor = origin->sponsor,
				      .users = 1 };
	list_init(&pool->idle);
	list_init(&pool->reserved);
	list_init(&pool->waiters);
	list_init(&pool->turn_queue);
	task_init(&pool->shed, shed_run);
	wakeup_init(&pool->wakeup, &pool->shed);
	pthread_mutex_lock(&pool->sponsor->lock);
	list_append(&pool->sponsor->pools, &pool->link);
	pthread_mutex_unlock(&pool->sponsor->lock);
	return pool;
}

static void adopt(struct origin_permit *permit, struct stream *stream, int64_t opened_ms)
{
	permit->stream = stream;
	permit->opened_ms = opened_ms;
	permit->reused = true;
	stream_set_owner(stream, permit->wakeup.task);
}

static void take_idle(struct origin_permit *permit, struct list *link, int64_t max_idle_ms)
{
	struct idle_connection *idle = CONTAINER_OF(link, struct idle_connection, link);

	if (loop_now_ms() - idle->idle_since_ms < max_idle_ms && is_quiet(idle->stream))
		adopt(permit, idle->stream, idle->opened_ms);
	else
		stream_close(idle->stream, STREAM_FLUSH);
	permit->granted = true;
	idle_destroy(idle);
}

/* With the origin locked. */
static void enqueue(struct origin_permit *permit, struct origin *origin)
{
	permit->queued_ms = loop_now_ms();
	list_append(&origin->queue, &permit->queue_link);
	list_append(&permit->pool->waiters, &permit->pool_link);

	/* No connection goes idle while there is a queue, so the pools need telling only once. */
	if (origin->queued++ == 0)
		list_for_each(link, &origin->pools)
			wakeup_send(&CONTAINER_OF(link, struct origin_pool, link)->wakeup);
}

/* False without memory. */
static bool permit_init(struct origin_permit *permit, struct origin *origin, struct task *task)
{
	*permit = (struct origin_permit){ .pool = pool_enter(origin), .opened_ms = loop_now_ms() };
	wakeup_init(&permit->wakeup, task);
	list_init(&permit->turn_link);
	return permit->pool != NULL;
}

bool origin_permit_resume(struct origin_permit *permit, struct origin *origin, uint64_t holder,
			  struct task *task)
{
	struct origin_pool *pool = *pool_locate(origin);

	if (!pool)
		return false;
	list_for_each(link, &pool->reserved) {
		if (CONTAINER_OF(link, struct idle_connection, link)->holder == holder &&
		    permit_init(permit, origin, task)) {
			take_idle(permit, link, INT64_MAX);
			return true;
		}
	}
	return false;
}

enum origin_fault origin_permit_start(struct origin_permit *permit, struct origin *origin,
				      int64_t max_idle_ms, struct task *task)
{
	enum origin_fault fault = ORIGIN_FAULT_NONE;

	if (!permit_init(permit, origin, task))
		return ORIGIN_FAULT_EXHAUSTED;
	if (!list_is_empty(&permit->pool->idle)) {
		take_idle(permit, permit->pool->idle.previous, max_idle_ms);
		return fault;
	}
	origin = origin->sponsor;
	pthread_mutex_lock(&origin->lock);
	if (origin->connections < origin->group->max_connections) {
		origin->connections++;
		permit->granted = true;
	} else if (origin->queued < ORIGIN_MAX_QUEUED) {
		enqueue(permit, origin);
	} else {
		fault = ORIGIN_FAULT_LIMIT;
	}
	pthread_mutex_unlock(&origin->lock);
	if (fault) {
		pool_leave(permit->pool);
		permit->pool = NULL;
	}
	return fault;
}

/* After this no other thread knows of the permit, and `granted` is final. */
static void leave_queue(struct origin_permit *permit)
{
	struct origin *origin = permit->pool->sponsor;

	if (!permit->queued_ms)
		return;
	pthread_mutex_lock(&origin->lock);
	if (!permit->granted)
		dequeue(permit);
	pthread_mutex_unlock(&origin->lock);
	wakeup_cancel(&permit->wakeup);
}

void origin_permit_ask_for_turn(struct origin_permit *permit)
{
	permit->has_turn = permit->pool->turns_taken < DIAL_TURNS;
	if (permit->has_turn)
		permit->pool->turns_taken++;
	else
		list_append(&permit->pool->turn_queue, &permit->turn_link);
}

/* Takes the first out of the queue for turns, and schedules its task. NULL if there is none. */
static struct origin_permit *call_next(struct origin_pool *pool)
{
	struct list *link = list_pop(&pool->turn_queue);
	struct origin_permit *next =
		link ? CONTAINER_OF(link, struct origin_permit, turn_link) : NULL;

	if (next)
		task_schedule(next->wakeup.task);
	return next;
}

void origin_permit_end_turn(struct origin_permit *permit)
{
	list_remove(&permit->turn_link);
	if (!permit->has_turn)
		return;

	struct origin_permit *next = call_next(permit->pool);

	permit->has_turn = false;
	if (next)
		next->has_turn = true;
	else
		permit->pool->turns_taken--;
}

static void lease_forget(struct origin_permit *permit)
{
	origin_permit_end_turn(permit);
	pool_leave(permit->pool);
	permit->pool = NULL;
	permit->stream = NULL;
}

void origin_permit_close(struct origin_permit *permit, enum stream_close how)
{
	if (!permit->pool)
		return;
	leave_queue(permit);
	if (permit->stream)
		stream_close(permit->stream, how);
	if (permit->granted)
		free_slot(permit->pool->sponsor);
	lease_forget(permit);
}

static bool pass_to_waiter(const struct origin_permit *permit)
{
	struct origin_pool *pool = permit->pool;
	struct origin *origin = pool->sponsor;
	bool passed = false;

	pthread_mutex_lock(&origin->lock);
	if (!list_is_empty(&pool->waiters)) {
		struct origin_permit *first =
			CONTAINER_OF(origin->queue.next, struct origin_permit, queue_link);
		struct origin_permit *local =
			CONTAINER_OF(pool->waiters.next, struct origin_permit, pool_link);

		passed = local->queued_ms - first->queued_ms <= OVERTAKE_MS;
		if (passed) {
			adopt(local, permit->stream, permit->opened_ms);
			grant(local);
		}
	}
	pthread_mutex_unlock(&origin->lock);
	return passed;
}

static bool keep_idle(const struct origin_permit *permit, uint64_t holder)
{
	struct idle_connection *idle = pool_take(sizeof(*idle));

	if (!idle)
		return false;
	*idle = (struct idle_connection){ .pool = permit->pool,
					  .stream = permit->stream,
					  .opened_ms = permit->opened_ms,
					  .idle_since_ms = loop_now_ms(),
					  .holder = holder };
	idle->pool->users++;
	list_append(holder ? &idle->pool->reserved : &idle->pool->idle, &idle->link);
	task_init(&idle->task, idle_run);
	timer_init(&idle->timer, &idle->task);
	timer_start(&idle->timer, IDLE_TIMEOUT_MS);
	stream_set_owner(idle->stream, &idle->task);
	return true;
}

void origin_permit_return(struct origin_permit *permit)
{
	bool reusable = is_quiet(permit->stream) && loop_now_ms() - permit->opened_ms < MAX_AGE_MS;
	struct origin_permit *next = reusable ? call_next(permit->pool) : NULL;

	/* That one has a slot of its own. */
	if (next) {
		adopt(next, permit->stream, permit->opened_ms);
		permit->stream = NULL;
	}
	if (next || !reusable ||
	    !(permit->pool->sponsor->queued ? pass_to_waiter(permit) : keep_idle(permit, 0))) {
		origin_permit_close(permit, STREAM_FLUSH);
		return;
	}
	leave_queue(permit);
	lease_forget(permit);
}

void origin_permit_reserve(struct origin_permit *permit, uint64_t holder)
{
	if (!is_quiet(permit->stream) || permit->pool->sponsor->queued ||
	    !keep_idle(permit, holder)) {
		origin_permit_close(permit, STREAM_FLUSH);
		return;
	}
	leave_queue(permit);
	lease_forget(permit);
}
