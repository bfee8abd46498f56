/* Whose purges a node follows, and how well. */
#include "control/metrics/exposition.h"
#include "purge/feed/feed.h"
#include "purge/feed/part/part.h"

static const char *const standing_names[] = {
#define X(id, name) name,
	PURGE_STANDINGS(X)
#undef X
};

static json_t *summarise(struct node *node, const struct feed_status *status, const char *standing)
{
	struct zone_set *zone_set = node_hold_zones(node);
	json_t *lines = json_array();

	if (status->is_confirmed)
		json_array_append_new(
			lines, json_sprintf("%s on the word of its peers, for up to %lld s more "
					    "without etcd",
					    standing, (long long)status->seat_left_ms / 1000));
	else if (status->source)
		json_array_append_new(lines,
				      json_sprintf("%s, following %s", standing, status->source));
	if (status->old_member[0])
		json_array_append_new(lines,
				      json_sprintf("hits would not outlast etcd, since %s runs "
						   "an older release",
						   status->old_member));
	if (status->trouble.text[0])
		json_array_append_new(lines, control_json_string(status->trouble.text));
	if (node_facts(node)->config->feed->serve_feed)
		json_array_append_new(lines,
				      json_sprintf("%zu follower(s)", status->follower_count));
	for (size_t i = 0; i < zone_set->count; i++)
		if (feed_lacks_zone(node_facts(node)->feed, zone_set->items[i]->cache.name))
			json_array_append_new(
				lines, json_sprintf("the parent's feed has no zone \"%.*s\"",
						    SLICE_PRINT(zone_set->items[i]->cache.name)));
	zone_set_drop(zone_set);
	return lines;
}

json_t *feed_describe(struct node *node)
{
	const struct node_facts *facts = node_facts(node);
	struct feed_status status = feed_status(facts->feed);
	struct purge_position position = purge_log_position(facts->purges);
	const char *standing = standing_names[purge_log_standing(facts->purges)];

	if (!status.source && !facts->config->feed->serve_feed)
		return NULL;
	return json_pack("{ss ss sI so}", "standing", standing, "position",
			 purge_position_format(&position).text, "followers",
			 (json_int_t)status.follower_count, "summary",
			 summarise(node, &status, standing));
}

void feed_expose(struct node *node, struct exposition *out)
{
	const struct node_facts *facts = node_facts(node);
	enum purge_standing standing = purge_log_standing(facts->purges);
	struct feed_status status = feed_status(facts->feed);

	exposition_family(out, "ringside_purge_standing", "gauge",
			  "1 for how well this node knows of purges made elsewhere.");
#define X(id, name) exposition_sample(out, "standing=\"" name "\"", standing == PURGE_##id);
	PURGE_STANDINGS(X)
#undef X
	exposition_family(out, "ringside_purge_position", "gauge",
			  "How far this node has applied the log that it shares with others.");
	exposition_sample(out, "", (double)purge_log_position(facts->purges).sequence);
	exposition_family(out, "ringside_purge_confirmed_by_peers", "gauge",
			  "1 while this node serves hits on its peers' word, without etcd.");
	exposition_sample(out, "", status.is_confirmed);
	exposition_family(out, "ringside_purge_seat_seconds", "gauge",
			  "For how much longer this node could serve hits without etcd.");
	exposition_sample(out, "", (double)status.seat_left_ms / 1000);
	exposition_family(out, "ringside_purge_followers", "gauge",
			  "Followers that are connected to this node's feed.");
	exposition_sample(out, "", (double)status.follower_count);
}
