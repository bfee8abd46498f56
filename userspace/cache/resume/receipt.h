/*
 * Which bytes of a body a client has been sent, and what is known of them. A fill fingerprints what
 * it brings. What came from the store costs nothing until a fingerprint is needed, and is then read
 * again, or else looked up among the body's milestones.
 */
#pragma once

#include "base/arena.h"
#include "cache/key.h"
#include "cache/rules/range.h"

struct receipt_run {
	struct receipt_run *next; /* in order of start */
	struct range range;
	struct identifier fingerprint;
	uint64_t seed; /* of the fingerprint */
};

/* Zeroed, it is empty. It allocates from `arena`, whose overflow reports a failure. */
struct receipt {
	struct receipt_run *sent;
	struct receipt_run *known; /* these may overlap, and have more than was sent */
	unsigned known_count;
};

void receipt_note_sent(struct receipt *receipt, struct range range, struct arena *arena);
void receipt_note_known(struct receipt *receipt, struct range range, struct identifier fingerprint,
			struct arena *arena);

/* The same for a fingerprint that another process may have taken. */
void receipt_note_run(struct receipt *receipt, struct receipt_run run, struct arena *arena);

/* Where the last byte that was sent ends. */
uint64_t receipt_sent_end(const struct receipt *receipt);

/* Forgets the fingerprints of runs of which nothing was sent, or that lie within another. */
void receipt_prune(struct receipt *receipt);

/* The first run that was sent and has no fingerprint; false if there is none. */
bool receipt_find_gap(const struct receipt *receipt, struct range *gap);
