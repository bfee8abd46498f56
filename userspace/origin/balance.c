#include "origin/balance.h"

#include <xxhash.h>

#include "base/random.h"

/* A prime above any sum of weights, so its multiples visit each unit of weight once in a round. */
#define TICKET_STRIDE 2654435761U

static void list_well_origins(struct origin_order *order, struct origin_group *group)
{
	for (size_t i = 0; i < group->count; i++)
		if (!group->origins[i].is_unwell)
			order->origins[order->count++] = &group->origins[i];
	if (order->count)
		return;
	/* It may be the probe that is wrong. */
	for (; order->count < group->count; order->count++)
		order->origins[order->count] = &group->origins[order->count];
}

/*
 * Rendezvous hashing with a draw for each unit of weight. It depends on the URL and not on its
 * place in the list, so all nodes agree, and a new origin takes only its own share.
 */
static uint64_t score(const struct origin *origin, uint64_t seed)
{
	uint64_t draw[] = { XXH3_64bits(origin->url, strlen(origin->url)), seed, 0 }, best = 0;

	for (; draw[2] < origin->weight; draw[2]++) {
		uint64_t value = XXH3_64bits(draw, sizeof(draw));

		best = MAX(best, value);
	}
	return best;
}

/* Those without weight stay in their order, behind the rest. */
static void sort_by_score(struct origin_order *order, uint64_t seed)
{
	uint64_t scores[ORIGIN_MAX_BALANCED];

	for (size_t i = 0; i < order->count; i++) {
		struct origin *origin = order->origins[i];
		uint64_t own = score(origin, seed);
		size_t place = i;

		for (; place && scores[place - 1] < own; place--) {
			scores[place] = scores[place - 1];
			order->origins[place] = order->origins[place - 1];
		}
		scores[place] = own;
		order->origins[place] = origin;
	}
}

/* NULL if none has weight. */
static struct origin *whose_turn(const struct origin_order *order, struct origin_group *group)
{
	uint64_t total = 0;

	for (size_t i = 0; i < order->count; i++)
		total += order->origins[i]->weight;
	if (!total)
		return NULL;

	uint64_t unit = group->tickets++ % total * TICKET_STRIDE % total;
	size_t i = 0;

	while (unit >= order->origins[i]->weight)
		unit -= order->origins[i++]->weight;
	return order->origins[i];
}

/* The first goes by turns, for exact shares. Chance spreads a dead origin's share over the rest. */
static void sort_by_turn(struct origin_order *order, struct origin_group *group)
{
	struct origin *first = whose_turn(order, group);

	sort_by_score(order, random_quick());
	for (size_t i = order->count - 1; i; i--) {
		if (order->origins[i] == first) {
			order->origins[i] = order->origins[i - 1];
			order->origins[i - 1] = first;
		}
	}
}

/*
 * Without the query and the host: tokens, or hosts that share their objects, would send the parts
 * of one file to different origins.
 */
static uint64_t hash_request(const struct http_request *request)
{
	struct slice path = http_request_path(request);

	return XXH3_64bits(path.data, path.length);
}

static void reverse(struct origin **origins, size_t count)
{
	for (size_t i = 0; i < count / 2; i++) {
		struct origin *kept = origins[i];

		origins[i] = origins[count - 1 - i];
		origins[count - 1 - i] = kept;
	}
}

static void rotate(struct origin_order *order, size_t places)
{
	reverse(order->origins, places);
	reverse(order->origins + places, order->count - places);
	reverse(order->origins, order->count);
}

bool origin_order_make(struct origin_order *order, struct origin_group *group,
		       const struct http_request *request, size_t shift, struct arena *arena)
{
	*order = (struct origin_order){
		.origins = arena_allocate(arena, group->count * sizeof(struct origin *)),
	};
	if (!order->origins)
		return false;
	list_well_origins(order, group);
	if (group->balance == ORIGIN_BY_HASH)
		sort_by_score(order, hash_request(request));
	order->authority = order->origins[0];

	/* Retries go down the list, since their turns could all fall to the origin that failed. */
	if (group->balance == ORIGIN_BY_WEIGHT && !shift)
		sort_by_turn(order, group);
	else if (shift && order->count)
		rotate(order, (shift - (group->balance == ORIGIN_BY_WEIGHT)) % order->count);
	return true;
}
