/* What a zone does once a request has been admitted. */
#include "zone/zone.h"

#include "base/clock.h"
#include "http/date.h"
#include "zone/cookies.h"
#include "zone/cors.h"
#include "zone/headers.h"
#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/route/route.h"

#define SMALL_OBJECT_BYTES MIB
#define SEGMENT_BYTES (16 * MIB)
#define RECENT_MS (86400 * 1000LL)

/* What placement looks at. */
struct object {
	struct slice path, type;
	uint64_t size_bytes;
	int64_t age_ms;
};

void zone_forward(const struct zone *zone, struct http_request *outgoing,
		  struct variables *variables)
{
	if (zone->route)
		outgoing->target =
			route_strip_prefix(zone->route, outgoing->target, outgoing->fields.arena);
	headers_apply(&zone->request_headers, &outgoing->fields, variables, false);
}

static struct slice decoded_path(const struct http_request *request, struct arena *arena)
{
	return path_decode(http_request_path(request), arena);
}

bool status_list_has(const struct status_list *statuses, unsigned status)
{
	for (size_t i = 0; i < statuses->count; i++)
		if (status >= statuses->items[i].first && status <= statuses->items[i].last)
			return true;
	return false;
}

static bool ttl_rule_matches(const struct ttl_rule *rule, struct slice path, unsigned status)
{
	return status_list_has(&rule->statuses, status == 206 || status == 304 ? 200 : status) &&
	       patterns_admit(&rule->paths, path, PATTERN_EXACT_CASE);
}

static int64_t whole_seconds(int64_t duration_ms)
{
	return (duration_ms + 999) / 1000;
}

/* Under the usual name, purges find the tags, peers and tiers pass them on, and clients lack them.
 */
static void adopt_tags(struct slice tag_header, struct http_fields *fields)
{
	struct http_fields renamed;

	if (!tag_header.length || !http_fields_get_named(fields, tag_header).data)
		return;
	http_fields_init(&renamed, fields->arena);
	http_fields_for_each(field, fields) {
		if (field->id == HTTP_OTHER_FIELD && slice_equal_nocase(field->name, tag_header))
			http_fields_add(&renamed, HTTP_SURROGATE_KEY, field->value);
		else
			http_fields_append(&renamed, field);
	}
	*fields = renamed;
}

static bool is_public(const struct http_request *request, const struct http_response *response)
{
	const struct http_fields *fields = &response->fields;

	return http_request_is_read(request) &&
	       http_fields_list_has(fields, HTTP_CACHE_CONTROL, SLICE("public")) &&
	       !http_fields_list_has(fields, HTTP_CACHE_CONTROL, SLICE("private")) &&
	       !http_fields_list_has(fields, HTTP_CACHE_CONTROL, SLICE("no-store"));
}

struct zone_lifetimes zone_adjust(const struct zone *zone, const struct http_request *request,
				  struct http_response *response)
{
	struct zone_lifetimes lifetimes = { -1, whole_seconds(zone->negative_ttl_ms),
					    whole_seconds(zone->grace_ms),
					    whole_seconds(zone->stale.while_revalidate_ms),
					    whole_seconds(zone->stale.if_error_ms) };
	struct slice path = decoded_path(request, response->fields.arena);

	adopt_tags(zone->tag_header, &response->fields);
	if ((zone->cookies.strip_response ||
	     (zone->cookies.strip_public && is_public(request, response))) &&
	    patterns_admit(&zone->cookies.paths, path, PATTERN_EXACT_CASE))
		cookies_set_only(&response->fields, &zone->cookies.keep);
	if (zone->caching == ZONE_CACHE_FORCE && http_request_is_read(request) &&
	    response->status < 300)
		http_fields_remove(&response->fields, HTTP_SET_COOKIE);
	for (size_t i = 0; lifetimes.ttl_override_s < 0 && i < zone->ttl.count; i++)
		if (ttl_rule_matches(&zone->ttl.items[i], path, response->status))
			lifetimes.ttl_override_s = whole_seconds(zone->ttl.items[i].ttl_ms);
	return lifetimes;
}

static int64_t content_age_ms(const struct http_response *response)
{
	struct slice modified = http_fields_get(&response->fields, HTTP_LAST_MODIFIED);
	int64_t now_s = clock_wall_ms() / 1000, modified_s;

	return http_date_parse(modified, now_s, &modified_s) ? MAX(now_s - modified_s, 0) * 1000
							     : 0;
}

static bool placement_matches(const struct placement_rule *rule, const struct object *object)
{
	return object->size_bytes >= rule->min_bytes &&
	       (!rule->max_bytes || object->size_bytes <= rule->max_bytes) &&
	       object->age_ms >= rule->min_age_ms &&
	       (!rule->max_age_ms || object->age_ms <= rule->max_age_ms) &&
	       patterns_admit(&rule->types, object->type, PATTERN_ANY_CASE) &&
	       patterns_admit(&rule->paths, object->path, PATTERN_EXACT_CASE);
}

/*
 * Live playlists are replaced every few seconds, which would only wear a disk. A spinning disk
 * pays a seek for each object, so it gets the large ones, but not segments while they are new.
 */
static enum tier default_tier(const struct object *object)
{
	static struct slice playlists[] = { SLICE_INIT("*mpegurl"),
					    SLICE_INIT("application/dash+xml") };
	static struct slice media[] = { SLICE_INIT("video/*"), SLICE_INIT("audio/*") };

	if (patterns_match(&(struct slice_list){ playlists, ARRAY_LENGTH(playlists) }, object->type,
			   PATTERN_ANY_CASE))
		return TIER_RAM;
	if (object->size_bytes == HTTP_LENGTH_UNKNOWN &&
	    !patterns_match(&(struct slice_list){ media, ARRAY_LENGTH(media) }, object->type,
			    PATTERN_ANY_CASE))
		return TIER_SSD;
	if (object->size_bytes <=
	    (object->age_ms <= RECENT_MS ? SEGMENT_BYTES : SMALL_OBJECT_BYTES))
		return TIER_SSD;
	return TIER_HDD;
}

enum tier zone_choose_tier(const struct zone *zone, const struct http_request *request,
			   const struct http_response *response)
{
	struct slice type = http_fields_get(&response->fields, HTTP_CONTENT_TYPE);
	const struct placement_rule *rule = NULL;
	struct arena scratch;

	arena_init(&scratch, HTTP_ARENA_BYTES);

	struct object object = {
		.path = decoded_path(request, &scratch),
		.type = slice_trim(slice_cut(&type, ';')),
		.size_bytes = response->content_length,
		.age_ms = content_age_ms(response),
	};

	for (size_t i = 0; !rule && i < zone->placement.count; i++)
		if (placement_matches(&zone->placement.items[i], &object))
			rule = &zone->placement.items[i];
	arena_release(&scratch);
	return rule ? rule->tier : default_tier(&object);
}

void zone_deliver(const struct zone *zone, const struct http_request *request,
		  struct http_response *response, struct variables *variables)
{
	headers_apply(&zone->response_headers, &response->fields, variables,
		      response->status >= 400);
	if (zone->cors)
		cors_apply(zone->cors, request, response);
}

const struct zone_page *zone_error_page(const struct zone *zone, unsigned status)
{
	for (size_t i = 0; i < zone->error_pages.count; i++)
		if (status_list_has(&zone->error_pages.items[i].statuses, status))
			return &zone->error_pages.items[i].page;
	return NULL;
}
