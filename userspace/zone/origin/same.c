/* Which settings of a zone make a group of origins what it is. */
#include "zone/s3.h"
#include "zone/zone.h"

static bool are_same_urls(const struct zone_origin_urls *a, const struct zone_origin_urls *b)
{
	return string_lists_are_same(&(struct string_list){ a->items, a->count },
				     &(struct string_list){ b->items, b->count }) &&
	       (a->weights && b->weights
			? !memcmp(a->weights, b->weights, a->count * sizeof(*a->weights))
			: a->weights == b->weights);
}

static bool is_same_health(const struct zone_origin_health *a, const struct zone_origin_health *b)
{
	if (!a || !b)
		return a == b;
	return slice_equal(a->target, b->target) && a->interval_ms == b->interval_ms &&
	       a->timeout_ms == b->timeout_ms && a->statuses.count == b->statuses.count &&
	       !memcmp(a->statuses.items, b->statuses.items,
		       a->statuses.count * sizeof(*a->statuses.items));
}

static bool have_same_names(const struct header_rule *a, const struct header_rule *b, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (!slice_equal(a[i].name, b[i].name))
			return false;
	return true;
}

static bool write_same_fields(const struct zone_header_rules *a, const struct zone_header_rules *b)
{
	return a->set.count == b->set.count && a->add.count == b->add.count &&
	       have_same_names(a->set.items, b->set.items, a->set.count) &&
	       have_same_names(a->add.items, b->add.items, a->add.count);
}

static bool are_same_redirects(const struct zone_origin_redirects *a,
			       const struct zone_origin_redirects *b)
{
	if (a->hosts.count != b->hosts.count || a->is_public != b->is_public)
		return false;
	for (size_t i = 0; i < a->hosts.count; i++)
		if (!slice_equal(a->hosts.items[i].name, b->hosts.items[i].name) ||
		    a->hosts.items[i].port != b->hosts.items[i].port)
			return false;
	return true;
}

static bool is_same_section(const struct zone_origin *a, const struct zone_origin *b)
{
	return are_same_urls(&a->urls, &b->urls) && a->balance == b->balance &&
	       is_same_health(a->health, b->health) &&
	       are_same_redirects(&a->follow_redirects, &b->follow_redirects) &&
	       setting_is_same(a->host, b->host) &&
	       a->connect_timeout_ms == b->connect_timeout_ms &&
	       a->progress_timeout_ms == b->progress_timeout_ms &&
	       a->rewrite_locations == b->rewrite_locations &&
	       a->max_connections == b->max_connections;
}

bool zone_origins_are_same(const struct zone *a, const struct zone *b)
{
	return is_same_section(&a->origin, &b->origin) && s3_bucket_is_same(a->s3, b->s3) &&
	       (!a->origin.follow_redirects.hosts.count ||
		(write_same_fields(&a->request_headers, &b->request_headers) &&
		 slice_equal(a->tag_header, b->tag_header)));
}
