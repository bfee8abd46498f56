/* The inside of a listing, for tracks.c. Its segments never change once it is made. */
#pragma once

#include "edge/prefetch/tracks.h"

struct segment {
	uint32_t path_hash;
	uint32_t end; /* of its target in the track's text, which leaves out the stem */
	uint32_t available_s; /* by the wall clock */
};

/* Its segments are followed by the stem, which all their paths begin with, and then the text. */
struct track {
	struct track *next; /* of its listing */
	struct listing *listing;
	struct list link; /* among those whose keys share a bucket */
	uint64_t key; /* of its zone, host and stem */
	uint32_t count, stem_bytes;
	struct segment segments[];
};

struct listing {
	uint64_t name;
	struct track *tracks;
	size_t memory_bytes;
	bool is_live;
	int64_t read_ms;
	struct list by_name, by_use;
};

/* Leaves it without tracks. */
void listing_clear(struct listing *listing);

/* NULL is ignored. */
void listing_destroy(struct listing *listing);

/* A key begins as tracks_hash_host(), and takes the bytes of a stem one at a time. */
static inline uint64_t track_key_extend(uint64_t key, char byte)
{
	return (key + (unsigned char)byte) * 0x9e3779b97f4a7c15ULL;
}

/* False if the query's segment is not among the track's. */
bool track_find_next(const struct track *track, struct tracks_query *query);
