/* A node's share in a purge log. It starts after the cluster, and stops before it. */
#include "purge/feed/part/part.h"
#include "edge/node_private.h"
#include "http/reply.h"
#include "node/parts.h"
#include "purge/feed/feed.h"
#include "relay/protocol.h"
#include "upgrade/hooks.h"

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

static void take_over(struct node *node)
{
	feed_expect_earlier_leases(node->facts.feed);
}

static void close_feed(struct node *node)
{
	feed_destroy(node->facts.feed);
}

/* A relayed request has the relay's field, so no client can put this question through a peer. */
static bool answer_peer(const struct node *node, struct http_exchange *exchange)
{
	const struct http_fields *fields = &exchange->request.fields;

	if (!exchange->peer || !exchange->secure || !feed_confirmation_asked(fields).length ||
	    http_fields_get_named(fields, RELAY_FIELD).length)
		return false;

	struct memory_body *body = arena_allocate(&exchange->arena, sizeof(*body));
	struct buffer answer = { 0 };
	bool answered = feed_confirm(node->facts.feed, feed_confirmation_asked(fields), &answer);
	struct slice text = arena_copy(&exchange->arena, buffer_slice(&answer));
	struct http_response response;

	buffer_release(&answer);
	http_response_init(&response, 200, &exchange->arena);
	response.content_length = text.length;
	if (answered && !exchange->arena.overflowed)
		http_exchange_respond(exchange, &response, memory_body_init(body, text, NULL));
	else
		http_exchange_reply(exchange, 503, "no-confirmation", SLICE(""));
	return true;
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
	.upgrade = &(const struct upgrade_hooks){ .retire = leave, .take_over = take_over },
	.answer = answer_peer,
	.routes = feed_routes,
	.section = "feed",
	.describe = feed_describe,
	.expose = feed_expose,
};
