/* The logs' keys, and the life of the access log. */
#include "config/values.h"
#include "edge/node_private.h"

static bool same_log(const void *a, const void *b, size_t size)
{
	const struct config_access_log *first = a, *second = b;

	(void)size;
	return setting_is_same(first->file, second->file) &&
	       setting_is_same(first->socket, second->socket) && first->format == second->format;
}

static const struct key keys[] = {
	KEY(config, "access_log", access_log, log_section, "the access log", .is_same = same_log),
	KEY(config, "audit_log", audit_log, path_value, "the record of changes"),
	{ 0 },
};

static bool open_access_log(struct node *node, struct error *error)
{
	const struct config_access_log *settings = &node->config->access_log;

	if (!settings->file && !settings->socket)
		return true;
	node->access_log = access_log_open(settings, node->facts.worker_count, node->opener, error);
	return node->access_log;
}

static void close_access_log(struct node *node)
{
	access_log_close(node->access_log);
}

const struct node_part logs_part = {
	.keys = keys,
	.open = open_access_log,
	.close = close_access_log,
};
