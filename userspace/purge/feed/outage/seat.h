/*
 * A seat is a node's notice in etcd that it may serve hits without its lease, and on whose word.
 * This is its format and its arithmetic; docs/outages.md has the argument.
 *
 *	SEAT_PREFIX + NAME	"1 TRUST-MS ADDRESS WITNESS..."
 *
 * It lies among the members so that a release which knows no seats waits for it too.
 */
#pragma once

#include "base/buffer.h"
#include "cluster/cluster.h"
#include "purge/position.h"

#define SEAT_PREFIX CLUSTER_MEMBERS_PREFIX "*"
#define SEAT_MAX_WITNESSES 6
#define SEAT_MAX_SIGHTINGS 8

struct seat_witness {
	char name[CLUSTER_NAME_MAX_BYTES + 1];
	struct address address; /* not part of the format: each node's own seat has it */
};

struct seat {
	int64_t trust_ms; /* how long a confirmation counts, from when it was asked for */
	struct address address; /* of the holder's listener for peers */
	size_t witness_count;
	struct seat_witness witnesses[SEAT_MAX_WITNESSES]; /* never the holder */
};

void seat_format(struct buffer *value, const struct seat *seat);
bool seat_parse(struct seat *seat, struct slice value);

/* Offers another node. All nodes prefer the same ones, whatever the order of the offers. */
void seat_consider(struct seat *seat, struct slice name, const struct address *address);

/*
 * Until when the holder may serve, given for each witness when it was asked for the latest
 * confirmation that it gave, or 0. With the holder, those must be a majority. 0 if they are not.
 */
int64_t seat_confirmed_until_ms(const struct seat *seat, const int64_t *asked_ms, int64_t now_ms);

/* The highest of the witnesses' sequences that some witness of every such majority has reached. */
uint64_t seat_barrier(const struct seat *seat, const uint64_t *sequences);

/* What surveys have seen of one seat's barrier. Zeroed, it has seen nothing. */
struct seat_watch {
	uint64_t settled;
	size_t count;
	struct {
		uint64_t sequence;
		int64_t due_ms;
	} sightings[SEAT_MAX_SIGHTINGS];
};

/*
 * Notes a barrier that was read before `now_ms`. Returns the sequence up to which the holder has
 * either applied the log or run out of confirmations.
 */
uint64_t seat_settle(struct seat_watch *watch, const struct seat *seat, uint64_t barrier,
		     int64_t now_ms);
