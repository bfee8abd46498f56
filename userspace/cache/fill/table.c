#include "cache/fill/table.h"

struct fill_bucket *table_bucket_of_url(struct cache *cache, const struct store_key *url_key)
{
	return &cache->fills_by_url[key_word(url_key, 3) % CACHE_FILL_BUCKETS];
}

struct fill_bucket *table_bucket_of_body(struct cache *cache, const struct identifier *body)
{
	return &cache->fills_by_body[(body->bytes[0] | body->bytes[1] << 8) % CACHE_FILL_BUCKETS];
}

void table_list_locked(struct fill_bucket *bucket, struct fill_listing *listing)
{
	listing->bucket = bucket;
	list_append(&bucket->listings, &listing->link);
}

static void unlist(struct fill_listing *listing)
{
	if (!listing->bucket)
		return;
	pthread_mutex_lock(&listing->bucket->lock);
	list_remove(&listing->link);
	pthread_mutex_unlock(&listing->bucket->lock);
	listing->bucket = NULL;
}

void table_unlist(struct fill *fill)
{
	unlist(&fill->by_url);
	unlist(&fill->by_body);
}

void table_list_by_body(struct fill *fill, const struct identifier *body)
{
	struct fill_bucket *bucket = table_bucket_of_body(fill->cache, body);

	pthread_mutex_lock(&bucket->lock);
	table_list_locked(bucket, &fill->by_body);
	pthread_mutex_unlock(&bucket->lock);
}

bool fill_is_running(struct cache *cache, const struct store_key *url_key)
{
	struct fill_bucket *bucket = table_bucket_of_url(cache, url_key);
	bool found = false;

	pthread_mutex_lock(&bucket->lock);
	list_for_each(link, &bucket->listings)
		found |= key_equal(&CONTAINER_OF(link, struct fill, by_url.link)->url_key, url_key);
	pthread_mutex_unlock(&bucket->lock);
	return found;
}
