/*
 * What the cache keeps under one key, in the form that it has both in memory and on disk. Threads
 * share objects; only the members marked so change after creation.
 */
#pragma once

#include "base/list.h"
#include "cache/key.h"
#include "cache/rules/freshness.h"
#include "purge/purge.h"

/* A body up to this size shares the record of its head. */
#define OBJECT_MAX_INLINE_BYTES (64 * KIB)

/* Chunk sizes are powers of two between these. */
#define OBJECT_MIN_CHUNK_BYTES (128 * KIB)
#define OBJECT_MAX_CHUNK_BYTES (2 * MIB)

/* The numbers of kinds and flags are stored. */
enum object_kind {
	OBJECT_RESPONSE = 1,
	OBJECT_VARIANTS = 2, /* a URL's list of variants, each a response under a key of its own */
	OBJECT_TOMBSTONE = 3, /* keeps an invalidated record from coming back after a crash */
	OBJECT_UNCACHEABLE = 4, /* never on disk */
	OBJECT_HEAD = 5, /* an answer to HEAD, with no body; a miss for releases that lack it */
};

enum object_flags {
	OBJECT_COMPRESSED = 1 << 0, /* the cache gzipped the body; the fields are the origin's */
	OBJECT_NEGOTIATED = 1 << 1, /* the cache's own choice of coding depends on the request */
	OBJECT_REFILLABLE = 1 << 2, /* a missing chunk can be fetched and proved to belong */
};

/* What an object says. Slices and fields are borrowed until object_create() copies them. */
struct object_content {
	enum object_kind kind;
	unsigned flags;
	unsigned status; /* for OBJECT_UNCACHEABLE, what is remembered */
	struct freshness freshness;
	struct store_placement placement;

	uint64_t length; /* as stored; unknown only while a fill runs */
	uint64_t plain_length; /* with OBJECT_COMPRESSED */
	uint64_t chunk_bytes; /* 0 if the body is `tail` */
	struct identifier body; /* new for each version, so that chunks of two can never mix */

	struct slice zone, url; /* as purges name it */
	struct slice vary;
	struct http_fields fields;
	struct slice tail; /* the inline body, a longer one's milestones, or the list of variants */
};

/* Where an object is filed. */
struct object_place {
	struct store_key key;
	unsigned stripe; /* of its URL, in the catalog */
	int64_t asked_us; /* when its fetch started; 0 if it came from disk */
};

/* The hot table's own. */
struct object_links {
	struct object *next;
	struct list queue;
	uint8_t hits;
	bool in_main;
};

struct object {
	struct refcount references;
	struct object_content content;
	struct object_place place;
	struct object_links links;
	struct blob *blob;
	bool in_blob; /* the object itself lies there, in front of the payload */
	struct slice payload;

	/* These change, and are forgotten when the object leaves memory. */
	_Atomic uint64_t sequence; /* no purge up to this one covers it */
	_Atomic int64_t soft_purged_ms; /* when a soft purge was first noticed, or 0 */
	_Atomic int64_t retry_ms; /* no revalidation before then */
	atomic_uint failures; /* revalidations that failed */
	atomic_uint failed_status; /* of the last one; 0 for no answer */
	atomic_bool doubted; /* the origin would not give a chunk that it lacks */
	_Atomic uint64_t inflated_length; /* of the origin's gzip; 0 until it is measured */

	struct http_field items[];
};

/* Both return one reference, or NULL. Decoding refuses a payload that is not a known format. */
struct object *object_create(const struct object_content *content, const struct object_place *place,
			     uint64_t sequence);
struct object *object_decode(struct blob *blob, struct slice payload,
			     const struct object_place *place, uint64_t sequence);

static inline struct object *object_hold(struct object *object)
{
	if (object)
		refcount_hold(&object->references);
	return object;
}

/* NULL is ignored. */
void object_drop(struct object *object);

/* Starts loading the object and the head of a usual response into the CPU's cache. */
static inline void object_prefetch(const struct object *object)
{
	for (size_t offset = 0; offset < KIB; offset += CACHE_LINE_BYTES)
		__builtin_prefetch((const char *)object + offset);
}

size_t object_memory_bytes(const struct object *object);

/* The response as the origin gave it. Its fields are shared, and must not be changed. */
struct http_response object_response(const struct object *object);

uint64_t object_chunk_count(const struct object *object);

/* Applies the purges that came after the object was last checked. */
enum purge_effect object_check_purges(struct object *object, struct purge_log *purges);

/* Its freshness, ended early by a soft purge that object_check_purges() has found. */
struct freshness object_freshness(const struct object *object);

/* Whether a response may be given to clients that did not ask the origin themselves. */
bool object_is_shareable(const struct object *object);

/* Notes a failed revalidation; the pause before the next one doubles from 1 s to 32 s. */
void object_back_off(struct object *object, unsigned status);
bool object_is_backing_off(const struct object *object);
