/*
 * The members that take steered flows, and the flow table that follows from them.
 *
 * Each bucket ranks the members by weighted rendezvous hashing. Its owner is the best active one,
 * or the best degraded one if none is active.
 * Whoever owned it earlier is outranked only by members that have changed since, so the next best
 * are its second chances, and a node that has just joined derives them without knowing the past.
 */
#pragma once

#include "base/macros.h"
#include "xdp_maps.h"

/* A member is only a second chance for this long before it owns more, so that all know of it. */
#define ROSTER_SETTLE_MS 2000

struct roster {
	uint32_t self;
	int64_t memory_ms; /* for which a departed member or a former weight is remembered */
	size_t count;
	struct xdp_member members[XDP_MAX_MEMBERS];
};

/* Never 0. */
uint32_t roster_member_id(const char *name);

/* Whether it has left or fallen silent. */
static inline bool roster_may_be_dead(const struct xdp_member *member)
{
	return member->state == XDP_MEMBER_DEPARTED || member->state == XDP_MEMBER_SILENT;
}

/* NULL if there is none. */
struct xdp_member *roster_find(struct roster *roster, uint32_t id);

/* Takes in the present members, each with its name, addresses, weight and state. */
void roster_merge(struct roster *roster, const struct xdp_member *members, size_t count,
		  int64_t now_ms);

/* Applies what is due by now. True if that changed what the table follows from. */
bool roster_advance(struct roster *roster, int64_t now_ms);

/* Also sets each member's `owned_buckets`. */
void roster_make_table(struct roster *roster, struct xdp_bucket buckets[XDP_BUCKETS]);
