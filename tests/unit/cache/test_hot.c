#include "base/metrics.h"
#include "cache/hot.h"
#include "support/table.h"

#define TABLE_BYTES (8 * MIB)
#define BODY_BYTES (4 * KIB)
#define POPULAR_COUNT 500

static struct object_place place_of(uint64_t number)
{
	struct object_place place = { 0 };

	key_for_chunk(&place.key, &(struct identifier){ 0 }, number);
	return place;
}

static void put(struct hot_table *table, uint64_t number, size_t size)
{
	static const char body[MIB];
	struct object_place place = place_of(number);
	struct object_content content = { .kind = OBJECT_RESPONSE,
					  .length = size,
					  .tail = slice_make(body, size) };
	struct object *object = object_create(&content, &place, 0);

	assert_non_null(object);
	hot_table_put(table, object);
	object_drop(object);
}

/* The length of what is there, or -1. */
static int64_t get(struct hot_table *table, uint64_t number)
{
	struct object_place place = place_of(number);
	struct object *object = hot_table_get(table, &place.key, true);
	int64_t length = object ? (int64_t)object->content.length : -1;

	object_drop(object);
	return length;
}

static int64_t held_bytes(void)
{
	const struct metric *metric = metrics_first();

	while (strcmp(metric->name, "ringside_hot_bytes") != 0)
		metric = metric->next;
	return metric_read(metric);
}

static void test_a_scan_does_not_flush_what_is_popular(void **state __attribute__((unused)))
{
	struct hot_table *table = hot_table_create(TABLE_BYTES);

	for (uint64_t i = 0; i < POPULAR_COUNT; i++) {
		put(table, i, BODY_BYTES);
		assert_int_equal(get(table, i), BODY_BYTES);
	}
	for (uint64_t i = 0; i < 10 * TABLE_BYTES / BODY_BYTES; i++) {
		put(table, POPULAR_COUNT + i, BODY_BYTES);
		assert_in_range(held_bytes(), 0, TABLE_BYTES);
	}
	assert_in_range(held_bytes(), TABLE_BYTES * 9 / 10, TABLE_BYTES);
	for (uint64_t i = 0; i < POPULAR_COUNT; i++)
		assert_int_equal(get(table, i), BODY_BYTES);
	hot_table_destroy(table);
	assert_int_equal(held_bytes(), 0);
}

static void test_a_put_always_replaces(void **state __attribute__((unused)))
{
	struct hot_table *table = hot_table_create(512 * KIB);

	put(table, 1, 10);
	put(table, 1, 20);
	assert_int_equal(get(table, 1), 20);
	put(table, 1, MIB);
	assert_int_equal(get(table, 1), -1);
	hot_table_destroy(table);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_a_scan_does_not_flush_what_is_popular),
		cmocka_unit_test(test_a_put_always_replaces),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
