/* A member's dealings with its peers. */
#include "relay/part/part.h"
#include "edge/node_private.h"
#include "node/parts.h"
#include "relay/relay.h"

static bool open_relay(struct node *node, struct error *error)
{
	if (!node->facts.cluster)
		return true;
	node->facts.relay = relay_create(node->facts.cluster, error);
	return node->facts.relay;
}

static bool start(struct node *node, struct error *error)
{
	if (!node->facts.relay)
		return true;
	relay_attach(node->facts.relay, node->facts.cache, node->facts.purges);
	return relay_thread_start(node->facts.relay) || error_set(error, "out of memory");
}

static void close_relay(struct node *node)
{
	relay_thread_finish();
	origin_thread_finish();
	relay_destroy(node->facts.relay);
}

const struct node_part relay_part = {
	.open = open_relay,
	.start = start,
	.close = close_relay,
	.section = "peers",
	.describe = relay_describe,
	.expose = relay_expose,
};
