#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kernel/roster.h"

#include <cmocka.h>

/* Far more than a bucket has candidates. */
#define MEMBERS 20
#define MEMORY_MS 300000

struct node {
	struct roster roster;
	struct xdp_bucket buckets[XDP_BUCKETS];
};

static struct xdp_member members[MEMBERS + 1];
static struct node veteran, before, joiner;
static int64_t now_ms;

static uint32_t id_of(size_t member)
{
	return roster_member_id(members[member].name);
}

static void wait_ms(struct node *node, int64_t duration_ms)
{
	now_ms += duration_ms;
	roster_advance(&node->roster, now_ms);
	roster_make_table(&node->roster, node->buckets);
}

static void see(struct node *node, size_t count)
{
	roster_merge(&node->roster, members, count, now_ms);
	wait_ms(node, 0);
}

static int set_up(void **state)
{
	(void)state;
	for (size_t i = 0; i <= MEMBERS; i++) {
		members[i] = (struct xdp_member){ .weight = 100 };
		snprintf(members[i].name, sizeof(members[i].name), "edge-%zu", i);
	}
	now_ms = 1000000;
	veteran.roster = (struct roster){ .self = id_of(0), .memory_ms = MEMORY_MS };
	joiner.roster = (struct roster){ .self = id_of(MEMBERS), .memory_ms = MEMORY_MS };
	see(&veteran, MEMBERS);
	wait_ms(&veteran, ROSTER_SETTLE_MS);
	before = veteran;
	return 0;
}

static bool is_candidate(const struct xdp_bucket *bucket, uint32_t id)
{
	for (size_t i = 0; i < XDP_CANDIDATES; i++)
		if (bucket->candidates[i] == id)
			return true;
	return false;
}

/* A packet that enters at `entry` finds a connection whose SYN entered at `other`. */
static void assert_finds(const struct node *entry, const struct node *other)
{
	for (size_t i = 0; i < XDP_BUCKETS; i++)
		assert_true(is_candidate(&entry->buckets[i], other->buckets[i].candidates[0]));
}

static unsigned count_moved(void)
{
	unsigned count = 0;

	for (size_t i = 0; i < XDP_BUCKETS; i++)
		count += veteran.buckets[i].candidates[0] != before.buckets[i].candidates[0];
	return count;
}

static unsigned owned(size_t member)
{
	return roster_find(&veteran.roster, id_of(member))->owned_buckets;
}

static void test_shares_follow_weights_and_little_else_moves(void **state)
{
	(void)state;
	for (size_t i = 0; i < MEMBERS; i++)
		assert_in_range(owned(i), 700, 940);
	members[MEMBERS].weight = 500;
	see(&veteran, MEMBERS + 1);
	wait_ms(&veteran, ROSTER_SETTLE_MS);
	assert_in_range(owned(MEMBERS), 3050, 3500);
	assert_int_equal(count_moved(), owned(MEMBERS));
}

static void test_a_joiner_derives_the_same_table_and_owns_nothing_at_first(void **state)
{
	(void)state;
	see(&veteran, MEMBERS + 1);
	see(&joiner, MEMBERS + 1);
	assert_int_equal(count_moved(), 0);
	assert_memory_equal(veteran.buckets, joiner.buckets, sizeof(joiner.buckets));

	wait_ms(&joiner, ROSTER_SETTLE_MS);
	assert_finds(&veteran, &joiner);
	assert_finds(&joiner, &before);
	wait_ms(&veteran, 0);
	assert_memory_equal(veteran.buckets, joiner.buckets, sizeof(joiner.buckets));
}

static void test_a_node_that_has_not_seen_a_drain_finds_the_new_owner(void **state)
{
	(void)state;
	members[3].state = XDP_MEMBER_DRAINING;
	see(&veteran, MEMBERS);
	assert_int_equal(owned(3), 0);
	assert_finds(&before, &veteran);
	wait_ms(&veteran, 10 * MEMORY_MS);
	assert_finds(&veteran, &before);
}

static void test_every_former_owner_survives_three_changes(void **state)
{
	(void)state;
	see(&veteran, MEMBERS + 1);
	wait_ms(&veteran, ROSTER_SETTLE_MS);
	joiner = veteran;
	members[MEMBERS].state = members[3].state = XDP_MEMBER_DRAINING;
	members[4].weight = 1;
	see(&veteran, MEMBERS + 1);
	assert_in_range(owned(4), 0, 30);
	assert_finds(&veteran, &before);
	assert_finds(&veteran, &joiner);
}

static void test_a_degraded_member_owns_buckets_only_while_none_is_active(void **state)
{
	(void)state;
	for (size_t i = 1; i < MEMBERS; i++)
		members[i].state = XDP_MEMBER_DEGRADED;
	see(&veteran, MEMBERS);
	wait_ms(&veteran, ROSTER_SETTLE_MS);
	assert_int_equal(owned(0), XDP_BUCKETS);
	assert_finds(&veteran, &before);

	members[0].state = XDP_MEMBER_DEGRADED;
	see(&veteran, MEMBERS);
	assert_int_equal(count_moved(), 0);

	/* They carry on until a newcomer has settled. */
	see(&veteran, MEMBERS + 1);
	assert_int_equal(count_moved(), 0);
	wait_ms(&veteran, ROSTER_SETTLE_MS);
	assert_int_equal(owned(MEMBERS), XDP_BUCKETS);
}

static void test_a_silent_member_is_the_last_candidate_for_as_long_as_it_is_listed(void **state)
{
	(void)state;
	members[3].state = XDP_MEMBER_SILENT;
	see(&veteran, MEMBERS);
	wait_ms(&veteran, 10 * MEMORY_MS);
	assert_finds(&veteran, &before);
	for (size_t i = 0; i < XDP_BUCKETS; i++)
		for (size_t turn = 0; turn < XDP_CANDIDATES - 1; turn++)
			assert_int_not_equal(veteran.buckets[i].candidates[turn], id_of(3));
}

static void test_a_departed_member_is_the_last_candidate_until_it_is_forgotten(void **state)
{
	(void)state;
	see(&veteran, MEMBERS - 1);
	assert_finds(&veteran, &before);
	for (size_t i = 0; i < XDP_BUCKETS; i++)
		for (size_t turn = 0; turn < XDP_CANDIDATES - 1; turn++)
			assert_int_not_equal(veteran.buckets[i].candidates[turn],
					     id_of(MEMBERS - 1));
	wait_ms(&veteran, MEMORY_MS);
	assert_null(roster_find(&veteran.roster, id_of(MEMBERS - 1)));
}

static void test_flows_have_somewhere_to_go_when_all_drain(void **state)
{
	(void)state;
	for (size_t i = 0; i < MEMBERS; i++)
		members[i].state = XDP_MEMBER_DRAINING;
	see(&veteran, MEMBERS);
	assert_int_equal(count_moved(), 0);
}

static void test_departed_members_make_room(void **state)
{
	(void)state;
	for (unsigned i = 0; i < 2 * XDP_MAX_MEMBERS; i++) {
		snprintf(members[1].name, sizeof(members[1].name), "brief-%u", i);
		roster_merge(&veteran.roster, members, 2, ++now_ms);
		assert_non_null(roster_find(&veteran.roster, id_of(0)));
		assert_non_null(roster_find(&veteran.roster, id_of(1)));
	}
}

#define ROSTER_TEST(function) cmocka_unit_test_setup(function, set_up)

int main(void)
{
	const struct CMUnitTest tests[] = {
		ROSTER_TEST(test_shares_follow_weights_and_little_else_moves),
		ROSTER_TEST(test_a_joiner_derives_the_same_table_and_owns_nothing_at_first),
		ROSTER_TEST(test_a_node_that_has_not_seen_a_drain_finds_the_new_owner),
		ROSTER_TEST(test_every_former_owner_survives_three_changes),
		ROSTER_TEST(test_a_degraded_member_owns_buckets_only_while_none_is_active),
		ROSTER_TEST(test_a_silent_member_is_the_last_candidate_for_as_long_as_it_is_listed),
		ROSTER_TEST(test_a_departed_member_is_the_last_candidate_until_it_is_forgotten),
		ROSTER_TEST(test_flows_have_somewhere_to_go_when_all_drain),
		ROSTER_TEST(test_departed_members_make_room),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
