#include "anycast/announcer/decision.h"

#include <limits.h>
#include <stdio.h>

#include "anycast/health.h"

/* Shedding itself lowers the load, so taking it up again as quickly would oscillate. */
#define CALM_FACTOR 3

void decision_init(struct decision *decision, const struct config_anycast *settings, int64_t now_ms)
{
	*decision = (struct decision){
		.route.reason = "the announcer has just started",
		.settings = settings,
		.changed_ms = now_ms,
		.load_agreed_ms = now_ms,
	};
}

static void set_route(struct decision *decision, enum route_state state, const char *reason,
		      int64_t now_ms)
{
	struct anycast_report *route = &decision->route;

	if (route->state == ROUTE_WITHDRAWN)
		decision->on_air_since_ms = now_ms;
	if (route->state != state)
		decision->changed_ms = now_ms;
	route->state = state;
	snprintf(route->reason, sizeof(route->reason), "%s", reason);
}

static void weigh_load(struct decision *decision, bool overloaded, int64_t now_ms)
{
	int64_t after_ms = decision->settings->overload.after_ms * (overloaded ? 1 : CALM_FACTOR);

	if (now_ms - decision->load_agreed_ms >= after_ms)
		decision->route.wants_to_shed = overloaded;
	if (decision->route.wants_to_shed == overloaded)
		decision->load_agreed_ms = now_ms;
}

/* The hold-down doubles with each fault, until the node has been steady for the longest one. */
static void hold_down(struct decision *decision, int64_t now_ms)
{
	const struct config_anycast *settings = decision->settings;
	bool was_steady = now_ms - decision->on_air_since_ms >= settings->max_hold_down_ms;
	int64_t doubled_ms = was_steady ? 0 : 2 * decision->hold_down_ms;

	decision->hold_down_ms =
		MIN(MAX(doubled_ms, settings->hold_down_ms), settings->max_hold_down_ms);
	decision->held_until_ms = now_ms + decision->hold_down_ms;
	decision->route.withdrawals++;
}

static void fall(struct decision *decision, const char *problem, int64_t now_ms)
{
	if (decision->route.state > ROUTE_LEAVING)
		hold_down(decision, now_ms);
	set_route(decision, ROUTE_WITHDRAWN, problem, now_ms);
}

static void leave(struct decision *decision, int64_t now_ms)
{
	enum route_state state = decision->route.state;

	if (state > ROUTE_LEAVING)
		state = ROUTE_LEAVING;
	else if (now_ms - decision->changed_ms >= decision->settings->converge_ms)
		state = ROUTE_WITHDRAWN;
	set_route(decision, state, "the node is draining", now_ms);
}

/*
 * A certificate may expire on one node or on all. A lower preference is right for both: it moves
 * the traffic if a better node exists, and changes nothing if none does.
 */
static void offer(struct decision *decision, const struct observation *seen, int64_t now_ms)
{
	if (seen->bad_certificate)
		set_route(decision, ROUTE_DEGRADED, "a certificate has expired or is missing",
			  now_ms);
	else if (seen->stands_back)
		set_route(decision, ROUTE_DEGRADED, HEALTH_STANDS_BACK, now_ms);
	else if (!decision->route.wants_to_shed)
		set_route(decision, ROUTE_ANNOUNCED, "the node is healthy", now_ms);
	else if (seen->may_shed)
		set_route(decision, ROUTE_DEGRADED, "the node is overloaded", now_ms);
	else
		set_route(decision, ROUTE_ANNOUNCED,
			  "the node is overloaded, but has no leave from the cluster to shed",
			  now_ms);
}

static void rise(struct decision *decision, const struct observation *seen, int64_t now_ms)
{
	char reason[ANYCAST_REASON_BYTES];

	if (now_ms < decision->held_until_ms) {
		snprintf(reason, sizeof(reason), "the node is held down for %lld s after a fault",
			 (long long)(decision->hold_down_ms + 999) / 1000);
		set_route(decision, ROUTE_WITHDRAWN, reason, now_ms);
	} else if (decision->passes < decision->settings->probe.rise) {
		set_route(decision, ROUTE_WITHDRAWN, "more probes must pass first", now_ms);
	} else {
		offer(decision, seen, now_ms);
	}
}

void decision_observe(struct decision *decision, const struct observation *seen, int64_t now_ms)
{
	/* A full node turns probes away like any client, and a flood fills all nodes at once. */
	bool passed = seen->finding == FINDING_HEALTHY ||
		      (seen->finding == FINDING_PROBE_FAILED && seen->overloaded);
	struct anycast_report *route = &decision->route;
	bool is_off_air = route->state == ROUTE_WITHDRAWN;

	route->healthy = passed;
	decision->passes = passed ? MIN(decision->passes + 1, INT_MAX) : 0;
	decision->failures = passed ? 0 : MIN(decision->failures + 1, INT_MAX);
	weigh_load(decision, seen->overloaded && !seen->draining, now_ms);

	if (!passed && (is_off_air || seen->finding == FINDING_BROKEN ||
			decision->failures >= decision->settings->probe.fall))
		fall(decision, seen->problem, now_ms);
	else if (seen->draining)
		leave(decision, now_ms);
	else if (is_off_air)
		rise(decision, seen, now_ms);
	else if (passed)
		offer(decision, seen, now_ms);
	route->converged = route->state == ROUTE_WITHDRAWN &&
			   now_ms - decision->changed_ms >= decision->settings->converge_ms;
}
