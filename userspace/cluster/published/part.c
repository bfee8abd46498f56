/* The zones that a cluster publishes, served beside those of the node's file. */
#include "cluster/published/part.h"
#include "cluster/published/bundle.h"
#include "cluster/published/zones.h"
#include "cluster/traits.h"
#include "config/schema.h"
#include "edge/node_private.h"
#include "node/parts.h"

/* Of the zones in a cluster member's own file. */
struct config_published_zones {
	size_t count;
	uint64_t digests[]; /* by a zone's index */
};

static bool note_digests(struct reader *reader, struct config *config,
			 const struct document_node *root)
{
	const struct document_node *zones = config->cluster ? document_find(root, "zones") : NULL;
	struct config_published_zones *own;

	if (!zones)
		return true;
	own = reader_allocate(reader, zones, sizeof(*own) + zones->count * sizeof(*own->digests));
	if (!own)
		return false;
	for (own->count = 0; own->count < zones->count / 2; own->count++)
		own->digests[own->count] = document_digest(zones->items[2 * own->count + 1]);
	config->published_zones = own;
	return true;
}

/* A copy of a published zone hides nothing, so zones can move from the files one node at a time. */
static void note_hidden(struct node *node, const struct config *file, json_t *set)
{
	const struct config_published_zones *own = file->published_zones;
	const char *hidden = "";

	for (size_t i = 0; own && !*hidden && i < MIN(own->count, file->zones.count); i++) {
		json_t *record = json_object_get(set, file->zones.items[i].name.data);

		if (record && bundle_digest(record) != own->digests[i])
			hidden = file->zones.items[i].name.data;
	}
	if (node->facts.published_zones)
		published_zones_note_hidden(node->facts.published_zones, hidden);
}

/* With the reload lock held. */
static bool apply_both(struct node *node, struct config *file, json_t *set, struct error *error)
{
	struct bundle_files files = { 0 };
	struct config *config = bundle_unpack(file, set, &files, error);
	bool applied = config && node_apply(node, config, error);

	config_drop(config);
	bundle_files_release(&files);
	if (applied)
		note_hidden(node, file, set);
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

	if (alone && zone_set_check_for_publishing(alone, error))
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
	if (node->facts.published_zones)
		note_hidden(node, node->config, node->published);
	return node->facts.published_zones;
}

static void update(struct node *node)
{
	struct published_zones_status status;
	struct error difference = { "" };

	if (!node->facts.published_zones)
		return;
	published_zones_status(node->facts.published_zones, &status);
	if (*status.hidden)
		error_format(&difference,
			     "hides the published zone \"%s\" behind one in its own file",
			     status.hidden);
	else if (status.is_refused)
		error_format(&difference, "cannot apply the published zones: %s",
			     status.problem.text);

	struct zone_set *zone_set = node_hold_zones(node);

	cluster_judge_zones(node->facts.cluster, zone_set->count, difference.text);
	zone_set_drop(zone_set);
}

static bool serve(struct node *node, struct error *error)
{
	if (node->facts.published_zones &&
	    !published_zones_start(node->facts.published_zones, error))
		return false;
	update(node);
	return true;
}

static void leave(struct node *node)
{
	published_zones_close(node->facts.published_zones);
	node->facts.published_zones = NULL;
	json_decref(node->published);
}

const struct node_part published_zones_part = {
	.check = note_digests,
	.start = start,
	.serve = serve,
	.update = update,
	.leave = leave,
	.routes = published_zones_routes,
	.section = "published",
	.describe = published_zones_describe,
	.expose = published_zones_expose,
};
