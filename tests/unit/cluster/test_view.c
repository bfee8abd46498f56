#include <stdio.h>
#include <xxhash.h>

#include "cluster/view.h"
#include "zone/support.h"

static struct member members[CLUSTER_MAX_MEMBERS];

/* Weights go round from 100 to 100 * `spread`. */
static void name_members(const char *site, size_t count, unsigned spread)
{
	for (size_t i = 0; i < count; i++) {
		members[i] = (struct member){ .weight = 100 * (1 + (unsigned)i % spread),
					      .lease = (int64_t)i + 1 };
		(void)snprintf(members[i].name, sizeof(members[i].name), "%s-%03zu", site, i);
	}
}

static struct cluster_view *view_of(size_t count, const struct cluster_view *former)
{
	struct cluster_view *view = cluster_view_create(members, count, 1, former);

	assert_non_null(view);
	return view;
}

static const char *name_of(const struct cluster_view *view, uint8_t index)
{
	return index == CLUSTER_NOBODY ? "" : view->members[index].name;
}

static void test_the_hash_is_xxhash_at_every_length(void **state)
{
	struct shard_key key;

	(void)state;
	for (unsigned seed = 0; seed < 20; seed++) {
		for (unsigned i = 0; i < SHARD_KEY_MAX_BYTES; i++)
			key.bytes[i] = (uint8_t)XXH64(&i, sizeof(i), seed);
		for (key.length = 0; key.length <= SHARD_KEY_MAX_BYTES; key.length++)
			assert_int_equal(shard_hash(&key), XXH64(key.bytes, key.length, 0));
	}
}

static void expect_key(const char *host, const char *path, const char *key)
{
	assert_int_equal(cluster_slot(slice_from_string(host), slice_from_string(path)),
			 XXH64(key, strlen(key), 0) % SHARD_SLOTS);
}

static void test_the_key_is_the_host_name_and_the_directory(void **state)
{
	(void)state;
	expect_key("Example.COM:8080", "/A/b/c.ts?x=/y", "example.com/A/b/");
	expect_key("example.com.", "/a/", "example.com/a/");
	expect_key("[::1]:80", "/a", "[::1]/");
	expect_key("", "*", "");
	for (int digits = SHARD_KEY_MAX_BYTES - 10; digits < SHARD_KEY_MAX_BYTES + 10; digits++)
		expect_key("A.test", arena_printf(scratch(), "/%0*d/file", digits, 7).data,
			   arena_printf(scratch(), "a.test/%0*d/", digits, 7).data);
}

static void expect_fair_shares(const char *site, size_t count, unsigned spread)
{
	unsigned total = 0;

	name_members(site, count, spread);

	struct cluster_view *view = view_of(count, NULL);

	for (size_t i = 0; i < count; i++)
		total += members[i].weight;
	for (size_t i = 0; i < count; i++) {
		double share = (double)SHARD_SLOTS * members[i].weight / total;

		assert_in_range(view->members[i].slot_count, share * 0.9, share * 1.1);
	}
	cluster_view_drop(view);
}

static void test_shares_are_within_a_tenth_of_the_weights(void **state)
{
	static const char *const sites[] = { "edge", "ams", "fra1.example", "n" };
	static const size_t counts[] = { 1, 2, 3, 7, 20, 64 };

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(sites); i++) {
		for (size_t j = 0; j < ARRAY_LENGTH(counts); j++) {
			expect_fair_shares(sites[i], counts[j], 1);
			expect_fair_shares(sites[i], counts[j], 4);
			expect_fair_shares(sites[i], counts[j], 10);
		}
	}
}

static void test_a_join_moves_only_slots_to_the_newcomer(void **state)
{
	(void)state;
	name_members("edge", 9, 3);

	struct cluster_view *before = view_of(8, NULL), *after = view_of(9, before);
	struct cluster_view *newcomers = cluster_view_create(members, 9, members[8].lease, NULL);

	assert_true(after->members[8].slot_count > 0);
	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++) {
		const struct slot_owners *was = &before->slots[slot], *is = &after->slots[slot];

		assert_int_not_equal(is->first, is->second);
		assert_int_equal(is->first == 8 ? is->second : is->first, was->first);
		assert_int_equal(is->previous, is->first == 8 ? was->first : was->previous);
		assert_int_equal(newcomers->slots[slot].previous,
				 is->first == 8 ? was->first : CLUSTER_NOBODY);
	}
	cluster_view_drop(before);
	cluster_view_drop(after);
	cluster_view_drop(newcomers);
}

static void test_keeping_uneven_shares_fair_moves_few_other_slots(void **state)
{
	unsigned others = 0;

	(void)state;
	name_members("edge", 64, 10);

	struct cluster_view *before = view_of(63, NULL), *after = view_of(64, before);

	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++)
		others += after->slots[slot].first != before->slots[slot].first &&
			  after->slots[slot].first != 63;
	assert_in_range(others, 0, SHARD_SLOTS / 2000);
	cluster_view_drop(before);
	cluster_view_drop(after);
}

static void test_a_leaver_hands_its_slots_to_their_second_owners(void **state)
{
	(void)state;
	name_members("edge", 9, 3);

	struct cluster_view *before = view_of(9, NULL);

	members[3].state = MEMBER_DRAINING;

	struct cluster_view *draining = view_of(9, before);

	memmove(&members[3], &members[4], 5 * sizeof(*members));

	struct cluster_view *after = view_of(8, draining);

	for (unsigned slot = 0; slot < SHARD_SLOTS; slot++) {
		const struct slot_owners *was = &before->slots[slot];
		uint8_t heir = was->first == 3 ? was->second : was->first;

		assert_int_equal(draining->slots[slot].first, heir);
		assert_string_equal(name_of(after, after->slots[slot].first),
				    name_of(before, heir));
		if (was->first == 3) {
			assert_int_equal(draining->slots[slot].previous, 3);
			assert_int_equal(after->slots[slot].previous, CLUSTER_NOBODY);
		}
	}
	assert_int_equal(after->moved_ms, draining->moved_ms);
	cluster_view_drop(before);
	cluster_view_drop(draining);
	cluster_view_drop(after);
}

static void test_members_that_all_drain_still_own_the_slots(void **state)
{
	(void)state;
	name_members("edge", 1, 1);
	members[0].state = MEMBER_DRAINING;

	struct cluster_view *alone = view_of(1, NULL), *empty = view_of(0, alone);

	assert_int_equal(alone->members[0].slot_count, SHARD_SLOTS);
	assert_int_equal(alone->slots[0].second, CLUSTER_NOBODY);
	assert_int_equal(empty->slots[0].first, CLUSTER_NOBODY);
	assert_int_equal(empty->self, CLUSTER_NOBODY);
	cluster_view_drop(alone);
	cluster_view_drop(empty);
}

/* Nodes of different versions share a cluster, so this must never change. */
static void test_the_table_is_the_same_for_ever(void **state)
{
	(void)state;
	name_members("edge", 5, 3);

	struct cluster_view *view = cluster_view_create(members, 5, 0, NULL);

	assert_int_equal(XXH64(view->slots, sizeof(view->slots), 0), 0x6e38fea34b7f1855);
	cluster_view_drop(view);
	name_members("edge", 64, 10);
	view = cluster_view_create(members, 64, 0, NULL);
	assert_int_equal(XXH64(view->slots, sizeof(view->slots), 0), 0x77c50415bc151705);
	cluster_view_drop(view);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_the_hash_is_xxhash_at_every_length),
		ZONE_TEST(test_the_key_is_the_host_name_and_the_directory),
		ZONE_TEST(test_shares_are_within_a_tenth_of_the_weights),
		ZONE_TEST(test_a_join_moves_only_slots_to_the_newcomer),
		ZONE_TEST(test_keeping_uneven_shares_fair_moves_few_other_slots),
		ZONE_TEST(test_a_leaver_hands_its_slots_to_their_second_owners),
		ZONE_TEST(test_members_that_all_drain_still_own_the_slots),
		ZONE_TEST(test_the_table_is_the_same_for_ever),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
