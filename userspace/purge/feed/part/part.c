/* A node's share in a purge log. It starts after the cluster, and stops before it. */
#include "edge/node_private.h"
#include "edge/parts.h"
#include "purge/feed/feed.h"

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

const struct node_part feed_part = {
	.open = open_feed,
	.start = attach,
	.serve = catch_up,
	.leave = leave,
	.close = close_feed,
};
