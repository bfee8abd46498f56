/* What a fill knows. fill.c moves it from step to step, and the files beside it do the work. */
#pragma once

#include "cache/fill/compress.h"
#include "cache/fill/fill.h"
#include "cache/resume/fingerprint.h"
#include "cache/state.h"

#define FILL_OUT_OF_MEMORY ((struct origin_failure){ 503, "out-of-memory" })
#define FILL_ABANDONED ((struct origin_failure){ 502, "abandoned" })

/* See the diagram in fill.c. */
enum fill_step {
	FILL_STEP_ASK,
	FILL_STEP_AWAIT_HEAD,
	FILL_STEP_JUDGE,
	FILL_STEP_JUDGE_PART,
	FILL_STEP_BACK_OFF,
	FILL_STEP_HAND_OVER,
	FILL_STEP_STREAM,
	FILL_STEP_COMPRESS,
	FILL_STEP_STORE,
	FILL_STEP_DONE,
};

/* The share of a fill's span that the origin's present response brings. */
struct fill_part {
	uint64_t skip_bytes; /* it begins with these, which the fill has already */
	uint64_t end;
	bool must_end; /* it has no length, and is believed only if it ends where it should */
	uint64_t proven_end; /* with `must_end`: readers and the store get nothing past this yet */
};

/* See retry.h. */
struct fill_retries {
	bool under_way; /* a client has its head */
	unsigned failures; /* since the fill last got on */
	unsigned origin_shift; /* how many origins to pass over */
	int64_t first_failure_ms;
	uint64_t failed_at;
};

struct fill {
	struct refcount references; /* one while it runs, and one for each reader */
	struct cache *cache;
	struct cache_zone *zone;
	struct arena arena;

	/* Fixed before it is listed. */
	enum fill_purpose purpose;
	bool shared, secure;
	const struct cache_upstream *upstream; /* or NULL */
	struct store_key url_key;
	struct slice url;
	struct identifier selector, class;
	int64_t asked_us;
	int64_t invalidated_us; /* as its lookup found */
	struct fill_listing by_url, by_body;

	pthread_mutex_t lock;

	/* Under the lock; the fill's own thread writes all but the readers' part. */
	struct fill_progress progress;
	struct range span; /* the part of the body that it brings */
	bool sequential; /* fetching a later part apart from this fill would gain nothing */
	bool has_gaps; /* a chunk left memory without being stored */
	bool running;
	uint64_t resume_position; /* while paused: a reader that gets here wakes it */
	struct receipt_run fingerprinted; /* what readers may have had */
	const struct milestones *shown_milestones; /* NULL unless `milestones` are the window's */
	struct list readers;
	struct window window;

	/* For the fill's own thread. */
	enum fill_step step;
	enum fill_state ending; /* what the readers are told at FILL_STEP_DONE */
	struct list thread_link;
	struct task task;
	struct timer timer;
	struct wakeup wakeup;
	struct cache_request *leader; /* NULL once it has left, or if there never was one */
	struct slice (*key_target)(const struct cache_zone *zone, struct slice target,
				   struct arena *arena);
	struct http_request request; /* as sent */
	struct http_request upstream_request;
	struct origin_group *upstream_group; /* NULL once it is the origins' turn */
	struct http_fields client_fields;
	struct range asked_span; /* the Range that the cache chose; an end of 0 for none */
	char range_text[sizeof("bytes=-") + 40];
	bool ranges_dropped; /* it has asked for the whole instead, and will not do so again */
	bool conditional; /* on the validators of `stored` */
	struct object *stored, *variants;
	int64_t sent_ms;

	struct body upload; /* the leader's request body, for as long as there is a leader */
	bool has_upload, upload_ended;
	struct origin_fetch *fetch;
	struct http_response *answer; /* the fetch's */
	struct http_response response; /* the first answer */
	struct body *body;
	struct fill_part part;
	struct fill_retries retries;
	struct fingerprint *fingerprint; /* of the window from the span's start */

	bool holding; /* no chunk goes to the store until the whole body is known */
	bool head_stored, all_stored, impatient;
	int64_t store_wait_ms; /* since when the store has been busy, or 0 */
	int64_t abandoned_ms; /* since when it has had no reader, or 0 */
	uint64_t abandoned_at;
	struct milestones *milestones; /* of the body that is stored, if it cannot be refilled */
	struct object *final; /* what is published once the body is known */
	struct compression *compression;
	struct task compressed;
};

/* Where the bytes that may be given out end. */
static inline uint64_t fill_proven_end(const struct fill *fill)
{
	return fill->part.must_end ? MIN(fill->window.end, fill->part.proven_end)
				   : fill->window.end;
}

/* For share.c: a fill that will run on this thread, or NULL without memory. `leader` may be NULL.
 */
struct fill *fill_create(const struct fill_order *order, struct fill_reader *leader, bool shared);
