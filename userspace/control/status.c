/* GET /v1/status, and the routes that change the node's state. */
#include <inttypes.h>
#include <limits.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "cluster/cluster.h"
#include "control/access.h"
#include "control/audit.h"
#include "control/figures.h"
#include "control/part.h"
#include "version.h"

#define LAST_NODE \
	"no other node of this site is known to be active; `ringside resume` undoes the drain"

static const char *state_name(const struct node *node)
{
	static const char *const names[] = {
		[NODE_READY] = "ready",
		[NODE_DRAINING] = "draining",
		[NODE_STOPPING] = "stopping",
	};
	enum node_state state = node_state(node);

	return names[state == NODE_READY && node_is_draining(node) ? NODE_DRAINING : state];
}

static json_t *describe_strings(const char *const *strings, size_t count)
{
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, control_json_string(strings[i]));
	return list;
}

static json_t *describe_node(const struct control_call *call)
{
	const struct node_facts *facts = control_facts(call);
	char hostname[HOST_NAME_MAX + 1] = "";
	struct control_process process;

	gethostname(hostname, sizeof(hostname) - 1);
	control_read_process(&process);
	return json_pack(
		"{so sI si sI so so sI sI sI}", "hostname", control_json_string(hostname),
		"uptime_seconds",
		(json_int_t)MAX(clock_wall_ms() - facts->started_wall_ms, 0) / 1000, "workers",
		(int)facts->worker_count, "generation", (json_int_t)call->zone_set->generation,
		"listeners", describe_strings(facts->listeners, facts->listener_count), "lacks",
		describe_strings(facts->lacks, facts->lack_count), "running_requests",
		(json_int_t)node_running_requests(call->service->node), "memory_bytes",
		(json_int_t)process.anonymous_bytes, "cpu_ms", (json_int_t)process.cpu_us / 1000);
}

static json_t *describe_reload(const struct node_reload_standing *standing)
{
	const char *failure = standing->failure.text, *waiting = standing->needs_restart.text;
	int64_t ago_s = MAX(clock_wall_ms() - standing->failed_wall_ms, 0) / 1000;
	struct error failed, restart;
	const char *lines[3];
	size_t count = 0;

	if (*failure) {
		error_format(&failed, "failed %" PRId64 " min ago, so the earlier settings stay:",
			     ago_s / 60);
		lines[count++] = failed.text;
		lines[count++] = failure;
	}
	if (*waiting) {
		error_format(&restart, "waiting for a restart: %s", waiting);
		lines[count++] = restart.text;
	}
	return json_pack("{so? so? ss? so}", "failure",
			 *failure ? control_json_string(failure) : NULL, "failed_ms",
			 *failure ? json_integer(standing->failed_wall_ms) : NULL, "needs_restart",
			 *waiting ? waiting : NULL, "summary", describe_strings(lines, count));
}

static bool add_node(json_t *status, const struct control_call *call)
{
	struct node_reload_standing reload = node_reload_standing(call->service->node);

	if (json_object_update_new(status, describe_node(call)) != 0)
		return false;
	if ((*reload.failure.text || *reload.needs_restart.text) &&
	    json_object_set_new(status, "reload", describe_reload(&reload)) != 0)
		return false;
	for_each_part(part)
		if (part->describe)
			json_object_set_new(status, part->section,
					    part->describe(call->service->node));
	return true;
}

static bool complete(json_t *status, struct control_call *call)
{
	if (!status || (control_sees_node(call) && !add_node(status, call)))
		return control_fail_memory(call);
	for_each_part(part)
		if (part->describe_for && !part->describe_for(call, status))
			return false;
	return true;
}

void control_get_status(struct control_call *call)
{
	json_t *status =
		json_pack("{ss ss sI so}", "version", RINGSIDE_VERSION, "state",
			  state_name(call->service->node), "time_ms", (json_int_t)clock_wall_ms(),
			  "recent", control_audit_recent(call->service->audit, call));

	if (complete(status, call))
		control_reply(call, 200, status);
	else
		json_decref(status);
}

/* Whether no other node is known to take the clients that this one sends away. */
static bool is_last_of_site(const struct node_facts *facts)
{
	if (!facts->cluster)
		return facts->presence;

	struct cluster_view *view = cluster_hold_view(facts->cluster);
	bool is_last = true;

	for (size_t i = 0; i < view->member_count; i++)
		is_last &= i == view->self || view->members[i].state != MEMBER_ACTIVE;
	cluster_view_drop(view);
	return is_last;
}

static void set_draining(struct control_call *call, bool draining)
{
	struct node *node = call->service->node;
	const char *warning = draining && is_last_of_site(node_facts(node)) ? LAST_NODE : NULL;

	if (warning)
		log_line("%s", warning);
	if (node_ask_to_drain(node, draining))
		control_reply(call, 200,
			      json_pack("{ss ss? sb sI}", "state", state_name(node), "warning",
					warning, "anycast", node_facts(node)->presence != NULL,
					"running_requests",
					(json_int_t)node_running_requests(node)));
	else
		control_reply_fault(call, CONTROL_CONFLICT, "the node is stopping");
}

void control_drain(struct control_call *call)
{
	set_draining(call, true);
}

void control_resume(struct control_call *call)
{
	set_draining(call, false);
}
