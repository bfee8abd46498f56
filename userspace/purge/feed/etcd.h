/*
 * etcd as a feed's source. It holds:
 *
 *	purges/head		"1 POSITION"
 *	purges/log/SEQUENCE	"1 PREVIOUS POSITION", then the rules; named after PREVIOUS
 *	purges/reports/NODE	"1", then its report; under the member's lease
 *	purges/knows-seats/NODE	"1"; likewise
 */
#pragma once

#include "purge/feed/outage/outage.h"

#define ETCD_LOG_VERSION "1"
#define ETCD_LOG_HEAD SLICE("purges/head")
#define ETCD_LOG_PREFIX "purges/log/"
#define ETCD_REPORTS_PREFIX "purges/reports/"

struct etcd_source {
	struct feed_source source;
	struct feed *feed;
	struct etcd *etcd;

	/* The follower's own. */
	struct etcd_watch *watch;
	bool watch_is_suspect; /* it may be at a revision that etcd no longer has */
	int64_t lease_id;

	/* The appender's own. */
	struct purge_position head;
	int64_t head_ms;

	/* The reporter's own. */
	int64_t reported_lease;
	struct {
		int64_t revision, time_ms;
		uint64_t sequence;
	} checkpoint; /* what etcd's history is compacted to next */
};

static inline struct etcd_source *etcd_source(struct feed_source *source)
{
	return CONTAINER_OF(source, struct etcd_source, source);
}

/* feed_etcd_log.c */

struct etcd_log_text {
	char data[96];
};

/* Of the record that follows this sequence. It lies in `key`. */
struct slice etcd_log_key(struct etcd_log_text *key, uint64_t sequence);

/* Whether the first entry is the head. */
bool etcd_log_has_head(const struct etcd_result *result);

bool etcd_log_parse_head(struct purge_position *head, struct slice value, struct error *error);
bool etcd_log_parse_record(struct purge_record *record, struct slice value);

/* Starts a new log in place of `old`, which is NULL for none, unless another node was quicker. */
bool etcd_log_start(struct etcd_source *self, const struct purge_position *old,
		    struct error *error);

enum purge_result feed_etcd_append(struct feed_source *source, struct slice rules,
				   struct purge_position *position, struct error *error);

/* feed_etcd_follow.c */

void feed_etcd_follow(struct feed_source *source);

/* feed_etcd_reports.c */

int64_t feed_etcd_report(struct feed_source *source, struct slice readers);
bool feed_etcd_survey(struct feed_source *source, struct buffer *readers, struct error *error);
