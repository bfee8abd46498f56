/*
 * Picks, in two passes and without sorting, those to blame for an excess of memory: the ones whose
 * bytes times lag are highest. Start with a zeroed one.
 */
#pragma once

#include "base/macros.h"

/* Fine enough to tell a millisecond of lag, since a flood replaces its members that fast. */
#define RANKS_PER_DOUBLING 64
#define RANK_COUNT (48 * RANKS_PER_DOUBLING)

struct ranking {
	size_t bytes_by_rank[RANK_COUNT];
	unsigned border; /* all above this rank are taken */
	size_t border_bytes; /* and of this rank, so much more */
};

/* The first pass, once for each holder. */
void ranking_add(struct ranking *ranking, size_t bytes, int64_t lag_ms);

void ranking_draw_border(struct ranking *ranking, size_t excess_bytes);

/* The second pass, with the same figures: whether this holder must go. */
bool ranking_takes(struct ranking *ranking, size_t bytes, int64_t lag_ms);
