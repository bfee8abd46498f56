/* A member's dealings with its peers. */
#include "cluster/relay.h"
#include "edge/node_private.h"
#include "edge/parts.h"

static bool open_relay(struct node *node, struct error *error)
{
	if (!node->facts.cluster)
		return true;
	node->facts.relay = relay_create(node->facts.cluster, error);
	return node->facts.relay;
}

static bool start(struct node *node, struct error *error)
{
	(void)error;
	if (node->facts.relay)
		relay_attach(node->facts.relay, node->facts.cache, node->facts.purges);
	return true;
}

static void close_relay(struct node *node)
{
	relay_destroy(node->facts.relay);
}

const struct node_part relay_part = { .open = open_relay, .start = start, .close = close_relay };
