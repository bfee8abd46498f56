/* What the files that make up a fill share. */
#pragma once

#include "cache/fill/compress.h"
#include "cache/fill/fill.h"
#include "cache/state.h"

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
	struct identifier class;
	int64_t asked_us;
	struct fill_listing by_url, by_body;

	pthread_mutex_t lock;

	/* Under the lock; the fill's own thread writes all but the readers' part. */
	struct fill_progress progress;
	struct range span; /* the part of the body that it brings */
	bool sequential; /* fetching a later part apart from this fill would gain nothing */
	bool has_gaps; /* a chunk left memory without being stored */
	bool running;
	uint64_t resume_position; /* while paused: a reader that gets here wakes it */
	struct list readers;
	struct window window;

	/* For the fill's own thread. */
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
	bool conditional; /* on the validators of `stored` */
	struct object *stored, *variants;
	int64_t sent_ms;

	struct body upload; /* the leader's request body, for as long as there is a leader */
	bool has_upload, upload_ended;
	struct origin_fetch *fetch;
	struct http_response response;
	struct body *body;

	bool holding; /* no chunk goes to the store until the whole body is known */
	bool head_stored, all_stored, impatient;
	int64_t store_wait_ms; /* since when the store has been busy, or 0 */
	int64_t abandoned_ms; /* since when it has had no reader, or 0 */
	uint64_t abandoned_at;
	struct object *final; /* what is published once the body is known */
	struct compression *compression;
	struct task compressed;
};

/* fill.c */

/* A fill that will run on this thread; `leader` may be NULL. */
struct fill *fill_create(const struct fill_order *order, struct fill_reader *leader, bool shared);

/* With the lock held. */
void fill_attach_locked(struct fill *fill, struct fill_reader *reader, uint64_t position);
bool fill_will_bring_locked(const struct fill *fill, uint64_t position);
void fill_wake_readers_locked(struct fill *fill);

bool fill_has_readers(struct fill *fill);

/* Tells the readers of a new state. */
void fill_enter(struct fill *fill, enum fill_state state);

void fill_close_fetch(struct fill *fill);

/* These end the fill, which may be freed. */
void fill_end(struct fill *fill, enum fill_state state);
void fill_fail(struct fill *fill, unsigned status, const char *token);

/* table.c */

void fill_list_by_body(struct fill *fill, const struct identifier *body);
void fill_unlist(struct fill *fill);

/* request.c: what is asked. */

void fill_prepare_request(struct fill *fill, const struct fill_order *order);
void fill_drop_conditions(struct fill *fill);

/* ask.c: sends the request and waits for the response. */

void fill_advance_head(struct fill *fill);

/* head.c: decides what becomes of `response`. */

void fill_consider_response(struct fill *fill);

/* invalidate.c */

/* Drops what a successful unsafe request may have changed (RFC 9111, section 4.4). */
void fill_invalidate(struct fill *fill);

/* pump.c: takes the body in. */

void fill_advance_body(struct fill *fill);

/* Shows the readers what has arrived. */
void fill_reveal(struct fill *fill);

/* Frees the chunks that need not stay in memory. */
void fill_trim(struct fill *fill);

/* keep.c: puts the body and its head in the store. */

/* Offers the chunks before `limit`. False if the fill must wait; its task is scheduled again. */
bool fill_store_chunks(struct fill *fill, struct window *window, const struct object *object,
		       uint64_t limit);

/* Once all has arrived, and again whenever the task runs after that. */
void fill_settle(struct fill *fill);
