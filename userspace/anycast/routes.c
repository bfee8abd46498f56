/* POST /v1/announcer, and the route in status and metrics. */
#include <stdio.h>

#include "anycast/health.h"
#include "anycast/part.h"
#include "base/clock.h"
#include "cluster/traits.h"
#include "control/input.h"
#include "control/metrics/exposition.h"
#include "edge/certificates.h"

static bool read_report(json_t *input, struct anycast_report *report)
{
	int healthy, converged, wants_to_shed;
	const char *state, *reason;
	json_int_t withdrawals;

	if (json_unpack(input, "{ss ss sb sb sb sI}", "state", &state, "reason", &reason, "healthy",
			&healthy, "converged", &converged, "wants_to_shed", &wants_to_shed,
			"withdrawals", &withdrawals) != 0)
		return false;
	*report = (struct anycast_report){ .healthy = healthy,
					   .converged = converged,
					   .wants_to_shed = wants_to_shed,
					   .withdrawals = (uint64_t)MAX(withdrawals, 0) };
	snprintf(report->reason, sizeof(report->reason), "%s", reason);
	while (report->state < ROUTE_STATE_COUNT &&
	       strcmp(route_state_name(report->state), state) != 0)
		report->state++;
	return report->state < ROUTE_STATE_COUNT;
}

struct session {
	const char *address, *bgp, *bfd;
};

static bool read_session(json_t *neighbor, struct session *session)
{
	return json_unpack(neighbor, "{ss ss ss}", "address", &session->address, "bgp",
			   &session->bgp, "bfd", &session->bfd) == 0;
}

static const char *bird_problem(const struct anycast_status *status)
{
	return json_string_value(json_object_get(status->sessions, "problem"));
}

/* Whatever the announcer offers, no router has the route while every session is down. */
static struct anycast_status status_at_routers(const struct node *node)
{
	struct anycast_status status = anycast_status(node);
	json_t *neighbors = json_object_get(status.sessions, "neighbors"), *neighbor;
	bool may_be_heard = !json_array_size(neighbors);
	struct session session;
	size_t i;

	json_array_foreach(neighbors, i, neighbor)
		may_be_heard |= !read_session(neighbor, &session) ||
				!strcmp(session.bgp, "established") ||
				!strcmp(session.bgp, "unknown");
	if (!may_be_heard && status.route.state != ROUTE_WITHDRAWN) {
		status.route.state = ROUTE_WITHDRAWN;
		snprintf(status.route.reason, sizeof(status.route.reason),
			 "no BGP session is established");
	}
	return status;
}

static json_t *describe_sessions(const struct anycast_status *status, json_t *summary)
{
	json_t *list = json_array(), *neighbor;
	struct session session;
	size_t i;

	if (bird_problem(status))
		json_array_append_new(summary, json_string(bird_problem(status)));
	json_array_foreach(json_object_get(status->sessions, "neighbors"), i, neighbor) {
		if (!read_session(neighbor, &session))
			continue;
		json_array_append(list, neighbor);
		json_array_append_new(summary,
				      json_sprintf("neighbor %s: BGP %s, BFD %s", session.address,
						   session.bgp, session.bfd));
	}
	return list;
}

static void expose_sessions(struct exposition *exposition, const struct anycast_status *status,
			    bool of_bfd)
{
	struct session session;
	json_t *neighbor;
	size_t i;

	json_array_foreach(json_object_get(status->sessions, "neighbors"), i, neighbor) {
		if (!read_session(neighbor, &session) || (of_bfd && !strcmp(session.bfd, "off")))
			continue;
		exposition_add_label(exposition, "neighbor", slice_from_string(session.address));
		exposition_sample(exposition, "",
				  of_bfd ? !strcmp(session.bfd, "up")
					 : !strcmp(session.bgp, "established"));
		exposition_clear_labels(exposition);
	}
}

static json_t *describe_findings(const struct node *node)
{
	const struct node_facts *facts = node_facts(node);
	const struct health_fault *fault = health_find_fault(node);
	struct anycast_status status = anycast_status(node);
	int64_t expiry_s = certificates_first_expiry_s();
	json_t *listeners = json_array();
	size_t open_count = node_state(node) == NODE_STOPPING ? 0 : facts->listener_count;

	/* Without any certificate no handshake can work, on this node or on those like it. */
	for (size_t i = 0; i < open_count; i++)
		if (expiry_s || strncmp(facts->listeners[i], "https:", strlen("https:")) != 0)
			json_array_append_new(listeners, json_string(facts->listeners[i]));
	return json_pack("{ss? sb sb sb sb sb sb sb so}", "fault", fault ? fault->text : NULL,
			 "certain", fault && fault->is_certain, "draining", node_is_draining(node),
			 "overloaded",
			 status.load_percent >= facts->config->anycast->overload.load_percent,
			 "may_shed", status.may_shed, "bad_certificate",
			 facts->config->listen_tls.count && expiry_s < clock_wall_ms() / 1000,
			 "stands_back", cluster_fitness(facts->cluster) == CLUSTER_STANDS_BACK,
			 "takes_sessions", true, "listeners", listeners);
}

static void run_take_announcer_report(struct control_call *call)
{
	struct node *node = call->service->node;
	struct anycast_report report;

	if (!node_facts(node)->anycast) {
		control_reply_fault(call, CONTROL_CONFLICT,
				    "the daemon started without an anycast section; restart it");
	} else if (!read_report(call->input, &report)) {
		control_reply_fault(call, CONTROL_BAD_REQUEST, "this is not an announcer's report");
	} else {
		anycast_take_report(node, &report, json_object_get(call->input, "sessions"));
		control_reply(call, 200, describe_findings(node));
	}
}

json_t *anycast_describe(struct node *node)
{
	if (!node_facts(node)->anycast)
		return NULL;

	struct anycast_status status = status_at_routers(node);
	const char *state = route_state_name(status.route.state);
	char line[ANYCAST_REASON_BYTES + 32];

	snprintf(line, sizeof(line), "route %s: %s", state, status.route.reason);

	json_t *summary = json_pack("[o]", control_json_string(line));
	json_t *neighbors = describe_sessions(&status, summary);

	return json_pack("{ss so sb sb si ss? so so}", "state", state, "reason",
			 control_json_string(status.route.reason), "healthy", status.route.healthy,
			 "drained", node_state(node) != NODE_READY, "load_percent",
			 (int)status.load_percent, "bird_problem", bird_problem(&status),
			 "neighbors", neighbors, "summary", summary);
}

void anycast_expose(struct node *node, struct exposition *exposition)
{
	bool in_use = node_facts(node)->anycast;
	struct anycast_status status =
		in_use ? status_at_routers(node) : (struct anycast_status){ 0 };

	exposition_family(exposition, "ringside_route_state", "gauge",
			  "1 for the anycast route's state; all are 0 without anycast.");
	for (enum route_state state = 0; state < ROUTE_STATE_COUNT; state++) {
		exposition_clear_labels(exposition);
		exposition_add_label(exposition, "state",
				     slice_from_string(route_state_name(state)));
		exposition_sample(exposition, "", in_use && status.route.state == state);
	}
	exposition_family(exposition, "ringside_route_withdrawals_total", "counter",
			  "Withdrawals for a fault since the announcer started.");
	exposition_sample(exposition, "", (double)status.route.withdrawals);
	exposition_family(exposition, "ringside_announcer_silent", "gauge",
			  "1 if anycast is configured and the announcer does not report.");
	exposition_sample(exposition, "", status.announcer_is_silent);
	exposition_family(exposition, "ringside_bgp_session_up", "gauge",
			  "1 while BIRD's BGP session with a neighbor is established.");
	expose_sessions(exposition, &status, false);
	exposition_family(exposition, "ringside_bfd_session_up", "gauge",
			  "1 while BIRD's BFD session with a neighbor is up.");
	expose_sessions(exposition, &status, true);
}

const struct control_route anycast_routes[] = {
	{ "POST", "/v1/announcer", CONFIG_ROLE_ADMIN, CONTROL_WHOLE_NODE,
	  "state reason healthy converged wants_to_shed withdrawals sessions",
	  run_take_announcer_report },
	{ 0 },
};
