#include "origin/pool.h"

#include "base/pool.h"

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

/* One thread's share of one origin. It lasts while it has leases or idle connections. */
struct origin_pool {
	struct origin_pool *next; /* in its bucket */
	struct origin *origin;
	size_t users;
	struct list idle; /* the most recently used is last */
	struct task shed;
	unsigned turns_taken;
	struct list turn_queue;

	/* Under the origin's lock. */
	struct list link, waiters;
	struct wakeup wakeup;
};

struct idle_connection {
	struct list link;
	struct origin_pool *pool;
	struct stream *stream;
	int64_t opened_ms, idle_since_ms;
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
	struct origin *origin = pool->origin;

	if (--pool->users)
		return;
	pthread_mutex_lock(&origin->lock);
	list_remove(&pool->link);
	pthread_mutex_unlock(&origin->lock);
	wakeup_cancel(&pool->wakeup);
	task_cancel(&pool->shed);
	*pool_locate(origin) = pool->next;
	pool_give(pool, sizeof(*pool));
	origin_group_drop(origin->group);
}

/* With the origin locked. */
static void dequeue(struct origin_lease *lease)
{
	list_remove(&lease->queue_link);
	list_remove(&lease->pool_link);
	lease->pool->origin->queued--;
}

/* With the origin locked, which the lease's thread waits for before it lets the lease go. */
static void grant(struct origin_lease *lease)
{
	dequeue(lease);
	lease->granted = true;
	wakeup_send(&lease->wakeup);
}

static void free_slot(struct origin *origin)
{
	pthread_mutex_lock(&origin->lock);
	if (origin->queued)
		grant(CONTAINER_OF(origin->queue.next, struct origin_lease, queue_link));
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
	free_slot(idle->pool->origin);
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
	pool->users++;
	list_for_each(link, &pool->idle)
		if (all || pool->origin->queued)
			idle_close(CONTAINER_OF(link, struct idle_connection, link));
	pool_leave(pool);
}

static void shed_run(struct task *task)
{
	close_idle(CONTAINER_OF(task, struct origin_pool, shed), false);
}

void origin_thread_finish(void)
{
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
	*pool = (struct origin_pool){ .origin = origin, .users = 1 };
	refcount_hold(&origin->group->references);
	list_init(&pool->idle);
	list_init(&pool->waiters);
	list_init(&pool->turn_queue);
	task_init(&pool->shed, shed_run);
	wakeup_init(&pool->wakeup, &pool->shed);
	pthread_mutex_lock(&origin->lock);
	list_append(&origin->pools, &pool->link);
	pthread_mutex_unlock(&origin->lock);
	return pool;
}

static void adopt(struct origin_lease *lease, struct stream *stream, int64_t opened_ms)
{
	lease->stream = stream;
	lease->opened_ms = opened_ms;
	lease->reused = true;
	stream_set_owner(stream, lease->wakeup.task);
}

static void take_idle(struct origin_lease *lease, int64_t max_idle_ms)
{
	struct idle_connection *idle =
		CONTAINER_OF(lease->pool->idle.previous, struct idle_connection, link);

	if (loop_now_ms() - idle->idle_since_ms < max_idle_ms && is_quiet(idle->stream))
		adopt(lease, idle->stream, idle->opened_ms);
	else
		stream_close(idle->stream, STREAM_FLUSH);
	lease->granted = true;
	idle_destroy(idle);
}

/* With the origin locked. */
static void enqueue(struct origin_lease *lease, struct origin *origin)
{
	lease->queued_ms = loop_now_ms();
	list_append(&origin->queue, &lease->queue_link);
	list_append(&lease->pool->waiters, &lease->pool_link);

	/* No connection goes idle while there is a queue, so the pools need telling only once. */
	if (origin->queued++ == 0)
		list_for_each(link, &origin->pools)
			wakeup_send(&CONTAINER_OF(link, struct origin_pool, link)->wakeup);
}

enum origin_fault origin_lease_start(struct origin_lease *lease, struct origin *origin,
				     int64_t max_idle_ms, struct task *task)
{
	enum origin_fault fault = ORIGIN_FAULT_NONE;

	*lease = (struct origin_lease){ .pool = pool_enter(origin), .opened_ms = loop_now_ms() };
	if (!lease->pool)
		return ORIGIN_FAULT_EXHAUSTED;
	wakeup_init(&lease->wakeup, task);
	list_init(&lease->turn_link);
	if (!list_is_empty(&lease->pool->idle)) {
		take_idle(lease, max_idle_ms);
		return fault;
	}
	pthread_mutex_lock(&origin->lock);
	if (origin->connections < origin->group->max_connections) {
		origin->connections++;
		lease->granted = true;
	} else if (origin->queued < ORIGIN_MAX_QUEUED) {
		enqueue(lease, origin);
	} else {
		fault = ORIGIN_FAULT_LIMIT;
	}
	pthread_mutex_unlock(&origin->lock);
	if (fault) {
		pool_leave(lease->pool);
		lease->pool = NULL;
	}
	return fault;
}

/* After this no other thread knows of the lease, and `granted` is final. */
static void leave_queue(struct origin_lease *lease)
{
	struct origin *origin = lease->pool->origin;

	if (!lease->queued_ms)
		return;
	pthread_mutex_lock(&origin->lock);
	if (!lease->granted)
		dequeue(lease);
	pthread_mutex_unlock(&origin->lock);
	wakeup_cancel(&lease->wakeup);
}

void origin_lease_ask_for_turn(struct origin_lease *lease)
{
	lease->has_turn = lease->pool->turns_taken < DIAL_TURNS;
	if (lease->has_turn)
		lease->pool->turns_taken++;
	else
		list_append(&lease->pool->turn_queue, &lease->turn_link);
}

/* Takes the first out of the queue for turns, and schedules its task. NULL if there is none. */
static struct origin_lease *call_next(struct origin_pool *pool)
{
	struct list *link = list_pop(&pool->turn_queue);
	struct origin_lease *next =
		link ? CONTAINER_OF(link, struct origin_lease, turn_link) : NULL;

	if (next)
		task_schedule(next->wakeup.task);
	return next;
}

void origin_lease_end_turn(struct origin_lease *lease)
{
	list_remove(&lease->turn_link);
	if (!lease->has_turn)
		return;

	struct origin_lease *next = call_next(lease->pool);

	lease->has_turn = false;
	if (next)
		next->has_turn = true;
	else
		lease->pool->turns_taken--;
}

static void lease_forget(struct origin_lease *lease)
{
	origin_lease_end_turn(lease);
	pool_leave(lease->pool);
	lease->pool = NULL;
	lease->stream = NULL;
}

void origin_lease_close(struct origin_lease *lease, enum stream_close how)
{
	if (!lease->pool)
		return;
	leave_queue(lease);
	if (lease->stream)
		stream_close(lease->stream, how);
	if (lease->granted)
		free_slot(lease->pool->origin);
	lease_forget(lease);
}

static bool pass_to_waiter(const struct origin_lease *lease)
{
	struct origin_pool *pool = lease->pool;
	struct origin *origin = pool->origin;
	bool passed = false;

	pthread_mutex_lock(&origin->lock);
	if (!list_is_empty(&pool->waiters)) {
		struct origin_lease *first =
			CONTAINER_OF(origin->queue.next, struct origin_lease, queue_link);
		struct origin_lease *local =
			CONTAINER_OF(pool->waiters.next, struct origin_lease, pool_link);

		passed = local->queued_ms - first->queued_ms <= OVERTAKE_MS;
		if (passed) {
			adopt(local, lease->stream, lease->opened_ms);
			grant(local);
		}
	}
	pthread_mutex_unlock(&origin->lock);
	return passed;
}

static bool keep_idle(const struct origin_lease *lease)
{
	struct idle_connection *idle = pool_take(sizeof(*idle));

	if (!idle)
		return false;
	*idle = (struct idle_connection){ .pool = lease->pool,
					  .stream = lease->stream,
					  .opened_ms = lease->opened_ms,
					  .idle_since_ms = loop_now_ms() };
	idle->pool->users++;
	list_append(&idle->pool->idle, &idle->link);
	task_init(&idle->task, idle_run);
	timer_init(&idle->timer, &idle->task);
	timer_start(&idle->timer, IDLE_TIMEOUT_MS);
	stream_set_owner(idle->stream, &idle->task);
	return true;
}

void origin_lease_return(struct origin_lease *lease)
{
	bool reusable = is_quiet(lease->stream) && loop_now_ms() - lease->opened_ms < MAX_AGE_MS;
	struct origin_lease *next = reusable ? call_next(lease->pool) : NULL;

	/* That one has a slot of its own. */
	if (next) {
		adopt(next, lease->stream, lease->opened_ms);
		lease->stream = NULL;
	}
	if (next || !reusable ||
	    !(lease->pool->origin->queued ? pass_to_waiter(lease) : keep_idle(lease))) {
		origin_lease_close(lease, STREAM_FLUSH);
		return;
	}
	leave_queue(lease);
	lease_forget(lease);
}
