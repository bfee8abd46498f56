#include "anycast/part.h"

#include <stdlib.h>

#include "anycast/health.h"
#include "anycast/shedder.h"
#include "base/clock.h"
#include "base/log.h"
#include "cluster/traits.h"
#include "config/schema.h"
#include "edge/worker.h"
#include "node/parts.h"

#define STEP_MS 50
#define MIN_LOAD_SAMPLE_US 500000

/* The first report that a daemon gets is about the time before it. */
#define FAULTY_REPORTS 2

/* How long after this node the other members may learn that it drains, and the most to wait. */
#define PEER_LAG_MS 500
#define MAX_CLUSTER_WAIT_MS 5000

struct anycast {
	struct node *node;
	const struct config_anycast *settings;
	struct shedder *shedder; /* NULL on a single node */

	struct anycast_report report;
	json_t *sessions;
	int64_t heard_ms; /* 0 before the first report */
	unsigned faulty_reports; /* in a row, up to FAULTY_REPORTS */
	bool is_degraded; /* as the cluster has been told */

	int64_t sampled_us, worker_cpu_us;
	unsigned cpu_percent;
	uint64_t turned_away; /* by the last report */
	bool is_full; /* it turned some away between the last two, so perhaps a probe too */

	bool is_stopping;
	struct task step, *stop;
	struct timer step_timer;
	int64_t stop_due_ms;
};

/* An announcer that has said nothing for this long has been killed by its watchdog. */
static int64_t silence_limit_ms(const struct config_anycast *settings)
{
	return settings->probe.interval_ms + 2 * settings->probe.timeout_ms + settings->watchdog_ms;
}

static bool is_silent_for(const struct anycast *anycast, int64_t extra_ms)
{
	return !anycast->heard_ms || clock_monotonic_ms() - anycast->heard_ms >
					     silence_limit_ms(anycast->settings) + extra_ms;
}

static bool route_has_gone(const struct anycast *anycast)
{
	return anycast->report.converged || is_silent_for(anycast, anycast->settings->converge_ms);
}

static bool is_listed_as_active(struct cluster *cluster)
{
	struct cluster_view *view = cluster_hold_view(cluster);
	bool active =
		view->self != CLUSTER_NOBODY && view->members[view->self].state == MEMBER_ACTIVE;

	cluster_view_drop(view);
	return active;
}

/* Members steer new connections here until they hear of the drain, so the listeners must stay. */
static bool cluster_has_followed(struct anycast *anycast)
{
	struct cluster *cluster = anycast->node->facts.cluster;
	int64_t now_ms = clock_monotonic_ms();

	if (!cluster)
		return true;
	if (!anycast->stop_due_ms)
		anycast->stop_due_ms = now_ms + MAX_CLUSTER_WAIT_MS;
	if (!is_listed_as_active(cluster))
		anycast->stop_due_ms = MIN(anycast->stop_due_ms, now_ms + PEER_LAG_MS);
	return now_ms >= anycast->stop_due_ms;
}

static void step(struct task *task)
{
	struct anycast *anycast = CONTAINER_OF(task, struct anycast, step);

	if (!atomic_load(&anycast->node->is_asked_to_drain))
		return;
	if (route_has_gone(anycast))
		node_set_draining(anycast->node, true);
	if (node_state(anycast->node) == NODE_READY ||
	    (anycast->stop && !cluster_has_followed(anycast)))
		timer_start(&anycast->step_timer, STEP_MS);
	else if (anycast->stop)
		task_schedule(anycast->stop);
}

static bool set_draining(struct node *node, bool draining)
{
	struct anycast *anycast = node->facts.anycast;

	if (anycast->is_stopping)
		return false;
	atomic_store(&anycast->node->is_asked_to_drain, draining);
	task_schedule(&anycast->step);
	return draining || node_set_draining(node, false);
}

static bool delay_stop(struct node *node, struct task *stop)
{
	struct anycast *anycast = node->facts.anycast;

	if (anycast->is_stopping) {
		anycast->stop = NULL;
		task_cancel(stop);
		return false;
	}
	log_line("withdrawing the route before stopping");
	set_draining(node, true);
	anycast->is_stopping = true;
	anycast->stop = stop;
	return true;
}

static void sample_cpu(struct anycast *anycast)
{
	const struct node *node = anycast->node;
	int64_t now_us = clock_monotonic_us(), used_us = 0;
	clockid_t clock;

	if (now_us - anycast->sampled_us < MIN_LOAD_SAMPLE_US)
		return;
	for (unsigned i = 0; i < node->started_workers; i++)
		if (pthread_getcpuclockid(node->workers[i]->thread, &clock) == 0)
			used_us += clock_read_us(clock);
	anycast->cpu_percent =
		(unsigned)(100 * MAX(used_us - anycast->worker_cpu_us, 0) /
			   (now_us - anycast->sampled_us) / node->facts.worker_count);
	anycast->worker_cpu_us = used_us;
	anycast->sampled_us = now_us;
}

/* Of the fullest worker, since that one turns clients away. Idle connections make room. */
static unsigned busy_connection_percent(struct node *node)
{
	struct zone_set *zone_set = node_hold_zones(node);
	uint64_t limit = MAX(node_max_connections(node, zone_set->config), 1), most = 0;

	zone_set_drop(zone_set);
	for (unsigned i = 0; i < node->started_workers; i++) {
		uint64_t connections = atomic_load(&node->workers[i]->connections);
		uint64_t requests = atomic_load(&node->workers[i]->running_requests);

		most = MAX(most, MIN(connections, requests));
	}
	return (unsigned)(100 * most * node->facts.worker_count / limit);
}

static bool wants_to_shed(const struct anycast *anycast)
{
	return anycast->report.wants_to_shed && !is_silent_for(anycast, 0);
}

static bool is_faulty(const struct node *node)
{
	const struct anycast *anycast = node->facts.anycast;

	return anycast->faulty_reports == FAULTY_REPORTS && !is_silent_for(anycast, 0);
}

/* True if that is news. */
static bool tell_of_degrading(struct anycast *anycast)
{
	bool degraded = anycast->report.state == ROUTE_DEGRADED && !is_silent_for(anycast, 0);

	if (!anycast->node->facts.cluster || degraded == anycast->is_degraded)
		return false;
	cluster_set_degraded(anycast->node->facts.cluster, degraded);
	anycast->is_degraded = degraded;
	return true;
}

void anycast_take_report(struct node *node, const struct anycast_report *report, json_t *sessions)
{
	struct anycast *anycast = node->facts.anycast;
	uint64_t turned_away = atomic_load(&node->turned_away);
	bool was_faulty = is_faulty(node);

	anycast->is_full = turned_away != anycast->turned_away;
	anycast->turned_away = turned_away;
	anycast->report = *report;
	json_decref(anycast->sessions);
	anycast->sessions = json_incref(sessions);
	anycast->heard_ms = clock_monotonic_ms();
	/* Unless the answer tells of a drain, the announcer may announce on the strength of it. */
	anycast->report.converged &= atomic_load(&anycast->node->is_asked_to_drain);
	if (report->state == ROUTE_WITHDRAWN && !report->healthy)
		anycast->faulty_reports = MIN(anycast->faulty_reports + 1, FAULTY_REPORTS);
	else
		anycast->faulty_reports = 0;
	if (tell_of_degrading(anycast) || is_faulty(node) != was_faulty)
		parts_update(node);
	/* The next report then learns which of them did not stir. */
	node_poke_workers(node);
}

struct anycast_status anycast_status(const struct node *node)
{
	struct anycast *anycast = node->facts.anycast;
	unsigned connection_percent =
		anycast->is_full ? 100 : busy_connection_percent(anycast->node);
	struct anycast_status status = {
		.route = anycast->report,
		.announcer_is_silent = is_silent_for(anycast, 0),
		.load_percent = MAX(anycast->cpu_percent, connection_percent),
		.may_shed = wants_to_shed(anycast) &&
			    (!anycast->shedder || shedder_is_allowed(anycast->shedder)),
	};

	if (status.announcer_is_silent)
		status.route = (struct anycast_report){ .reason = "the announcer is not running" };
	else
		status.sessions = anycast->sessions;
	return status;
}

static const struct node_presence presence = { set_draining, delay_stop, is_faulty };

static bool start(struct node *node, struct error *error)
{
	const struct config_anycast *settings = node->config->anycast;

	if (!settings)
		return true;

	struct anycast *anycast = node->facts.anycast = calloc(1, sizeof(*anycast));

	if (!anycast)
		return error_set(error, "out of memory");
	node->facts.presence = &presence;
	anycast->node = node;
	anycast->settings = settings;
	task_init(&anycast->step, step);
	timer_init(&anycast->step_timer, &anycast->step);
	if (!node->facts.cluster)
		return true;
	anycast->shedder =
		shedder_start(node->facts.cluster, settings->overload.floor_percent, error);
	return anycast->shedder;
}

static void update(struct node *node)
{
	struct anycast *anycast = node->facts.anycast;

	if (!anycast)
		return;
	sample_cpu(anycast);
	tell_of_degrading(anycast);
	if (anycast->shedder)
		shedder_ask(anycast->shedder, wants_to_shed(anycast));
}

static void leave(struct node *node)
{
	struct anycast *anycast = node->facts.anycast;

	if (!anycast)
		return;
	timer_stop(&anycast->step_timer);
	task_cancel(&anycast->step);
	shedder_stop(anycast->shedder);
	anycast->shedder = NULL;
}

static void close_anycast(struct node *node)
{
	if (node->facts.anycast)
		json_decref(node->facts.anycast->sessions);
	free(node->facts.anycast);
}

static bool same_settings(const void *a, const void *b, size_t size)
{
	const struct config_anycast *const *first = a, *const *second = b;

	(void)size;
	return anycast_settings_are_same(*first, *second);
}

static const struct key keys[] = {
	KEY(config, "anycast", anycast, anycast_section, "the route that this node announces",
	    .flags = KEY_POINTER, .is_same = same_settings),
	{ 0 },
};

const struct node_part anycast_part = {
	.keys = keys,
	.check = anycast_settings_check,
	.start = start,
	.update = update,
	.leave = leave,
	.close = close_anycast,
	.answer = health_answer,
	.routes = anycast_routes,
	.section = "anycast",
	.describe = anycast_describe,
	.expose = anycast_expose,
};
