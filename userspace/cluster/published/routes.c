/* The routes under /v1/zones, and what the status and the metrics say of published zones. */
#include "cluster/published/zones.h"

#include "cluster/part/routes.h"
#include "cluster/published/part.h"
#include "control/input.h"
#include "control/metrics/exposition.h"

/* False on a single node. */
static bool read_status(struct node *node, struct published_zones_status *status)
{
	*status = (struct published_zones_status){ 0 };
	if (node_facts(node)->published_zones)
		published_zones_status(node_facts(node)->published_zones, status);
	return node_facts(node)->published_zones;
}

static json_t *describe_problem(const struct published_zones_status *status)
{
	return *status->problem.text ? control_json_string(status->problem.text) : json_null();
}

static json_t *describe_zone(const struct config *config, const struct zone *zone,
			     struct published_zones *published)
{
	bool is_published = config->base && zone->index >= config->base->zones.count;
	json_t *hosts = json_array();

	for (size_t i = 0; i < zone->hosts.count; i++)
		json_array_append_new(hosts, control_json_text(zone->hosts.items[i]));
	return json_pack("{ss ss sb so}", "name", zone->name.data, "source",
			 is_published ? "cluster" : "file", "overrides",
			 !is_published && published &&
				 published_zones_has(published, zone->name.data),
			 "hosts", hosts);
}

static void run_list_zones(struct control_call *call)
{
	const struct config *config = call->zone_set->config;
	struct published_zones_status status;
	json_t *zones = json_array();

	read_status(call->service->node, &status);
	for (size_t i = 0; i < config->zones.count; i++)
		json_array_append_new(zones, describe_zone(config, &config->zones.items[i],
							   control_facts(call)->published_zones));
	control_reply(call, 200,
		      json_pack("{so so}", "zones", zones, "problem", describe_problem(&status)));
}

struct change {
	struct offload_job job;
	struct task done;
	struct control_call *call;
	struct published_zones *zones;
	json_t *changes;
	enum published_zones_outcome outcome;
	struct error error;
};

static void publish(struct offload_job *job)
{
	struct change *change = CONTAINER_OF(job, struct change, job);

	change->outcome = published_zones_publish(change->zones, change->changes, &change->error);
}

static void report(struct task *done)
{
	struct change *change = CONTAINER_OF(done, struct change, done);

	if (change->outcome == PUBLISHED_ZONES_DONE)
		control_reply(change->call, 200,
			      json_pack("{si}", "changed", (int)json_object_size(change->changes)));
	else
		control_reply_fault(change->call,
				    change->outcome == PUBLISHED_ZONES_REFUSED ? CONTROL_REJECTED
									       : CONTROL_BUSY,
				    "%s", change->error.text);
	json_decref(change->changes);
	control_call_resume(change->call);
}

/* Takes `changes`. */
static void submit(struct control_call *call, json_t *changes)
{
	struct change *change = NULL;
	const char *name;
	json_t *record;

	if (!json_object_size(changes) || json_object_get(changes, ""))
		control_reply_fault(call, CONTROL_BAD_REQUEST, "give one or more zones by name");
	else
		change = control_call_keep(call, sizeof(*change), NULL);
	if (!change) {
		json_decref(changes);
		return;
	}
	json_object_foreach(changes, name, record)
		control_call_note(call, SLICE(""), "zone", slice_from_string(name));
	*change = (struct change){ .call = call,
				   .zones = control_facts(call)->published_zones,
				   .changes = changes };
	task_init(&change->done, report);
	control_call_suspend(call);
	offload_submit(call->service->offload, &change->job, publish, &change->done);
}

static void run_apply_zones(struct control_call *call)
{
	if (control_require_cluster(call))
		submit(call, json_incref(json_object_get(call->input, "zones")));
}

static void run_remove_zone(struct control_call *call)
{
	struct slice name;

	if (control_require_cluster(call) && control_take_text(call, call->input, "zone", &name))
		submit(call, json_pack("{sn}", name.data));
}

json_t *published_zones_describe(struct node *node)
{
	struct published_zones_status status;

	if (!read_status(node, &status))
		return NULL;

	size_t count = status.count;
	json_t *problem = describe_problem(&status), *summary = json_array();

	if (count)
		json_array_append_new(summary,
				      json_sprintf("%zu zone%s", count, count == 1 ? "" : "s"));
	if (json_is_string(problem))
		json_array_append_new(summary,
				      json_sprintf("not applied: %s", json_string_value(problem)));
	return json_pack("{si so so}", "zone_count", (int)count, "problem", problem, "summary",
			 summary);
}

void published_zones_expose(struct node *node, struct exposition *exposition)
{
	struct published_zones_status status;

	exposition_family(exposition, "ringside_cluster_zones_stale", "gauge",
			  "Whether this node serves other published zones than etcd has.");
	if (read_status(node, &status))
		exposition_sample(exposition, "", *status.problem.text != '\0');
}

const struct control_route published_zones_routes[] = {
	{ "GET", "/v1/zones", CONFIG_ROLE_READ, CONTROL_WHOLE_NODE, "", run_list_zones },
	{ "POST", "/v1/zones", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "zones", run_apply_zones },
	{ "POST", "/v1/zones/remove", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "zone",
	  run_remove_zone },
	{ 0 },
};
