/*
 * Purges across nodes. A node follows one log: its parent's, or else its cluster's in etcd, or else
 * its own. It serves hits only under a lease from that source, passes the log on to its followers
 * under leases that end no later than its own, and reports how far it and they have got. So a purge
 * is complete once every node that holds a lease reports it. In a cluster, peers may stand in for
 * etcd's lease: see outage/outage.h.
 *
 * Any thread may call these unless a comment says otherwise, and only those that say so wait.
 */
#pragma once

#include "cluster/cluster.h"
#include "net/offload.h"
#include "node/config.h"
#include "purge/feed/settings.h"
#include "purge/link.h"

#define FEED_VERSION "1" /* of the events */
#define FEED_MAX_FOLLOWERS 256
#define FEED_MAX_REPORT_BYTES (64 * KIB)
#define FEED_HEARTBEAT_MS 1000

struct feed;

/* Reads files through `flags`, and starts nothing. `config` and `cluster` (or NULL) outlive it. */
struct feed *feed_create(const struct config *config, struct cluster *cluster,
			 const struct config_flags *flags, struct error *error);

/* Before the first request. Waits. */
bool feed_attach(struct feed *feed, struct purge_log *purges, struct error *error);

/* Has purges wait out the leases that an earlier process may have granted until now. */
void feed_expect_earlier_leases(struct feed *feed);

/* Once the cluster has started. Waits a moment for the node to catch up. */
bool feed_start(struct feed *feed, struct error *error);

/* Before the node leaves its cluster. Waits until its followers' leases have run out. */
void feed_stop(struct feed *feed);

/* Once no request or survey runs. NULL is ignored. */
void feed_destroy(struct feed *feed);

struct feed_status {
	const char *source; /* "the parent" or "etcd"; NULL if the log is the node's own */
	struct error trouble; /* what last went wrong with the source; empty if it works */
	size_t follower_count; /* that are connected */

	/* With etcd as the source. */
	bool is_confirmed; /* it serves hits on its peers' word, without a lease */
	int64_t seat_left_ms; /* for how much longer it could; 0 without a seat */
	char old_member[CLUSTER_NAME_MAX_BYTES + 1]; /* whose release rules seats out, or empty */
};

struct feed_status feed_status(struct feed *feed);

/* Whether the parent has said that its feed leaves this zone out. */
bool feed_lacks_zone(struct feed *feed, struct slice zone);

/* ---- Who has applied what ---- */

/* A report has a line "POSITION NAME" for each node. Takes the next; false if that is malformed. */
bool feed_next_reader(struct slice *report, struct purge_position *position, struct slice *name);

/* Whether the name stands for nodes that cannot be told apart. */
bool feed_is_placeholder(struct slice name);

/* A report on all nodes of all tiers that may be serving hits. */
struct feed_survey {
	int64_t since_us; /* it is taken after this moment on the monotonic clock */
	bool succeeded;
	struct buffer report; /* the caller releases it */
	struct error error;

	struct feed *feed;
	struct offload_job job;
};

/* From a thread with a loop. It cannot be cancelled. */
void feed_survey_start(struct feed *feed, struct feed_survey *survey, struct task *done);

/* Sets, for each member of `view`, how many purges it has yet to apply, or -1. Waits. */
void feed_read_lags(struct feed *feed, const struct cluster_view *view, int64_t *lags);

/* How long a node that has fallen silent may hold up a purge's completion, at a guess. */
int64_t feed_longest_lease_ms(const struct feed *feed);

/* ---- Followers; all on one loop ---- */

/* One follower's connection. */
struct feed_stream {
	struct task *task; /* scheduled when feed_stream_read() may have more */
	struct slice id; /* the same each time that it connects; empty if it only listens */
	struct slice_list zones; /* that it may see; empty for all */
	struct purge_position position; /* that it resumes after; zeroed for none */

	/* The feed's own. */
	struct feed *feed;
	struct feed_follower *follower;
	struct list link;
	struct wakeup wakeup;
	int64_t patience_end_ms;
	struct {
		bool due;
		uint64_t asked_ms, sequence;
		int64_t length_ms;
	} lease;
};

/* False if there are too many followers. */
bool feed_stream_open(struct feed *feed, struct feed_stream *stream);

/* Appends some of the events that are due, if any are. */
void feed_stream_read(struct feed_stream *stream, struct buffer *events);

/* Harmless on one that was never opened. */
void feed_stream_close(struct feed_stream *stream);

/*
 * Takes a follower's well-formed report, and sends a lease down its stream that counts from
 * `asked_ms` on its own clock. False if no such follower is connected.
 */
bool feed_take_report(struct feed *feed, struct slice id, struct slice report, uint64_t asked_ms);

/* ---- Peers that have lost etcd ---- */

/* The question in a request to the TLS listener for peers; empty if it has none. */
struct slice feed_confirmation_asked(const struct http_fields *request);

/* False if this node cannot answer that. */
bool feed_confirm(struct feed *feed, struct slice question, struct buffer *answer);

/* ---- Fetches through a parent ---- */

/* Removes a child's position from a request. True if it had one, with the proof of a token. */
bool feed_take_position(const struct config *config, struct http_fields *fields,
			struct purge_position *position);

/* Adds this node's position to a request for the origin, if the node has a parent. */
void feed_stamp(struct feed *feed, const struct purge_position *asker, struct http_fields *fields);
