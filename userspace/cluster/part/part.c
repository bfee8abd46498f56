/* A node's membership of a cluster. */
#include "anycast/anycast.h"
#include "cluster/cluster.h"
#include "edge/node_private.h"
#include "edge/parts.h"

static bool open_cluster(struct node *node, struct error *error)
{
	if (!node->config->cluster)
		return true;
	node->facts.cluster = cluster_create(node->config->cluster, &node->flags, error);
	return node->facts.cluster;
}

static void update(struct node *node)
{
	bool takes_work = node_state(node) == NODE_READY && !anycast_is_faulty(node);

	if (node->facts.cluster)
		cluster_set_state(node->facts.cluster,
				  takes_work ? MEMBER_ACTIVE : MEMBER_DRAINING);
}

static bool join(struct node *node, struct error *error)
{
	update(node);
	return !node->facts.cluster || cluster_start(node->facts.cluster, error);
}

static void leave(struct node *node)
{
	if (node->facts.cluster)
		cluster_leave(node->facts.cluster);
}

static void close_cluster(struct node *node)
{
	cluster_destroy(node->facts.cluster);
}

const struct node_part cluster_part = {
	.open = open_cluster,
	.serve = join,
	.update = update,
	.leave = leave,
	.close = close_cluster,
};
