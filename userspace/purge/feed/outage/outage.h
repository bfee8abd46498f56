/*
 * Hits without etcd. While it has etcd, a member keeps a seat there. Once its lease runs short, it
 * asks the witnesses that the seat names how far they have applied the log, applies what it lacks,
 * and serves on while a majority knows of nothing later. Surveys wait for seats accordingly.
 */
#pragma once

#include "purge/feed/outage/seat.h"
#include "purge/feed/private.h"

/* A member that knows of seats writes this key with its first report, under its lease. */
#define OUTAGE_AWARE_PREFIX "purges/knows-seats/"

struct outage_watch {
	int64_t lease, revision; /* of the seat's key */
	uint64_t log;
	struct seat_watch watch;
};

struct outage {
	struct feed *feed;
	pthread_t asker;
	bool has_asker;

	/* The follower's own. */
	struct seat seat; /* as etcd has it, until `held_until_ms` */
	int64_t lease, held_until_ms;
	bool is_in_doubt; /* a write of the seat has failed, and may yet take effect */
	uint64_t generation; /* of the members, when the seat was last looked at */
	int64_t due_ms;

	/* Under the feed's lock. */
	struct seat terms; /* on which hits may be served, until `terms_until_ms` */
	int64_t terms_until_ms;
	uint64_t terms_number; /* changes whenever confirmations so far become void */
	char old_member[CLUSTER_NAME_MAX_BYTES + 1]; /* one that knows no seats, or empty */
	struct outage_watch *watches;
	size_t watch_count;
};

/* keeper.c, for the follower of etcd's log. */

/* Takes, renews, rewrites or gives up the seat, if that is due. Waits. */
void outage_keep_seat(struct outage *outage, struct etcd *etcd, struct cluster_lease member);

/* Whether the members have changed since. */
bool outage_seat_is_outdated(const struct outage *outage);

/* The whole log has been read and applied since outage_keep_seat(), so the seat may be used. */
void outage_arm(struct outage *outage);

/* No confirmation counts until the next outage_arm(). */
void outage_disarm(struct outage *outage);

/* Once the node serves no hits, and its threads have ended. Waits. */
void outage_give_up_seat(struct outage *outage);

/* barrier.c */

/* A member, and how far it has itself applied the log by its report. */
struct outage_reader {
	struct slice name;
	struct purge_position position;
};

/* Adds to a survey's report a line "*NAME" for each of these seats whose holder is no member. */
void outage_survey(struct outage *outage, const struct etcd_entry *seats, size_t seat_count,
		   const struct outage_reader *members, size_t member_count, struct buffer *report);

/* asker.c */

/* The thread, given the outage, that asks the witnesses until the feed stops. */
void *outage_ask(void *argument);

/* confirmation.c: the question goes to a peer's TLS listener in this field, as "1 POSITION". */

#define CONFIRMATION_FIELD "Ringside-Confirm"
#define CONFIRMATION_FORMAT "1"
#define CONFIRMATION_MAX_RECORDS 256

struct confirmation {
	struct purge_position position; /* the witness's */
	bool is_joined; /* it holds a lease from etcd */
	size_t record_count;
	struct purge_record
		records[CONFIRMATION_MAX_RECORDS]; /* that follow the asker's position */
};

/* The records' rules point into `text`. */
bool confirmation_parse(struct confirmation *confirmation, struct slice text);
