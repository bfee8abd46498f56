/* GET /v1/cluster and /v1/cluster/owners, and the cluster's part of the status and the metrics. */
#include "cluster/part/routes.h"

#include "cluster/part/part.h"
#include "cluster/record.h"
#include "cluster/traits.h"
#include "control/input.h"
#include "control/metrics/exposition.h"
#include "http/url.h"
#include "purge/feed/feed.h"

#define MAX_URL_BYTES (64 * KIB)

struct cluster *control_require_cluster(struct control_call *call)
{
	struct cluster *cluster = control_facts(call)->cluster;

	if (!cluster)
		control_reply_fault(call, CONTROL_CONFLICT,
				    "this node is in no cluster; add \"cluster\" to its file");
	return cluster;
}

static json_t *describe_place(struct cluster *cluster)
{
	struct error problem;
	bool joined = cluster_is_joined(cluster, &problem);

	return json_pack("{ss ss sb so}", "name", cluster_settings(cluster)->name, "node",
			 cluster_settings(cluster)->node, "joined", joined, "problem",
			 joined ? json_null() : control_json_string(problem.text));
}

struct listing {
	struct offload_job job;
	struct task done;
	struct control_call *call;
	struct cluster *cluster;
	struct cluster_view *view;
	int64_t lags[CLUSTER_MAX_MEMBERS];
};

static void read_lags(struct offload_job *job)
{
	struct listing *listing = CONTAINER_OF(job, struct listing, job);

	listing->view = cluster_hold_view(listing->cluster);
	feed_read_lags(control_facts(listing->call)->feed, listing->view, listing->lags);
}

static json_t *describe_member(const struct member *member, int64_t lag)
{
	json_t *object =
		json_pack("{ss si sf so}", "name", member->name, "slots", (int)member->slot_count,
			  "share", (double)member->slot_count / SHARD_SLOTS, "purge_lag",
			  lag < 0 ? json_null() : json_integer(lag));

	json_object_update_new(object, member_describe(member));
	return object;
}

static void reply_with_members(struct task *done)
{
	struct listing *listing = CONTAINER_OF(done, struct listing, done);
	json_t *answer = describe_place(listing->cluster), *members = json_array();

	for (size_t i = 0; i < listing->view->member_count; i++)
		json_array_append_new(
			members, describe_member(&listing->view->members[i], listing->lags[i]));
	json_object_set_new(answer, "differences", cluster_view_differences(listing->view));
	cluster_view_drop(listing->view);
	json_object_set_new(answer, "members", members);
	control_reply(listing->call, 200, answer);
	control_call_resume(listing->call);
}

static void run_get_cluster(struct control_call *call)
{
	struct cluster *cluster = control_require_cluster(call);
	struct listing *listing = cluster ? control_call_keep(call, sizeof(*listing), NULL) : NULL;

	if (!listing)
		return;
	listing->call = call;
	listing->cluster = cluster;
	task_init(&listing->done, reply_with_members);
	control_call_suspend(call);
	offload_submit(call->service->offload, &listing->job, read_lags, &listing->done);
}

static const char *name_of(const struct cluster_view *view, uint8_t index)
{
	return index == CLUSTER_NOBODY ? NULL : view->members[index].name;
}

static json_t *describe_slot(struct cluster *cluster, uint16_t slot)
{
	struct cluster_view *view = cluster_hold_view(cluster);
	const struct slot_owners *owners = &view->slots[slot];
	json_t *answer =
		json_pack("{si ss? ss? ss?}", "slot", (int)slot, "first",
			  name_of(view, owners->first), "second", name_of(view, owners->second),
			  "previous", name_of(view, owners->previous));

	cluster_view_drop(view);
	return answer;
}

static uint16_t find_slot(const struct control_call *call, const struct http_url *url)
{
	const struct zone_runtime *runtime = zone_set_find_by_host(call->zone_set, url->authority);

	return cluster_slot_by(url->authority, url->target,
			       runtime && runtime->cache.shards_by_url);
}

static void run_get_owners(struct control_call *call)
{
	struct cluster *cluster = control_require_cluster(call);
	struct http_url url;
	struct arena arena;
	struct slice text;

	if (!cluster || !control_take_text(call, call->input, "url", &text))
		return;
	arena_init(&arena, MAX_URL_BYTES);
	if (http_url_parse(&url, text, &arena))
		control_reply(call, 200, describe_slot(cluster, find_slot(call, &url)));
	else
		control_reply_fault(call, CONTROL_BAD_REQUEST,
				    "give a whole URL, such as https://example.com/a/b");
	arena_release(&arena);
}

static unsigned own_slots(const struct cluster_view *view)
{
	return view->self == CLUSTER_NOBODY ? 0 : view->members[view->self].slot_count;
}

json_t *cluster_describe(struct node *node)
{
	struct cluster *cluster = node_facts(node)->cluster;

	if (!cluster)
		return NULL;

	const struct config_cluster *settings = cluster_settings(cluster);
	struct cluster_view *view = cluster_hold_view(cluster);
	json_t *section = describe_place(cluster), *summary = json_array();
	const char *problem = json_string_value(json_object_get(section, "problem"));
	json_t *differences = cluster_view_differences(view);

	json_array_append_new(summary,
			      json_sprintf("%s in %s: %zu member%s, %.1f%% of the slots here",
					   settings->node, settings->name, view->member_count,
					   view->member_count == 1 ? "" : "s",
					   100.0 * own_slots(view) / SHARD_SLOTS));
	if (problem)
		json_array_append_new(summary, json_sprintf("not joined: %s", problem));
	if (cluster_fitness(cluster) == CLUSTER_WITHOUT_ZONES)
		json_array_append_new(summary, json_string("not ready: this node has no zones"));
	if (cluster_fitness(cluster) == CLUSTER_STANDS_BACK)
		json_array_append_new(
			summary, json_string("not ready: this node's zones are not as published"));
	json_array_extend(summary, differences);
	json_decref(differences);
	json_object_update_new(section,
			       json_pack("{si si so}", "member_count", (int)view->member_count,
					 "slots", (int)own_slots(view), "summary", summary));
	cluster_view_drop(view);
	return section;
}

void cluster_expose(struct node *node, struct exposition *exposition)
{
	struct cluster *cluster = node_facts(node)->cluster;
	struct cluster_view *view = cluster ? cluster_hold_view(cluster) : NULL;
	json_t *differences = view ? cluster_view_differences(view) : NULL;
	const struct {
		const char *name, *help;
		size_t value;
	} gauges[] = {
		{ "ringside_cluster_joined", "Whether this node certainly holds its lease.",
		  view && cluster_is_joined(cluster, NULL) },
		{ "ringside_cluster_members", "Members that this node knows of.",
		  view ? view->member_count : 0 },
		{ "ringside_cluster_slots", "Slots of which this node is the first owner.",
		  view ? own_slots(view) : 0 },
		{ "ringside_cluster_differences",
		  "Ways in which members differ in tunnel port, service addresses or zones.",
		  json_array_size(differences) },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(gauges); i++) {
		exposition_family(exposition, gauges[i].name, "gauge", gauges[i].help);
		if (view)
			exposition_sample(exposition, "", (double)gauges[i].value);
	}
	json_decref(differences);
	cluster_view_drop(view);
}

const struct control_route cluster_routes[] = {
	{ "GET", "/v1/cluster", CONFIG_ROLE_READ, CONTROL_WHOLE_NODE, "", run_get_cluster },
	{ "GET", "/v1/cluster/owners", CONFIG_ROLE_READ, CONTROL_WHOLE_NODE, "url",
	  run_get_owners },
	{ 0 },
};
