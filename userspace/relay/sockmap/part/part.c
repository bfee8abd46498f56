/* Loads the sockmap programs, and keeps their slot table current. */
#include "relay/sockmap/part/part.h"
#include "cluster/cluster.h"
#include "edge/node_private.h"
#include "kernel/object.h"
#include "kernel/sockmap.h"
#include "node/parts.h"

#include "kernel/settings.h"

_Static_assert(SOCKMAP_NOBODY == CLUSTER_NOBODY, "the table takes the view's indexes");

static bool open_sockmap(struct node *node, struct error *error)
{
	const struct config *config = node->config;
	struct error reason;

	(void)error;
	if (!config->kernel->sockmap || !config->cluster || !config->cluster->listen_plaintext)
		return true;
	if (kernel_is_permitted(&reason))
		node->facts.sockmap = sockmap_open(config->kernel->pin_directory,
						   node->facts.worker_count, &reason);
	if (!node->facts.sockmap)
		node_note_lack(node, "no sockmap, so the daemon relays every request: %s",
			       reason.text);
	return true;
}

static bool start(struct node *node, struct error *error)
{
	(void)error;
	if (node->facts.sockmap)
		purge_log_mirror(node->facts.purges,
				 &sockmap_table(node->facts.sockmap)->purge_sequence);
	return true;
}

/* A request that meets a half-written table may go astray, and that node declines it. */
static void update(struct node *node)
{
	if (!node->facts.sockmap)
		return;

	struct sockmap_table *table = sockmap_table(node->facts.sockmap);

	table->generations.zones = node->generation;
	if (table->generations.members == cluster_generation(node->facts.cluster))
		return;

	struct cluster_view *view = cluster_hold_view(node->facts.cluster);

	for (size_t slot = 0; slot < SHARD_SLOTS; slot++) {
		uint8_t owner = view->slots[slot].first;

		table->owners[slot] = owner == view->self ? SOCKMAP_NOBODY : owner;
	}
	table->generations.members = view->generation;
	cluster_view_drop(view);
}

static void close_sockmap(struct node *node)
{
	if (node->facts.purges)
		purge_log_mirror(node->facts.purges, NULL);
	sockmap_close(node->facts.sockmap);
}

const struct node_part sockmap_part = {
	.open = open_sockmap,
	.start = start,
	.update = update,
	.close = close_sockmap,
	.section = "sockmap",
	.describe = sockmap_describe,
	.expose = sockmap_expose,
};
