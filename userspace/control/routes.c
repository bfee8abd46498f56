#include "control/call.h"

#define READ CONFIG_ROLE_READ
#define PURGE CONFIG_ROLE_PURGE
#define ADMIN CONFIG_ROLE_ADMIN
#define CHANGES_NODE (CONTROL_CHANGES | CONTROL_WHOLE_NODE)

static void list_routes(struct control_call *call);

const struct control_route control_routes[] = {
	{ "GET", "/", READ, CONTROL_PUBLIC, "", control_get_page },
	{ "GET", "/page.css", READ, CONTROL_PUBLIC, "", control_get_page_style },
	{ "GET", "/page.js", READ, CONTROL_PUBLIC, "", control_get_page_script },
	{ "GET", "/v1/", READ, 0, "", list_routes },
	{ "GET", "/v1/status", READ, 0, "zone", control_get_status },
	{ "GET", "/v1/metrics", READ, 0, "", control_get_metrics },
	{ "GET", "/v1/explain", READ, 0, "url header", control_explain },
	{ "GET", "/v1/disks", READ, CONTROL_WHOLE_NODE, "", control_get_disks },
	{ "GET", "/v1/cluster", READ, CONTROL_WHOLE_NODE, "", control_get_cluster },
	{ "GET", "/v1/cluster/owners", READ, CONTROL_WHOLE_NODE, "url", control_get_owners },
	{ "GET", "/v1/zones", READ, CONTROL_WHOLE_NODE, "", control_list_zones },
	{ "POST", "/v1/zones", ADMIN, CHANGES_NODE, "zones", control_apply_zones },
	{ "POST", "/v1/zones/remove", ADMIN, CHANGES_NODE, "zone", control_remove_zone },
	{ "POST", "/v1/purge", PURGE, CONTROL_CHANGES,
	  "url prefix tag zone soft rules wait timeout", control_purge },
	{ "GET", "/v1/feed", READ, 0, "follower", control_get_feed },
	{ "POST", "/v1/feed/report", READ, 0, "follower asked report", control_take_feed_report },
	{ "POST", "/v1/feed/purge", PURGE, CONTROL_CHANGES, "rules", control_take_feed_purge },
	{ "GET", "/v1/feed/survey", PURGE, 0, "", control_get_feed_survey },
	{ "POST", "/v1/warm", PURGE, CONTROL_CHANGES, "url header", control_warm },
	{ "PUT", "/v1/put", ADMIN, CONTROL_CHANGES | CONTROL_STREAMS, "url header", control_put },
	{ "POST", "/v1/reload", ADMIN, CHANGES_NODE, "", control_reload },
	{ "POST", "/v1/drain", ADMIN, CHANGES_NODE, "", control_drain },
	{ "POST", "/v1/resume", ADMIN, CHANGES_NODE, "", control_resume },
	{ "POST", "/v1/block", ADMIN, CHANGES_NODE, "network", control_block },
	{ "POST", "/v1/unblock", ADMIN, CHANGES_NODE, "network", control_unblock },
	{ "POST", "/v1/announcer", ADMIN, CONTROL_WHOLE_NODE,
	  "state reason healthy converged wants_to_shed withdrawals",
	  control_take_announcer_report },
	{ "POST", "/v1/disks/readmit", ADMIN, CHANGES_NODE, "path", control_readmit },
	{ 0 },
};

const char *control_role_name(enum config_role role)
{
	static const char *const names[] = {
		[READ] = "read", [PURGE] = "purge", [ADMIN] = "admin"
	};

	return names[role];
}

static void list_routes(struct control_call *call)
{
	json_t *routes = json_array();

	for (const struct control_route *route = control_routes; route->method; route++) {
		const char *role =
			route->flags & CONTROL_PUBLIC ? NULL : control_role_name(route->role);

		json_array_append_new(routes,
				      json_pack("{ss ss ss? sb ss}", "method", route->method,
						"path", route->path, "role", role, "whole_node",
						route->flags & CONTROL_WHOLE_NODE, "parameters",
						route->parameters));
	}
	control_reply(call, 200, json_pack("{so}", "routes", routes));
}
