#include "net/ranking.h"

#include <math.h>

/* So that among those who keep up, the largest goes first. */
#define MIN_LAG_MS 100

/*
 * Any response under way holds between these, so there only lag tells: else a newcomer would go
 * before a crowd of slightly smaller holders that have stalled.
 */
#define USUAL_MIN_BYTES (64 * KIB)
#define USUAL_MAX_BYTES MIB
#define EXCESS_DISCOUNT 8

static size_t weight_of(size_t bytes)
{
	if (bytes > USUAL_MAX_BYTES)
		return bytes / EXCESS_DISCOUNT;
	return MIN(bytes + 1, USUAL_MIN_BYTES);
}

static unsigned rank_of(size_t bytes, int64_t lag_ms)
{
	double blame = (double)weight_of(bytes) * (double)(lag_ms + MIN_LAG_MS);

	return MIN((unsigned)(log2(blame) * RANKS_PER_DOUBLING), RANK_COUNT - 1);
}

void ranking_add(struct ranking *ranking, size_t bytes, int64_t lag_ms)
{
	ranking->bytes_by_rank[rank_of(bytes, lag_ms)] += bytes;
}

void ranking_draw_border(struct ranking *ranking, size_t excess_bytes)
{
	ranking->border = RANK_COUNT - 1;
	while (ranking->border && ranking->bytes_by_rank[ranking->border] < excess_bytes)
		excess_bytes -= ranking->bytes_by_rank[ranking->border--];
	ranking->border_bytes = excess_bytes;
}

bool ranking_takes(struct ranking *ranking, size_t bytes, int64_t lag_ms)
{
	unsigned rank = rank_of(bytes, lag_ms);

	if (rank != ranking->border || !ranking->border_bytes)
		return rank > ranking->border;
	ranking->border_bytes -= MIN(ranking->border_bytes, bytes);
	return true;
}
