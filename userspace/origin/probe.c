#include "origin/probe.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/random.h"
#include "origin/check.h"

/* The first probes of many zones are spread over this time. */
#define FIRST_DELAY_MS 1000

struct origin_probe {
	struct list link;
	struct origin *origin; /* whose group it holds */
	struct origin_probe_options options;
	struct arena arena; /* for their text */
	bool is_kept;

	struct origin_fetch *fetch; /* NULL between probes */
	struct task task;
	struct timer timer; /* for the fetch, or else until the next */
	unsigned streak; /* of results that contradict the verdict */
};

static struct list probes = { &probes, &probes };

/* `failure` is NULL after a good answer. */
static void note(struct origin_probe *probe, const char *failure, unsigned status)
{
	struct origin *origin = probe->origin;
	bool has_failed = failure != NULL;

	probe->streak = has_failed == origin->is_unwell ? 0 : probe->streak + 1;
	if (probe->streak < (has_failed ? ORIGIN_PROBE_FALLS : ORIGIN_PROBE_RISES))
		return;
	probe->streak = 0;
	origin->is_unwell = has_failed;
	if (!has_failed)
		log_line("origin %s passes its health probes again", origin->url);
	else if (status)
		log_line("origin %s fails its health probes: status %u", origin->url, status);
	else
		log_line("origin %s fails its health probes: %s", origin->url, failure);
}

/* False while it has to wait. A lack of connections or memory says nothing of the origin. */
static bool judge(struct origin_probe *probe)
{
	enum origin_event event = origin_fetch_poll(probe->fetch);

	if (event == ORIGIN_RESPONSE) {
		unsigned status = origin_fetch_response(probe->fetch)->status;
		bool is_good = status < ORIGIN_STATUS_LIMIT && probe->options.is_good[status];

		note(probe, is_good ? NULL : "a wrong status", status);
	} else if (event == ORIGIN_FAILED) {
		struct origin_failure failure = origin_fetch_failure(probe->fetch);

		if (failure.status != 503)
			note(probe, failure.token, 0);
	} else if (!timer_has_expired(&probe->timer)) {
		return false;
	} else if (!origin_fetch_is_queued(probe->fetch)) {
		note(probe, "no answer in time", 0);
	}
	return true;
}

static void ask(struct origin_probe *probe)
{
	struct http_field agent = { http_field_name(HTTP_USER_AGENT), SLICE("ringside-probe"),
				    HTTP_USER_AGENT };
	const struct http_request request = {
		.method = SLICE("GET"),
		.host = probe->options.host,
		.target = probe->options.target,
		.version = HTTP_VERSION_1_1,
		.fields = { &agent, 1, 1, UINT64_C(1) << HTTP_USER_AGENT, NULL },
	};

	probe->fetch = origin_fetch_start_check(probe->origin, ORIGIN_CHECK_HEALTH, &request,
						&probe->task);
}

static void run(struct task *task)
{
	struct origin_probe *probe = CONTAINER_OF(task, struct origin_probe, task);

	if (probe->fetch ? !judge(probe) : !timer_has_expired(&probe->timer))
		return;
	if (probe->fetch) {
		origin_fetch_close(probe->fetch);
		probe->fetch = NULL;
	} else {
		ask(probe);
	}
	timer_start(&probe->timer,
		    probe->fetch ? probe->options.timeout_ms : probe->options.interval_ms);
}

static struct origin_probe *create(struct origin *origin, int64_t interval_ms)
{
	struct origin_probe *probe = calloc(1, sizeof(*probe));

	if (!probe)
		return NULL;
	refcount_hold(&origin->group->references);
	probe->origin = origin;
	origin->probe = probe;
	list_append(&probes, &probe->link);
	task_init(&probe->task, run);
	timer_init(&probe->timer, &probe->task);
	timer_start(&probe->timer, random_quick() % MIN(interval_ms, FIRST_DELAY_MS));
	return probe;
}

static void destroy(struct origin_probe *probe)
{
	origin_fetch_close(probe->fetch);
	timer_stop(&probe->timer);
	task_cancel(&probe->task);
	list_remove(&probe->link);
	probe->origin->probe = NULL;
	probe->origin->is_unwell = false;
	origin_group_drop(probe->origin->group);
	arena_release(&probe->arena);
	free(probe);
}

bool origin_probes_keep(struct origin_group *group, const struct origin_probe_options *options)
{
	for (size_t i = 0; i < group->count; i++) {
		struct origin *origin = &group->origins[i];
		struct origin_probe *probe = origin->probe ?: create(origin, options->interval_ms);

		if (!probe)
			return false;
		arena_release(&probe->arena);
		arena_init(&probe->arena, HTTP_ARENA_BYTES);
		probe->options = *options;
		probe->options.target = arena_copy(&probe->arena, options->target);
		probe->options.host = arena_copy(&probe->arena, options->host);
		probe->is_kept = !probe->arena.overflowed;
		if (!probe->is_kept)
			return false;
	}
	return true;
}

void origin_probes_sweep(void)
{
	list_for_each(link, &probes) {
		struct origin_probe *probe = CONTAINER_OF(link, struct origin_probe, link);

		if (probe->is_kept)
			probe->is_kept = false;
		else
			destroy(probe);
	}
}
