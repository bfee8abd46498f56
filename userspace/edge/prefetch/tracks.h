/*
 * What is known of the order of segments, from the manifests that clients have asked for. It keeps
 * to a fixed share of memory by forgetting the manifests that were used longest ago. Any thread may
 * call these.
 */
#pragma once

#include "cache/fill/window.h"
#include "http/url.h"
#include "zone/zone.h"

struct tracks;

/* What it keeps is charged to `budget`. NULL without memory. */
struct tracks *tracks_create(struct window_budget *budget, size_t limit_bytes);

/* NULL is ignored. */
void tracks_destroy(struct tracks *tracks);

uint64_t tracks_hash_host(struct slice zone, struct slice host);

/* One version of a manifest: its tracks, each a list of segments. */
struct listing;

/*
 * For a helper thread. A text that is no sound manifest lists nothing. `name` is any number that
 * stands for the manifest. NULL without memory.
 */
struct listing *listing_create(uint64_t name, struct slice zone, const struct http_url *url,
			       struct slice text, int64_t wall_ms);

/*
 * Whether the manifest is to be read now, which `has_changed` brings forward. If so, the caller
 * must end that with tracks_end_reading(), which takes over the listing unless that is NULL.
 */
bool tracks_begin_reading(struct tracks *tracks, uint64_t name, bool has_changed, int64_t now_ms);
void tracks_end_reading(struct tracks *tracks, uint64_t name, struct listing *listing,
			int64_t now_ms);

/* Whether any manifest is being read. */
bool tracks_are_changing(struct tracks *tracks);

/* The caller sets the members down to `arena`. */
struct tracks_query {
	struct slice zone, host;
	struct slice target; /* of a segment, as a client has spelt it */
	size_t wanted;
	int64_t wall_ms;
	struct arena *arena;

	struct slice next[ZONE_MAX_PREFETCH_SEGMENTS]; /* as that client would spell them */
	size_t count;
};

/* Finds the segments that follow one, as far as they exist by now. */
void tracks_find_next(struct tracks *tracks, struct tracks_query *query);
