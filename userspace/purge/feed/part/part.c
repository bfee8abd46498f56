/* A node's share in a purge log. It starts after the cluster, and stops before it. */
#include "purge/feed/part/part.h"
#include "edge/node_private.h"
#include "node/parts.h"
#include "purge/feed/feed.h"

#include "config/schema.h"

static bool open_feed(struct node *node, struct error *error)
{
	node->facts.feed = feed_create(node->config, node->facts.cluster, &node->flags, error);
	return node->facts.feed;
}

static bool attach(struct node *node, struct error *error)
{
	return feed_attach(node->facts.feed, node->facts.purges, error);
}

static bool catch_up(struct node *node, struct error *error)
{
	return feed_start(node->facts.feed, error);
}

static void leave(struct node *node)
{
	if (node->facts.feed)
		feed_stop(node->facts.feed);
}

static void close_feed(struct node *node)
{
	feed_destroy(node->facts.feed);
}

static bool same_settings(const void *a, const void *b, size_t size)
{
	const struct config_feed *const *first = a, *const *second = b;

	(void)size;
	return feed_settings_are_same(*first, *second);
}

static const struct key keys[] = {
	KEY(config, "purge", feed, feed_section, "purges across a cluster and across tiers",
	    .flags = KEY_POINTER, .fallback = "{}", .is_same = same_settings),
	{ 0 },
};

const struct node_part feed_part = {
	.keys = keys,
	.open = open_feed,
	.start = attach,
	.serve = catch_up,
	.leave = leave,
	.close = close_feed,
	.routes = feed_routes,
	.section = "feed",
	.describe = feed_describe,
	.expose = feed_expose,
};
