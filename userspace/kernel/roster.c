#include "kernel/roster.h"

#include <math.h>
#include <string.h>
#include <xxhash.h>

#include "base/log.h"

uint32_t roster_member_id(const char *name)
{
	return XXH32(name, strlen(name), 0) ?: 1;
}

struct xdp_member *roster_find(struct roster *roster, uint32_t id)
{
	for (size_t i = 0; i < roster->count; i++)
		if (roster->members[i].id == id)
			return &roster->members[i];
	return NULL;
}

static struct xdp_member *make_room(struct roster *roster)
{
	struct xdp_member *oldest = NULL;

	if (roster->count < XDP_MAX_MEMBERS)
		return &roster->members[roster->count++];
	for (struct xdp_member *at = roster->members; at < roster->members + roster->count; at++)
		if (at->state == XDP_MEMBER_DEPARTED &&
		    (!oldest || at->changed_ms < oldest->changed_ms))
			oldest = at;
	return oldest;
}

static void note_departures(struct roster *roster, const struct xdp_member *members, size_t count,
			    int64_t now_ms)
{
	for (struct xdp_member *at = roster->members; at < roster->members + roster->count; at++) {
		bool is_gone = at->state != XDP_MEMBER_DEPARTED;

		for (size_t i = 0; is_gone && i < count; i++)
			is_gone = strcmp(members[i].name, at->name) != 0;
		if (is_gone) {
			at->state = XDP_MEMBER_DEPARTED;
			at->changed_ms = now_ms;
		}
	}
}

static void take_in(struct roster *roster, const struct xdp_member *given, int64_t changed_ms)
{
	uint32_t id = roster_member_id(given->name);
	struct xdp_member *member = roster_find(roster, id);

	if (member && strcmp(member->name, given->name) != 0) {
		log_line(
			"flows are not steered to '%s', whose name hashes as '%s' does; rename one",
			given->name, member->name);
		return;
	}
	if (!member) {
		member = make_room(roster);
		if (!member)
			return;
		*member = (struct xdp_member){ .id = id };
		memcpy(member->name, given->name, sizeof(member->name));
	}
	if (memcmp(&member->address, &given->address, sizeof(given->address)) != 0)
		member->next_hop = (struct xdp_next_hop){ 0 };
	if (member->weight != given->weight || member->state != given->state)
		member->changed_ms = changed_ms;
	member->address = given->address;
	member->source = given->source;
	member->weight = given->weight;
	member->state = given->state;
	member->peak_weight = MAX(member->peak_weight, given->weight);
}

void roster_merge(struct roster *roster, const struct xdp_member *members, size_t count,
		  int64_t now_ms)
{
	bool is_first = !roster->count;

	note_departures(roster, members, count, now_ms);
	for (size_t i = 0; i < count; i++) {
		/* To a node that joins, only it is new. */
		bool is_settled = is_first && roster_member_id(members[i].name) != roster->self;

		take_in(roster, &members[i], is_settled ? now_ms - ROSTER_SETTLE_MS : now_ms);
	}
}

/* One that has yet to settle cannot take over from the degraded. */
static bool has_active_owner(const struct roster *roster, int64_t now_ms)
{
	for (const struct xdp_member *at = roster->members; at < roster->members + roster->count;
	     at++)
		if (at->state == XDP_MEMBER_ACTIVE &&
		    (at->owner_weight || now_ms - at->changed_ms >= ROSTER_SETTLE_MS))
			return true;
	return false;
}

bool roster_advance(struct roster *roster, int64_t now_ms)
{
	bool needs_degraded = !has_active_owner(roster, now_ms), changed = false;

	for (size_t i = roster->count; i--;) {
		struct xdp_member *member = &roster->members[i];
		bool owns = member->state == XDP_MEMBER_ACTIVE ||
			    (member->state == XDP_MEMBER_DEGRADED && needs_degraded);
		uint32_t due = owns ? member->weight : 0;
		int64_t age_ms = now_ms - member->changed_ms;

		if (due < member->owner_weight ||
		    (due > member->owner_weight && age_ms >= ROSTER_SETTLE_MS)) {
			member->owner_weight = due;
			changed = true;
		}
		if (age_ms < roster->memory_ms)
			continue;
		changed |= member->peak_weight != member->weight;
		member->peak_weight = member->weight;
		if (member->state == XDP_MEMBER_DEPARTED) {
			*member = roster->members[--roster->count];
			changed = true;
		}
	}
	return changed;
}

struct rank {
	struct xdp_member *member;
	double score;
};

/* Part of the protocol between nodes. Times a weight, it is highest with that weight's share. */
static double draw(uint32_t id, uint32_t bucket)
{
	uint64_t hash = XXH3_64bits_withSeed(&bucket, sizeof(bucket), id);

	return -1 / log(((double)(hash >> 12) + 0.5) * 0x1p-52);
}

/* Keeps the best `count`, best first. */
static void enter(struct rank *ranking, size_t count, struct rank rank)
{
	for (size_t i = 0; i < count; i++) {
		struct rank held = ranking[i];

		if (rank.score > held.score) {
			ranking[i] = rank;
			rank = held;
		}
	}
}

/* Who is asked first gets the new flows that the owner cannot take, and a dead one hides the rest.
 */
enum turn {
	TURN_EARLY,
	TURN_LATE,
	TURN_LAST,
	TURN_COUNT
};

static enum turn turn_of(const struct xdp_member *member)
{
	if (roster_may_be_dead(member))
		return TURN_LAST;
	return member->owner_weight || member->state == XDP_MEMBER_ACTIVE ? TURN_EARLY : TURN_LATE;
}

static void fill_bucket(struct roster *roster, uint32_t index, struct xdp_bucket *bucket)
{
	struct rank owner = { 0 }, best[XDP_CANDIDATES] = { 0 };
	struct xdp_member *chosen[XDP_CANDIDATES];
	size_t count = 0, placed = 0;

	for (struct xdp_member *at = roster->members; at < roster->members + roster->count; at++) {
		double luck = draw(at->id, index);

		enter(&owner, 1, (struct rank){ at, luck * at->owner_weight });
		enter(best, XDP_CANDIDATES, (struct rank){ at, luck * at->peak_weight });
	}
	if (owner.member)
		chosen[count++] = owner.member;
	for (size_t i = 0; i < XDP_CANDIDATES && count < XDP_CANDIDATES; i++)
		if (best[i].member && best[i].member != owner.member)
			chosen[count++] = best[i].member;

	*bucket = (struct xdp_bucket){ 0 };
	for (enum turn turn = 0; turn < TURN_COUNT; turn++)
		for (size_t i = 0; i < count; i++) {
			if (turn_of(chosen[i]) != turn)
				continue;
			chosen[i]->owned_buckets += !placed;
			bucket->candidates[placed++] = chosen[i]->id;
		}
}

void roster_make_table(struct roster *roster, struct xdp_bucket buckets[XDP_BUCKETS])
{
	for (size_t i = 0; i < roster->count; i++)
		roster->members[i].owned_buckets = 0;
	for (uint32_t i = 0; i < XDP_BUCKETS; i++)
		fill_bucket(roster, i, &buckets[i]);
}
