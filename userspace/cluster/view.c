/*
 * Weighted rendezvous hashing: for each slot every member draws a number u between 0 and 1, and the
 * lowest -log(u) / weight wins. A member's draws are a permutation of all 65,536 values rather than
 * independent, so none is luckier than another overall, which halves the variance of the shares.
 * What chance still leaves too far from its weight's share is then trimmed.
 * All nodes must compute the same, whatever their version: the unit tests pin the result.
 */
#include "cluster/view.h"

#include <pthread.h>
#include <stdlib.h>

#define XXH_STATIC_LINKING_ONLY
#include <xxhash.h>

#include "base/clock.h"
#include "http/url.h"

#define FEISTEL_ROUNDS 6
#define COST_FRACTION_BITS 26
#define TOLERANCE_PERCENT 10

static uint32_t costs[SHARD_SLOTS];
static pthread_once_t costs_once = PTHREAD_ONCE_INIT;

/* In fixed point, a bit at a time by squaring. */
static uint32_t integer_log2(uint32_t number)
{
	uint32_t result = 31 - (uint32_t)__builtin_clz(number);
	uint64_t mantissa = (uint64_t)number << (31 - result);

	for (int i = 0; i < COST_FRACTION_BITS; i++) {
		mantissa = mantissa * mantissa >> 31;
		result = result << 1 | (uint32_t)(mantissa >> 32);
		mantissa >>= mantissa >> 32;
	}
	return result;
}

static void compute_costs(void)
{
	uint32_t whole = integer_log2(2 * SHARD_SLOTS);

	for (uint32_t draw = 0; draw < SHARD_SLOTS; draw++)
		costs[draw] = whole - integer_log2(2 * draw + 1);
}

struct best_scores {
	uint64_t first, second;
};

static void enter_member(struct cluster_view *view, uint8_t index, struct best_scores *best)
{
	const struct member *member = &view->members[index];
	uint64_t scale = UINT32_MAX / member->weight;
	uint8_t rounds[FEISTEL_ROUNDS][256];

	for (unsigned i = 0; i < FEISTEL_ROUNDS * 256; i++)
		rounds[i / 256][i % 256] = (uint8_t)XXH64(member->name, strlen(member->name), i);
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++) {
		struct slot_owners *owners = &view->slots[slot];
		uint8_t high = (uint8_t)(slot >> 8), low = (uint8_t)slot;

		for (unsigned i = 0; i < FEISTEL_ROUNDS; i += 2) {
			high ^= rounds[i][low];
			low ^= rounds[i + 1][high];
		}

		uint64_t score = costs[high << 8 | low] * scale;

		if (score < best[slot].first) {
			best[slot] = (struct best_scores){ score, best[slot].first };
			owners->second = owners->first;
			owners->first = index;
		} else if (score < best[slot].second) {
			best[slot].second = score;
			owners->second = index;
		}
	}
}

/* The fewest and the most slots that a member should own. */
struct quota {
	uint64_t least, most;
};

/* A share of a few slots can only be rounded. */
static struct quota find_quota(unsigned weight, uint64_t total_weight)
{
	uint64_t part = (uint64_t)SHARD_SLOTS * weight, whole = 100 * total_weight;

	return (struct quota){
		MIN((part * (100 - TOLERANCE_PERCENT) + whole - 1) / whole, part / total_weight),
		MAX(part * (100 + TOLERANCE_PERCENT) / whole, (part - 1) / total_weight + 1),
	};
}

/* Owners only trade places, so a slot stays with the two nodes that may hold its objects. */
static void trim_shares(struct cluster_view *view, uint64_t total_weight)
{
	struct quota quotas[CLUSTER_MAX_MEMBERS];

	for (size_t i = 0; i < view->member_count; i++)
		quotas[i] = find_quota(view->members[i].weight, total_weight);
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++) {
		uint8_t first = view->slots[slot].first, second = view->slots[slot].second;

		if (second == CLUSTER_NOBODY)
			return;

		struct member *giver = &view->members[first], *taker = &view->members[second];
		bool has_excess = giver->slot_count > quotas[first].most;
		bool can_spare = giver->slot_count > quotas[first].least;

		if ((has_excess && taker->slot_count < quotas[second].most) ||
		    (can_spare && taker->slot_count < quotas[second].least)) {
			view->slots[slot].first = second;
			view->slots[slot].second = first;
			giver->slot_count--;
			taker->slot_count++;
		}
	}
}

static bool assign_slots(struct cluster_view *view)
{
	struct best_scores *best = malloc(SHARD_SLOTS * sizeof(*best));
	uint64_t total_weight = 0;
	bool any_active = false;

	if (!best)
		return false;
	pthread_once(&costs_once, compute_costs);
	memset(best, 0xff, SHARD_SLOTS * sizeof(*best));
	for (size_t i = 0; i < view->member_count; i++)
		any_active |= view->members[i].state == MEMBER_ACTIVE;
	for (size_t i = 0; i < view->member_count; i++) {
		if (view->members[i].state != MEMBER_ACTIVE && any_active)
			continue;
		enter_member(view, (uint8_t)i, best);
		total_weight += view->members[i].weight;
	}
	free(best);
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++)
		view->members[view->slots[slot].first].slot_count++;
	trim_shares(view, MAX(total_weight, 1));
	return true;
}

/* A node that has only now joined knows no history, but its slots came from their second owners. */
static void assume_previous(struct cluster_view *view)
{
	view->moved_ms = clock_monotonic_ms();
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++)
		if (view->slots[slot].first == view->self)
			view->slots[slot].previous = view->slots[slot].second;
}

static void remember_previous(struct cluster_view *view, const struct cluster_view *former)
{
	uint8_t now[CLUSTER_NOBODY + 1];
	bool moved = false;

	memset(now, CLUSTER_NOBODY, sizeof(now));
	for (size_t i = 0; i < former->member_count; i++)
		now[i] = cluster_view_find(view, slice_from_string(former->members[i].name));
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++) {
		const struct slot_owners *was = &former->slots[slot];
		bool stays = now[was->first] == view->slots[slot].first;

		view->slots[slot].previous = now[stays ? was->previous : was->first];
		moved |= !stays;
	}
	view->moved_ms = moved ? clock_monotonic_ms() : former->moved_ms;
}

struct cluster_view *cluster_view_create(const struct member *members, size_t count, int64_t self,
					 const struct cluster_view *former)
{
	struct cluster_view *view = calloc(1, sizeof(*view));

	assert(count <= CLUSTER_MAX_MEMBERS);
	if (!view)
		return NULL;
	refcount_init(&view->references);
	view->generation = former ? former->generation + 1 : 1;
	view->self = CLUSTER_NOBODY;
	view->member_count = count;
	memset(view->slots, CLUSTER_NOBODY, sizeof(view->slots));
	for (size_t i = 0; i < count; i++) {
		view->members[i] = members[i];
		view->members[i].slot_count = 0;
		if (self && members[i].lease == self)
			view->self = (uint8_t)i;
	}
	if (!count)
		return view;
	if (!assign_slots(view)) {
		free(view);
		return NULL;
	}
	if (former && former->member_count)
		remember_previous(view, former);
	else
		assume_previous(view);
	return view;
}

struct cluster_view *cluster_view_hold(struct cluster_view *view)
{
	refcount_hold(&view->references);
	return view;
}

void cluster_view_drop(struct cluster_view *view)
{
	if (view && refcount_drop(&view->references))
		free(view);
}

uint8_t cluster_view_find(const struct cluster_view *view, struct slice name)
{
	for (size_t i = 0; i < view->member_count; i++)
		if (slice_equal(name, slice_from_string(view->members[i].name)))
			return (uint8_t)i;
	return CLUSTER_NOBODY;
}

static uint64_t hash_long_key(struct slice name, struct slice directory)
{
	XXH64_state_t state;

	XXH64_reset(&state, 0);
	for (size_t i = 0; i < name.length; i++)
		XXH64_update(&state, &(char){ ascii_lower(name.data[i]) }, 1);
	XXH64_update(&state, directory.data, directory.length);
	return XXH64_digest(&state);
}

uint16_t cluster_slot_by(struct slice host, struct slice path, bool by_url)
{
	struct slice name = http_host_name(host), directory = slice_cut(&path, '?');
	struct shard_key key;

	while (!by_url && directory.length && directory.data[directory.length - 1] != '/')
		directory.length--;
	if (name.length + directory.length > SHARD_KEY_MAX_BYTES)
		return shard_slot(hash_long_key(name, directory));
	for (size_t i = 0; i < name.length; i++)
		key.bytes[i] = (uint8_t)ascii_lower(name.data[i]);
	if (directory.length)
		memcpy(key.bytes + name.length, directory.data, directory.length);
	key.length = (uint32_t)(name.length + directory.length);
	return shard_slot(shard_hash(&key));
}

uint16_t cluster_slot(struct slice host, struct slice path)
{
	return cluster_slot_by(host, path, false);
}
