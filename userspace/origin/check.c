#include "origin/check.h"

#include "base/log.h"
#include "base/pool.h"

struct origin_check {
	struct list link;
	struct origin *origin;
	struct origin_fetch *fetch; /* keeps the origin alive */
	struct task task;
	struct timer timer;
};

static __thread struct list checks;

static void finish(struct origin_check *check, bool is_dead)
{
	if (breaker_settle_doubts(&check->origin->breaker, is_dead, loop_now_ms()))
		log_line(
			"origin %s is down: %d paths in a row were too slow, and HEAD / failed too",
			check->origin->url, BREAKER_FAILURES);
	origin_fetch_close(check->fetch);
	list_remove(&check->link);
	timer_stop(&check->timer);
	task_cancel(&check->task);
	pool_give(check, sizeof(*check));
}

/* A check that this node had no connection or memory for says nothing of the origin. */
static void run(struct task *task)
{
	struct origin_check *check = CONTAINER_OF(task, struct origin_check, task);
	enum origin_event event = origin_fetch_poll(check->fetch);

	if (event == ORIGIN_RESPONSE)
		finish(check, false);
	else if (event == ORIGIN_FAILED)
		finish(check, origin_fetch_failure(check->fetch).status != 503);
	else if (timer_has_expired(&check->timer))
		finish(check, !origin_fetch_is_queued(check->fetch));
}

void origin_check_start(struct origin *origin, struct slice client_host)
{
	struct http_request request = { .method = SLICE("HEAD"),
					.host = client_host,
					.target = SLICE("/"),
					.version = HTTP_VERSION_1_1 };
	struct origin_check *check = pool_take(sizeof(*check));

	if (!check) {
		breaker_settle_doubts(&origin->breaker, false, loop_now_ms());
		return;
	}
	*check = (struct origin_check){ .origin = origin };
	task_init(&check->task, run);
	timer_init(&check->timer, &check->task);
	if (!checks.next)
		list_init(&checks);
	list_append(&checks, &check->link);
	timer_start(&check->timer, origin->group->connect_timeout_ms);
	check->fetch = origin_fetch_start_check(origin, ORIGIN_CHECK_HANG, &request, &check->task);
	if (!check->fetch)
		finish(check, false);
}

void origin_checks_cancel(void)
{
	if (!checks.next)
		return;
	list_for_each(link, &checks)
		finish(CONTAINER_OF(link, struct origin_check, link), false);
}
