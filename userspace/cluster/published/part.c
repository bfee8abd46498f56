/* The zones that a cluster publishes, served beside those of the node's file. */
#include "cluster/published/part.h"
#include "cluster/published/bundle.h"
#include "cluster/published/zones.h"
#include "edge/node_private.h"
#include "node/parts.h"

/* With the reload lock held. */
static bool apply_both(struct node *node, struct config *file, json_t *set, struct error *error)
{
	struct bundle_files files = { 0 };
	struct config *config = bundle_unpack(file, set, &files, error);
	bool applied = config && node_apply(node, config, error);

	config_drop(config);
	bundle_files_release(&files);
	return applied;
}

static struct config *file_of(const struct zone_set *zone_set)
{
	return zone_set->config->base ?: zone_set->config;
}

static bool apply(void *context, json_t *set, struct error *error)
{
	struct node *node = context;

	pthread_mutex_lock(&node->reload_lock);

	bool applied = apply_both(node, file_of(node->zone_set), set, error);

	if (applied) {
		json_decref(node->published);
		node->published = json_incref(set);
	}
	pthread_mutex_unlock(&node->reload_lock);
	return applied;
}

/* First alone, since other nodes serve the zones that this one's file overrides. */
static bool check(void *context, json_t *set, struct error *error)
{
	struct zone_set *zone_set = node_hold_zones(context);
	struct bundle_files files = { 0 };
	struct config *alone = bundle_unpack(NULL, set, &files, error), *both = NULL;

	if (alone && zone_set_check(alone, error))
		both = bundle_unpack(file_of(zone_set), set, &files, error);

	bool valid = both != NULL;

	config_drop(both);
	config_drop(alone);
	bundle_files_release(&files);
	zone_set_drop(zone_set);
	return valid;
}

static bool apply_file(struct node *node, struct config *file, struct error *error)
{
	return node->published ? apply_both(node, file, node->published, error)
			       : node_apply(node, file, error);
}

static bool start(struct node *node, struct error *error)
{
	if (!node->facts.cluster)
		return true;
	node->apply_file = apply_file;
	node->facts.published_zones =
		published_zones_open(node->facts.cluster, state_directory(&node->state),
				     (struct published_zones_user){ check, apply, node }, error);
	return node->facts.published_zones;
}

static bool serve(struct node *node, struct error *error)
{
	return !node->facts.published_zones ||
	       published_zones_start(node->facts.published_zones, error);
}

static void leave(struct node *node)
{
	published_zones_close(node->facts.published_zones);
	json_decref(node->published);
}

const struct node_part published_zones_part = {
	.start = start,
	.serve = serve,
	.leave = leave,
	.routes = published_zones_routes,
	.section = "published",
	.describe = published_zones_describe,
	.expose = published_zones_expose,
};
