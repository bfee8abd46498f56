#include <pthread.h>
#include <stdlib.h>

#include "edge/prefetch/listing.h"

#define BUCKET_BITS 12
#define MAX_READINGS 8

/* These bound one search. */
#define MAX_STEM_BYTES 1024
#define MAX_LINKS_FOLLOWED 1024
#define MAX_TRACKS_SEARCHED 16

/* How soon a manifest is read again, unless it is known to have changed. */
#define LIVE_REREAD_MS 1000
#define FINAL_REREAD_MS (5 * 60 * 1000)

struct tracks {
	struct window_budget *budget;
	size_t limit_bytes;

	pthread_mutex_t lock; /* over the rest */
	size_t used_bytes;
	uint64_t readings[MAX_READINGS]; /* the names of manifests */
	atomic_uint reading_count;
	struct list by_use; /* the one that was used longest ago is first */
	struct list listings[1 << BUCKET_BITS];
	struct list tracks[1 << BUCKET_BITS]; /* the newest is last */
};

static size_t bucket_of(uint64_t key)
{
	return key >> (64 - BUCKET_BITS);
}

struct tracks *tracks_create(struct window_budget *budget, size_t limit_bytes)
{
	struct tracks *tracks = calloc(1, sizeof(*tracks));

	if (!tracks)
		return NULL;
	tracks->budget = budget;
	tracks->limit_bytes = limit_bytes;
	pthread_mutex_init(&tracks->lock, NULL);
	list_init(&tracks->by_use);
	for (size_t i = 0; i < ARRAY_LENGTH(tracks->tracks); i++) {
		list_init(&tracks->listings[i]);
		list_init(&tracks->tracks[i]);
	}
	return tracks;
}

static void charge(struct tracks *tracks, int64_t bytes)
{
	tracks->used_bytes += (size_t)bytes;
	window_budget_charge(tracks->budget, bytes);
}

static void forget(struct tracks *tracks, struct listing *listing)
{
	charge(tracks, -(int64_t)listing->memory_bytes);
	listing_destroy(listing);
}

static void make_room(struct tracks *tracks, size_t bytes)
{
	while (tracks->used_bytes + bytes > tracks->limit_bytes)
		forget(tracks, CONTAINER_OF(list_pop(&tracks->by_use), struct listing, by_use));
}

void tracks_destroy(struct tracks *tracks)
{
	if (!tracks)
		return;
	make_room(tracks, tracks->limit_bytes);
	pthread_mutex_destroy(&tracks->lock);
	free(tracks);
}

static struct listing *find_listing(struct tracks *tracks, uint64_t name)
{
	list_for_each(link, &tracks->listings[bucket_of(name)]) {
		struct listing *listing = CONTAINER_OF(link, struct listing, by_name);

		if (listing->name == name)
			return listing;
	}
	return NULL;
}

/* `reading_count` if it is not being read. */
static size_t find_reading(const struct tracks *tracks, uint64_t name)
{
	size_t index = 0;

	while (index < tracks->reading_count && tracks->readings[index] != name)
		index++;
	return index;
}

static bool is_due(const struct listing *listing, int64_t now_ms)
{
	return !listing ||
	       now_ms - listing->read_ms >= (listing->is_live ? LIVE_REREAD_MS : FINAL_REREAD_MS);
}

bool tracks_begin_reading(struct tracks *tracks, uint64_t name, bool has_changed, int64_t now_ms)
{
	pthread_mutex_lock(&tracks->lock);

	bool begins = tracks->reading_count < MAX_READINGS &&
		      find_reading(tracks, name) == tracks->reading_count &&
		      (has_changed || is_due(find_listing(tracks, name), now_ms));

	if (begins)
		tracks->readings[tracks->reading_count++] = name;
	pthread_mutex_unlock(&tracks->lock);
	return begins;
}

static void keep(struct tracks *tracks, struct listing *listing)
{
	struct listing *earlier = find_listing(tracks, listing->name);

	if (earlier)
		forget(tracks, earlier);
	/* One that is too large is remembered all the same, or it would be read again and again. */
	if (listing->memory_bytes > tracks->limit_bytes)
		listing_clear(listing);
	make_room(tracks, listing->memory_bytes);
	charge(tracks, (int64_t)listing->memory_bytes);
	list_append(&tracks->by_use, &listing->by_use);
	list_append(&tracks->listings[bucket_of(listing->name)], &listing->by_name);
	for (struct track *track = listing->tracks; track; track = track->next)
		list_append(&tracks->tracks[bucket_of(track->key)], &track->link);
}

void tracks_end_reading(struct tracks *tracks, uint64_t name, struct listing *listing,
			int64_t now_ms)
{
	pthread_mutex_lock(&tracks->lock);
	if (listing) {
		listing->read_ms = now_ms;
		keep(tracks, listing);
	}
	tracks->readings[find_reading(tracks, name)] = tracks->readings[tracks->reading_count - 1];
	tracks->reading_count--;
	pthread_mutex_unlock(&tracks->lock);
}

bool tracks_are_changing(struct tracks *tracks)
{
	return tracks->reading_count;
}

/* The newest tracks with the longest stems come first. */
static void search(struct tracks *tracks, struct tracks_query *query, const uint64_t *keys,
		   size_t key_count)
{
	size_t followed = 0, searched = 0;

	while (key_count--) {
		struct list *bucket = &tracks->tracks[bucket_of(keys[key_count])];

		for (struct list *link = bucket->previous; link != bucket; link = link->previous) {
			struct track *track = CONTAINER_OF(link, struct track, link);

			if (followed++ == MAX_LINKS_FOLLOWED || searched == MAX_TRACKS_SEARCHED)
				return;
			if (track->key != keys[key_count])
				continue;
			searched++;
			if (!track_find_next(track, query))
				continue;
			list_remove(&track->listing->by_use);
			list_append(&tracks->by_use, &track->listing->by_use);
			if (query->count)
				return;
		}
	}
}

/* Any start of the path may be a track's stem. */
void tracks_find_next(struct tracks *tracks, struct tracks_query *query)
{
	uint64_t keys[MAX_STEM_BYTES], key = tracks_hash_host(query->zone, query->host);
	struct slice rest = query->target, path = slice_cut(&rest, '?');
	size_t key_count = MIN(path.length, MAX_STEM_BYTES);

	query->count = 0;
	for (size_t i = 0; i < key_count; i++)
		keys[i] = key = track_key_extend(key, path.data[i]);
	pthread_mutex_lock(&tracks->lock);
	search(tracks, query, keys, key_count);
	pthread_mutex_unlock(&tracks->lock);
}
