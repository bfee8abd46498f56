#include "cache/fill/invalidate.h"

#include "cache/handover.h"
#include "http/url.h"
#include "purge/handover.h"

void cache_invalidate(struct cache *cache, const struct cache_request *request)
{
	struct key_source source = cache_key_source(cache, request);

	for (int secure = 0; secure <= 1; secure++) {
		struct store_key key;

		source.secure = secure;
		key_for_url(&key, &source);
		catalog_invalidate(&cache->catalog, &key);
		purge_log_note_invalidation(cache->catalog.purges, cache_handover_hash(&key));
	}
}

void cache_set_observer(struct cache *cache, struct cache_observer *observer)
{
	cache->observer = observer;
}

static void invalidate_target(struct fill *fill, struct slice target)
{
	struct cache_observer *observer = fill->cache->observer;
	struct http_request url = { .host = fill->request.host,
				    .target = target,
				    .fields = fill->request.fields };

	cache_invalidate(fill->cache, &(struct cache_request){ .zone = fill->zone,
							       .arena = &fill->arena,
							       .request = &url,
							       .key_target = fill->key_target });
	if (observer)
		observer->invalidated(observer, fill->leader, fill->zone, &url);
}

/* An origin may invalidate only URLs of the host that it was asked about. */
static void invalidate_reference(struct fill *fill, enum http_field_id id)
{
	struct slice reference = http_fields_get(&fill->response.fields, id);
	struct arena *arena = &fill->arena;
	struct http_url base, url;

	if (!reference.length)
		return;

	struct slice text = ARENA_JOIN(arena, fill->secure ? SLICE("https://") : SLICE("http://"),
				       fill->request.host, fill->request.target);

	if (http_url_parse(&base, text, arena) && http_url_resolve(&url, &base, reference, arena) &&
	    slice_equal(url.authority, base.authority) &&
	    fill->zone->clean_target(fill->zone, &url.target, arena))
		invalidate_target(fill, url.target);
}

void invalidate_after_response(struct fill *fill)
{
	invalidate_target(fill, fill->request.target);
	invalidate_reference(fill, HTTP_LOCATION);
	invalidate_reference(fill, HTTP_CONTENT_LOCATION);
}
