/* A node's membership of a cluster. */
#include "cluster/part/part.h"
#include "cluster/handover.h"
#include "cluster/traits.h"
#include "edge/node_private.h"
#include "node/parts.h"
#include "upgrade/hooks.h"

#include "config/schema.h"

static bool open_cluster(struct node *node, struct error *error)
{
	if (!node->config->cluster)
		return true;
	node->facts.cluster = cluster_create(node->config->cluster, &node->flags, error);
	return node->facts.cluster;
}

static void update(struct node *node)
{
	const struct node_presence *presence = node->facts.presence;
	bool takes_work = node_state(node) == NODE_READY &&
			  !(presence && presence->is_faulty(node)) &&
			  cluster_fitness(node->facts.cluster) != CLUSTER_STANDS_BACK;

	if (node->facts.cluster)
		cluster_set_state(node->facts.cluster,
				  takes_work ? MEMBER_ACTIVE : MEMBER_DRAINING);
}

static bool join(struct node *node, struct error *error)
{
	update(node);
	return !node->facts.cluster || (cluster_inherit(node->facts.cluster, error) &&
					cluster_start(node->facts.cluster, error));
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

static void take_weight(struct node *node, const struct config *config)
{
	if (node->facts.cluster && config->cluster)
		cluster_set_weight(node->facts.cluster, config->cluster->weight);
}

static bool give(struct node *node, int channel, struct error *error)
{
	return !node->facts.cluster || cluster_give(node->facts.cluster, channel, error);
}

static void take_back(struct node *node)
{
	if (node->facts.cluster)
		cluster_take_back(node->facts.cluster);
}

static const struct upgrade_hooks upgrade = {
	.name = "cluster", .give = give, .take_back = take_back, .retire = leave
};

static bool same_settings(const void *a, const void *b, size_t size)
{
	const struct config_cluster *const *first = a, *const *second = b;

	(void)size;
	return cluster_settings_are_same(*first, *second);
}

static const struct key keys[] = {
	KEY(config, "cluster", cluster, cluster_section, "the cluster that this node belongs to",
	    .flags = KEY_POINTER, .is_same = same_settings),
	{ 0 },
};

const struct node_part cluster_part = {
	.keys = keys,
	.open = open_cluster,
	.serve = join,
	.update = update,
	.leave = leave,
	.close = close_cluster,
	.reloaded = take_weight,
	.upgrade = &upgrade,
	.routes = cluster_routes,
	.section = "cluster",
	.describe = cluster_describe,
	.expose = cluster_expose,
};
