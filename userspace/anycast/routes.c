/* POST /v1/announcer, and the route in status and metrics. */
#include <stdio.h>

#include "anycast/health.h"
#include "anycast/part.h"
#include "base/clock.h"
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
	return json_pack("{ss? sb sb sb sb sb so}", "fault", fault ? fault->text : NULL, "certain",
			 fault && fault->is_certain, "draining", node_is_draining(node),
			 "overloaded",
			 status.load_percent >= facts->config->anycast->overload.load_percent,
			 "may_shed", status.may_shed, "bad_certificate",
			 facts->config->listen_tls.count && expiry_s < clock_wall_ms() / 1000,
			 "listeners", listeners);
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
		anycast_take_report(node, &report);
		control_reply(call, 200, describe_findings(node));
	}
}

json_t *anycast_describe(struct node *node)
{
	if (!node_facts(node)->anycast)
		return NULL;

	struct anycast_status status = anycast_status(node);
	const char *state = route_state_name(status.route.state);
	char summary[ANYCAST_REASON_BYTES + 32];

	snprintf(summary, sizeof(summary), "route %s: %s", state, status.route.reason);
	return json_pack("{ss so sb sb si s[o]}", "state", state, "reason",
			 control_json_string(status.route.reason), "healthy", status.route.healthy,
			 "drained", node_state(node) != NODE_READY, "load_percent",
			 (int)status.load_percent, "summary", control_json_string(summary));
}

void anycast_expose(struct node *node, struct exposition *exposition)
{
	bool in_use = node_facts(node)->anycast;
	struct anycast_status status = in_use ? anycast_status(node) : (struct anycast_status){ 0 };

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
}

const struct control_route anycast_routes[] = {
	{ "POST", "/v1/announcer", CONFIG_ROLE_ADMIN, CONTROL_WHOLE_NODE,
	  "state reason healthy converged wants_to_shed withdrawals", run_take_announcer_report },
	{ 0 },
};
