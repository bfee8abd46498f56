/* What all the workers' requests and fills share. */
#pragma once

#include "cache/cache.h"
#include "cache/catalog.h"
#include "cache/fill/window.h"
#include "cache/live.h"
#include "cache/recode/recoder.h"
#include "cache/viewing/popularity.h"
#include "net/offload.h"

#define CACHE_FILL_BUCKETS 1024

/* A bucket's lock is taken before that of a fill in it. */
struct fill_bucket {
	pthread_mutex_t lock;
	struct list listings;
};

struct fill_listing {
	struct list link;
	struct fill_bucket *bucket; /* NULL while it is not listed */
};

struct cache {
	struct catalog catalog;
	struct offload *offload;
	struct cache_observer *observer; /* or NULL */
	struct popularity popularity;
	struct window_budget fill_budget;
	struct recoder recoder;
	struct live_streams live;
	struct fill_bucket fills_by_url[CACHE_FILL_BUCKETS];
	struct fill_bucket fills_by_body[CACHE_FILL_BUCKETS];
};

/* An overflow of the request's arena reports a failure. */
struct key_source cache_key_source(const struct cache *cache, const struct cache_request *request);
