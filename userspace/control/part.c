#include "control/part.h"

#include "config/values.h"

static bool same_control(const void *a, const void *b, size_t size)
{
	const struct config_control *first = a, *second = b;

	(void)size;
	return setting_is_same(first->socket, second->socket) &&
	       setting_is_same(first->group, second->group);
}

static const struct key keys[] = {
	KEY(config, "control", control, control_section, "the control socket",
	    .is_same = same_control),
	KEY(config, "admin", admin, admin_section, "the control API over TLS"),
	{ 0 },
};

static bool check_token_zones(struct reader *reader, const struct config *config,
			      const struct config_token *token)
{
	for (size_t i = 0; i < token->zones.count; i++) {
		struct suggestion suggestion = { .word = token->zones.items[i] };
		const struct zone *zone = config_find_zone(config, suggestion.word);

		if (zone) {
			token->zones.items[i] = zone->name;
			continue;
		}
		if (config->cluster) /* it may be published */
			continue;
		for (size_t j = 0; j < config->zones.count; j++)
			suggestion_consider(&suggestion, config->zones.items[j].name.data);
		if (suggestion.best)
			return reader_fail(reader, token,
					   "there is no zone \"%s\"; did you mean \"%s\"?",
					   suggestion.word.data, suggestion.best);
		return reader_fail(reader, token, "there is no zone \"%s\"", suggestion.word.data);
	}
	return true;
}

static bool check_admin(struct reader *reader, struct config *config,
			const struct document_node *root)
{
	struct config_admin *admin = &config->admin;

	if (!admin->listen.count)
		return true;
	if (!admin->certificates.count)
		admin->certificates = config->certificates;
	if (!admin->certificates.count)
		return reader_fail(reader, schema_place(root, "admin", false),
				   "the admin listener needs \"certificates\"");
	for (size_t i = 0; i < admin->tokens.count; i++)
		if (!check_token_zones(reader, config, &admin->tokens.items[i]))
			return false;
	return true;
}

static void list_routes(struct control_call *call)
{
	json_t *routes = json_array();

	for (const struct control_route *route = NULL; (route = control_next_route(route));) {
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

static const struct control_route routes[] = {
	{ "GET", "/", CONFIG_ROLE_READ, CONTROL_PUBLIC, "", control_get_page },
	{ "GET", "/page.css", CONFIG_ROLE_READ, CONTROL_PUBLIC, "", control_get_page_style },
	{ "GET", "/page.js", CONFIG_ROLE_READ, CONTROL_PUBLIC, "", control_get_page_script },
	{ "GET", "/v1/", CONFIG_ROLE_READ, 0, "", list_routes },
	{ "GET", "/v1/status", CONFIG_ROLE_READ, 0, "zone", control_get_status },
	{ "GET", "/v1/metrics", CONFIG_ROLE_READ, 0, "", control_get_metrics },
	{ "POST", "/v1/reload", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "", control_reload },
	{ "POST", "/v1/drain", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "", control_drain },
	{ "POST", "/v1/resume", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "", control_resume },
	{ 0 },
};

const struct node_part control_part = {
	.keys = keys,
	.check = check_admin,
	.routes = routes,
	.metrics = &control_node_metrics,
};
