/* What a zone does once a request has been admitted. */
#include "zone/zone.h"

#include "base/clock.h"
#include "http/date.h"
#include "zone/cookies.h"
#include "zone/cors.h"
#include "zone/headers.h"
#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/query.h"

#define SMALL_OBJECT_BYTES MIB
#define SEGMENT_BYTES (16 * MIB)
#define RECENT_MS (86400 * 1000LL)

/* What placement looks at. */
struct object {
	struct slice path, type;
	uint64_t size_bytes;
	int64_t age_ms;
};

struct slice zone_key_target(const struct zone *zone, struct slice target, struct arena *arena)
{
	const struct zone_key_rule *rule = &zone->cache_key;

	if (rule->query == ZONE_QUERY_NONE)
		return slice_cut(&target, '?');
	if (rule->sort || rule->parameters.count)
		return query_select(target, &rule->parameters, arena);
	return target;
}

void zone_forward(const struct zone *zone, struct http_request *outgoing)
{
	headers_apply(&zone->request_headers, &outgoing->fields, false);
}

static struct slice decoded_path(const struct http_request *request, struct arena *arena)
{
	return path_decode(http_request_path(request), arena);
}

static bool ttl_rule_matches(const struct ttl_rule *rule, struct slice path, unsigned status)
{
	if (status == 206 || status == 304)
		status = 200;
	for (size_t i = 0; i < rule->statuses.count; i++)
		if (status >= rule->statuses.items[i].first &&
		    status <= rule->statuses.items[i].last)
			return patterns_admit(&rule->paths, path, PATTERN_EXACT_CASE);
	return false;
}

static int64_t whole_seconds(int64_t duration_ms)
{
	return (duration_ms + 999) / 1000;
}

struct zone_lifetimes zone_adjust(const struct zone *zone, const struct http_request *request,
				  struct http_response *response)
{
	struct zone_lifetimes lifetimes = { -1, whole_seconds(zone->negative_ttl_ms),
					    whole_seconds(zone->grace_ms) };
	struct slice path = decoded_path(request, response->fields.arena);

	if (zone->cookies.strip_response &&
	    patterns_admit(&zone->cookies.paths, path, PATTERN_EXACT_CASE))
		cookies_set_only(&response->fields, &zone->cookies.keep);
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
		  struct http_response *response)
{
	headers_apply(&zone->response_headers, &response->fields, response->status >= 400);
	if (zone->cors)
		cors_apply(zone->cors, request, response);
}
