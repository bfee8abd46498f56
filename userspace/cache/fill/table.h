/* The fills that may be joined: by URL for their response, and by body for their chunks. */
#pragma once

#include "cache/fill/private.h"

struct fill_bucket *table_bucket_of_url(struct cache *cache, const struct store_key *url_key);
struct fill_bucket *table_bucket_of_body(struct cache *cache, const struct identifier *body);

/* With the bucket's lock held. */
void table_list_locked(struct fill_bucket *bucket, struct fill_listing *listing);

void table_list_by_body(struct fill *fill, const struct identifier *body);

/* Nobody joins the fill after this. */
void table_unlist(struct fill *fill);
