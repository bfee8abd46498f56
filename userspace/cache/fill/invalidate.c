#include "cache/fill/private.h"
#include "http/url.h"

static void invalidate_target(struct fill *fill, struct slice target)
{
	struct catalog *catalog = &fill->cache->catalog;
	struct key_source source = {
		.purge_identity = purge_log_identity(catalog->purges),
		.zone = fill->site->name,
		.host = fill->request.host,
		.target = fill->key_target(fill->site, target, &fill->arena),
	};

	for (int secure = 0; secure <= 1; secure++) {
		struct store_key key;

		source.secure = secure;
		key_for_url(&key, &source);
		catalog_invalidate(catalog, &key);
	}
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
	    slice_equal(url.authority, base.authority))
		invalidate_target(fill, url.target);
}

void fill_invalidate(struct fill *fill)
{
	invalidate_target(fill, fill->request.target);
	invalidate_reference(fill, HTTP_LOCATION);
	invalidate_reference(fill, HTTP_CONTENT_LOCATION);
}
