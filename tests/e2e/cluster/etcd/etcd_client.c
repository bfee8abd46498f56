/*
 * Tests of the etcd client and the registration that need a real etcd, run by test_etcd_client.py.
 * The arguments are the configuration files of four nodes in a new cluster.
 */
#include "base/thread.h"
#include "cluster/cluster.h"
#include "zone/support.h"

#define NODES 4
#define PATIENCE_MS 30000

static struct config *configs[NODES];
static struct cluster *clusters[NODES];
static struct etcd *etcd;
static struct etcd_result result;
static struct error error;

#define expect(call)                                \
	do {                                        \
		etcd_result_release(&result);       \
		if (!(call))                        \
			fail_msg("%s", error.text); \
	} while (0)
#define run(...) expect(etcd_run(etcd, &(struct etcd_operation){ __VA_ARGS__ }, &result, &error))
#define put(name, text) run(ETCD_PUT, SLICE(name), .value = SLICE(text))

static void test_ranges_keep_bytes_and_order(void **state)
{
	(void)state;
	put("r/a", "\0\xff");
	put("r/b", "");
	put("r/\xff", "last");
	put("r0", "outside");

	run(ETCD_RANGE, SLICE("r/"), .prefix = true);
	assert_int_equal(result.entry_count, 3);
	assert_slice(result.entries[0].key, "r/a");
	assert_true(slice_equal(result.entries[0].value, SLICE("\0\xff")));
	assert_int_equal(result.entries[1].value.length, 0);

	run(ETCD_RANGE, SLICE("r/"), .prefix = true, .limit = 1);
	assert_true(result.more);
	assert_int_equal(result.entry_count, 1);

	run(ETCD_RANGE, SLICE("r/\xff"), .prefix = true, .count_only = true);
	assert_int_equal(result.count, 1);
	run(ETCD_DELETE, SLICE("r/a"), .end = SLICE("r/c"));
	assert_int_equal(result.count, 2);
}

static void test_a_transaction_takes_one_branch(void **state)
{
	struct etcd_condition absent = { SLICE("t"), .target = ETCD_VERSION };
	struct etcd_operation write = { ETCD_PUT, SLICE("t"), .value = SLICE("first") };
	struct etcd_operation read = { .verb = ETCD_RANGE, .key = SLICE("t") };
	struct etcd_transaction create = { &absent, 1, &write, &read, 1, 1 };

	(void)state;
	expect(etcd_transact(etcd, &create, &result, &error));
	assert_true(result.succeeded);
	write.value = SLICE("second");
	expect(etcd_transact(etcd, &create, &result, &error));
	assert_false(result.succeeded);
	assert_slice(result.entries[0].value, "first");
}

static enum etcd_watch_outcome next(struct etcd_watch *watch)
{
	etcd_result_release(&result);
	return etcd_watch_next(watch, PATIENCE_MS, &result, &error);
}

static void test_a_watch_reports_what_follows_its_revision(void **state)
{
	(void)state;
	put("w/old", "");

	struct etcd_watch *watch = etcd_watch_open(etcd, SLICE("w/"), &result);

	put("elsewhere", "");
	put("w/new", "1");
	assert_int_equal(next(watch), ETCD_WATCH_EVENTS);
	assert_int_equal(result.entry_count, 1);
	assert_slice(result.entries[0].key, "w/new");

	run(ETCD_DELETE, SLICE("w/"), .prefix = true);
	assert_int_equal(next(watch), ETCD_WATCH_EVENTS);
	assert_int_equal(result.entry_count, 2);
	assert_true(result.entries[1].deleted);

	etcd_result_release(&result);
	assert_int_equal(etcd_watch_next(watch, 0, &result, &error), ETCD_WATCH_IDLE);
	etcd_watch_close(watch);
}

static void test_a_watch_notices_a_deletion_that_was_compacted_away(void **state)
{
	(void)state;
	put("c/key", "");

	struct etcd_watch *watch = etcd_watch_open(etcd, SLICE("c/"), &result);

	run(ETCD_DELETE, .key = SLICE("c/key"));

	int64_t revision = result.revision;

	expect(etcd_compact(etcd, revision, &error));
	expect(etcd_compact(etcd, revision, &error));
	assert_int_equal(next(watch), ETCD_WATCH_COMPACTED);
	etcd_watch_close(watch);
}

static void test_a_watch_notices_another_or_an_older_etcd(void **state)
{
	(void)state;
	put("x", "");

	const struct etcd_result others[] = {
		{ .cluster_id = result.cluster_id + 1, .revision = result.revision },
		{ .cluster_id = result.cluster_id, .revision = result.revision + 1000000 },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(others); i++) {
		struct etcd_watch *watch = etcd_watch_open(etcd, SLICE("x"), &others[i]);

		assert_int_equal(next(watch), ETCD_WATCH_REPLACED);
		etcd_watch_close(watch);
	}
}

static void *cancel(void *client)
{
	etcd_cancel(client);
	return NULL;
}

static void test_cancelling_ends_a_wait_without_a_limit(void **state)
{
	struct etcd *own = cluster_connect(clusters[0], &error);
	pthread_t thread;

	(void)state;
	put("y", "");

	struct etcd_watch *watch = etcd_watch_open(own, SLICE("y"), &result);

	assert_true(thread_start(&thread, "cancel", cancel, own, &error));
	assert_int_equal(etcd_watch_next(watch, INT64_MAX, &result, &error), ETCD_WATCH_CANCELLED);
	assert_false(etcd_lease_renew(own, 1, &result, &error));
	pthread_join(thread, NULL);
	etcd_watch_close(watch);
	etcd_destroy(own);
}

static void *shed(void *cluster)
{
	struct error refusal;

	return cluster_set_shedding(cluster, true, 50, &refusal) ? cluster : NULL;
}

static bool is_listed_as_shedding(struct cluster *cluster)
{
	struct cluster_view *view = cluster_hold_view(cluster);
	bool shedding = view->self != CLUSTER_NOBODY && view->members[view->self].shedding;

	cluster_view_drop(view);
	return shedding;
}

static void wait_for_shedding(struct cluster *cluster, bool shedding)
{
	for (int waited_ms = 0; is_listed_as_shedding(cluster) != shedding; waited_ms += 10)
		assert_true(waited_ms < PATIENCE_MS && etcd_pause(etcd, 10));
}

static void test_of_nodes_that_all_want_to_shed_only_half_may(void **state)
{
	struct cluster *shedding = NULL, *refused = NULL;
	pthread_t threads[NODES];
	size_t count = 0;

	(void)state;
	for (size_t i = 0; i < NODES; i++) {
		expect(cluster_start(clusters[i], &error));
		for (int waited_ms = 0; !cluster_is_joined(clusters[i], NULL); waited_ms += 10)
			assert_true(waited_ms < PATIENCE_MS && etcd_pause(etcd, 10));
	}
	for (size_t i = 0; i < NODES; i++)
		assert_true(thread_start(&threads[i], "shed", shed, clusters[i], &error));
	for (size_t i = 0; i < NODES; i++) {
		void *granted;

		pthread_join(threads[i], &granted);
		*(granted ? &shedding : &refused) = clusters[i];
		count += granted != NULL;
	}
	assert_int_equal(count, NODES / 2);

	wait_for_shedding(shedding, true);
	expect(cluster_set_shedding(shedding, false, 50, &error));
	wait_for_shedding(shedding, false);
	expect(cluster_set_shedding(refused, true, 50, &error));
}

int main(int count, char **words)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_ranges_keep_bytes_and_order),
		ZONE_TEST(test_a_transaction_takes_one_branch),
		ZONE_TEST(test_a_watch_reports_what_follows_its_revision),
		ZONE_TEST(test_a_watch_notices_a_deletion_that_was_compacted_away),
		ZONE_TEST(test_a_watch_notices_another_or_an_older_etcd),
		ZONE_TEST(test_cancelling_ends_a_wait_without_a_limit),
		ZONE_TEST(test_of_nodes_that_all_want_to_shed_only_half_may),
	};

	assert_int_equal(count, 1 + NODES);
	for (size_t i = 0; i < NODES; i++) {
		struct config_flags flags = { .file = words[1 + i] };

		expect(configs[i] = config_load(&flags, &error));
		expect(clusters[i] = cluster_create(configs[i]->cluster, &flags, &error));
	}
	expect(etcd = cluster_connect(clusters[0], &error));

	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	etcd_result_release(&result);
	etcd_destroy(etcd);
	for (size_t i = 0; i < NODES; i++) {
		cluster_destroy(clusters[i]);
		config_drop(configs[i]);
	}
	return failures;
}
