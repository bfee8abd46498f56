/* The keys under `purge`. */
#include "purge/feed/settings.h"
#include "config/values.h"

static const struct key parent_keys[] = {
	KEY(config_parent, "urls", urls, endpoint_value, "the admin listener of each parent node",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(config_parent, "token", token, secret_value, "one of the parent's admin tokens",
	    .flags = KEY_REQUIRED),
	KEY(config_parent, "ca", ca, path_value, "the authority that vouches for the parent"),
	KEY(config_parent, "timeout", timeout_ms, duration_value,
	    "for one parent node to connect or to break its silence", .fallback = "3s", .min = 2000,
	    .max = 60000),
	{ 0 },
};

static bool finish_parent(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice token = ((const struct config_parent *)value)->token;

	for (size_t i = 0; i < token.length; i++)
		if (token.data[i] < ' ' || token.data[i] > '~')
			return reader_fail(reader, node, "the token must be printable ASCII");
	return true;
}

static const struct value_type parent_section =
	SECTION(config_parent, parent_keys, .finish = finish_parent);

static const struct key purge_keys[] = {
	KEY(config_feed, "max_staleness", max_staleness_ms, duration_value,
	    "how long a node that has lost its lease goes on serving hits", .fallback = "0s"),
	KEY(config_feed, "max_outage", max_outage_ms, duration_value,
	    "how long a majority of the members goes on serving hits without etcd",
	    .fallback = "1h", .max = INT64_C(7) * 24 * 3600 * 1000),
	KEY(config_feed, "history", history, number_value,
	    "how many purges etcd keeps for nodes that were away", .fallback = "100000", .min = 16,
	    .max = 500000),
	KEY(config_feed, "serve_feed", serve_feed, switch_value,
	    "whether other nodes may follow this one's purges"),
	KEY(config_feed, "feed_lease", feed_lease_ms, duration_value,
	    "how long a silent follower is waited for", .fallback = "5s", .min = 1000,
	    .max = 600000),
	KEY(config_feed, "parent", parent, parent_section, "whose purges this node follows",
	    .flags = KEY_POINTER),
	KEY(config_feed, "name", name, node_name_value, "what `purge --wait` calls this node"),
	{ 0 },
};

const struct value_type feed_section = SECTION(config_feed, purge_keys);

static bool same_parent(const struct config_parent *a, const struct config_parent *b)
{
	if (!a || !b)
		return a == b;
	return string_lists_are_same(&a->urls, &b->urls) && slice_equal(a->token, b->token) &&
	       setting_is_same(a->ca, b->ca) && a->timeout_ms == b->timeout_ms;
}

bool feed_settings_are_same(const struct config_feed *a, const struct config_feed *b)
{
	return a->max_staleness_ms == b->max_staleness_ms && a->history == b->history &&
	       a->max_outage_ms == b->max_outage_ms && a->serve_feed == b->serve_feed &&
	       a->feed_lease_ms == b->feed_lease_ms && same_parent(a->parent, b->parent) &&
	       setting_is_same(a->name, b->name);
}
