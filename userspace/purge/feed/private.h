/* What the feed's files share. */
#pragma once

#include <jansson.h>

#include "base/thread.h"
#include "purge/feed/feed.h"

/* Of the rules in one write to a source; a single rule always fits. */
#define FEED_PIECE_BYTES (256 * KIB)

#define FEED_RING_RECORDS 65536
#define FEED_RING_BYTES (32 * MIB)

/* Where a node's purges come from. Its calls wait, and each is made by one thread at a time. */
struct feed_source {
	const char *name;
	int64_t patience_ms; /* for what was appended to come back */

	/* Applies the log, and calls feed_vouch() or feed_note_trouble(), until cancelled. */
	void (*follow)(struct feed_source *source);

	/* Returns how soon it wants the report again, even if that has not changed. */
	int64_t (*report)(struct feed_source *source, struct slice report);

	enum purge_result (*append)(struct feed_source *source, struct slice rules,
				    struct purge_position *position, struct error *error);

	/* Any number of threads may call this one. */
	bool (*survey)(struct feed_source *source, struct buffer *report, struct error *error);

	void (*cancel)(struct feed_source *source);
	void (*destroy)(struct feed_source *source);
};

struct feed_source *feed_etcd_create(struct feed *feed, struct error *error);
struct feed_source *feed_parent_create(struct feed *feed, const struct config_flags *flags,
				       struct error *error);

/* Peers that have lost etcd are only moments behind, so they need no more than this share. */
#define FEED_RING_PEERS_DIVISOR 16

/* The latest records, for followers and peers. */
struct feed_ring {
	struct purge_record **records; /* FEED_RING_RECORDS of them; NULL if nobody may ask */
	size_t max_count, max_bytes;
	size_t first, count, bytes;
};

struct feed {
	const struct config *config;
	struct cluster *cluster;
	struct purge_log *purges;
	struct purge_link link;
	char name[CLUSTER_NAME_MAX_BYTES + 1];

	struct feed_source *source; /* NULL if the log is the node's own */
	pthread_t follower, reporter;
	bool has_follower, has_reporter;
	struct outage *outage; /* NULL unless the source is etcd */
	atomic_bool has_taken_seat_over;
	pthread_mutex_t apply_lock; /* held from reading the position to applying what follows it */

	/* The latest survey, which is the surveyor's own. */
	struct offload *surveyor;
	struct feed_survey surveyed;
	int64_t surveyed_us; /* when it ended */

	/* Guards what follows, and is never held while waiting. */
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct purge_position position;
	int64_t current_until_ms; /* as given to purge_log_vouch(); INT64_MAX without a source */
	int64_t leased_until_ms; /* the part of that which is on the source's own word */
	int64_t strangers_until_ms; /* nodes that no report names may hold leases until then */
	struct error trouble;
	json_t *parent_zones; /* a member for each; NULL until the parent has said */
	bool report_changed, report_due, stopping;
	struct feed_ring ring;
	struct list streams, followers;
	size_t stream_count, follower_count;
};

/* ---- For sources ---- */

/* No purge that this node has not applied can become complete before then. */
void feed_vouch(struct feed *feed, int64_t until_ms);

void feed_note_trouble(struct feed *feed, const struct error *trouble);

/* Has the report sent again, although it may not have changed. */
void feed_report_now(struct feed *feed);

/* Keeps purges from becoming complete, as leases may be out that the source knows nothing of. */
void feed_expect_strangers(struct feed *feed, int64_t duration_ms);

/* Waits. False as soon as the feed is stopping. */
bool feed_pause(struct feed *feed, int64_t duration_ms);

/* ---- With the lock held ---- */

/* As feed_vouch(), but on the word of peers. */
void feed_extend_locked(struct feed *feed, int64_t until_ms);

/* The record that starts at this sequence, or the next, or NULL. */
const struct purge_record *feed_find_record_locked(const struct feed *feed, uint64_t sequence);

void feed_relay_locked(struct feed *feed, const struct purge_record *records, size_t count);

/* This node, and those below it that hold leases. */
void feed_write_report_locked(struct feed *feed, struct buffer *report);

/* When the last lease that this node has granted runs out. */
int64_t feed_granted_until_locked(struct feed *feed);

void feed_release_followers(struct feed *feed);

/* ---- The rest ---- */

void feed_append_reader(struct buffer *report, const struct purge_position *position,
			struct slice name);
