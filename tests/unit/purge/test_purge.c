#include <pthread.h>

#include "purge/rig.h"

static void test_what_each_kind_covers(void **state __attribute__((unused)))
{
	static const struct {
		enum purge_kind kind;
		bool covered;
		const char *text, *url, *fields;
	} rows[] = {
		{ PURGE_BY_URL, true, "a.test/x?q", "a.test/x?q", "" },
		{ PURGE_BY_URL, false, "a.test/x", "a.test/x?q", "" },
		{ PURGE_BY_URL, false, "a.test/x", "b.test/x", "Cache-Tag: a.test/x" },
		{ PURGE_BY_PREFIX, true, "a.test/x", "a.test/x", "" },
		{ PURGE_BY_PREFIX, true, "a.test/x", "a.test/xy/z?q", "" },
		{ PURGE_BY_PREFIX, false, "a.test/x/", "a.test/x", "" },
		{ PURGE_BY_TAG, true, "b", "a.test/", "Surrogate-Key: a  b\tc" },
		{ PURGE_BY_TAG, true, "c", "a.test/", "Cache-Tag: a\nCache-Tag: b,c" },
		{ PURGE_BY_TAG, false, "b", "a.test/", "Surrogate-Key: ab B bc\nOther: b" },
		{ PURGE_BY_ZONE, true, "ignored", "a.test/", "" },
	};

	for_each_row(row, rows) {
		struct purge_subject subject = { SLICE(ZONE), slice_from_string(row->url),
						 table_fields(row->fields) };

		open_log(NULL);
		purge(row->kind, row->text, false);
		purge(PURGE_BY_URL, "unrelated", false);
		expect_number(row->text, purge_log_check(purges, &subject, 0),
			      row->covered ? PURGE_HARD : PURGE_NONE);
		expect_number(row->text, purge_log_check(purges, &subject, 1), PURGE_NONE);
		subject.zone = SLICE("another");
		expect_number(row->text, purge_log_check(purges, &subject, 0), PURGE_NONE);
	}
}

static void test_unknown_tags_match_any_later_tag_rule(void **state __attribute__((unused)))
{
	struct purge_subject subject = { SLICE(ZONE), SLICE("a.test/x"), NULL };

	purge(PURGE_BY_TAG, "a", true);
	purge(PURGE_BY_URL, "unrelated", false);
	for (int round = 0; round < 2; round++, open_log(purge_directory)) {
		assert_int_equal(purge_log_check(purges, &subject, 0), PURGE_HARD);
		assert_int_equal(purge_log_check(purges, &subject, 1), PURGE_NONE);
	}
}

static void test_a_prefix_of_every_length(void **state __attribute__((unused)))
{
	const char *url = "a.test/0123456789/abcdefghijklmnopqrstuvwxyz/ABCDEFGHIJKLMNOPQRS";

	open_log(NULL);
	for (int length = 1; length <= (int)strlen(url); length++) {
		uint64_t before =
			purge(PURGE_BY_PREFIX,
			      arena_printf(table_arena(), "%.*s", length, url).data, false) -
			1;

		assert_int_equal(check_url(url, before), PURGE_HARD);
		assert_int_equal(
			check_url(arena_printf(table_arena(), "%.*s", length, url).data, before),
			PURGE_HARD);
		assert_int_equal(
			check_url(arena_printf(table_arena(), "%.*s!", length - 1, url).data,
				  before),
			PURGE_NONE);
	}
}

static void test_the_strongest_later_rule_wins(void **state __attribute__((unused)))
{
	purge(PURGE_BY_URL, "a.test/x", false);
	purge(PURGE_BY_URL, "a.test/x", true);
	purge(PURGE_BY_PREFIX, "a.test/", true);
	for (int round = 0; round < 2; round++, open_log(purge_directory)) {
		assert_int_equal(check_url("a.test/x", 0), PURGE_HARD);
		assert_int_equal(check_url("a.test/x", 1), PURGE_SOFT);
		assert_int_equal(check_url("a.test/x", 3), PURGE_NONE);
		assert_int_equal(check_url("a.test/x", 4), PURGE_HARD);
	}
}

static void test_rules_that_cannot_match_are_refused(void **state __attribute__((unused)))
{
	struct purge_rule rows[] = { make_rule(PURGE_BY_TAG, "a b"), make_rule(PURGE_BY_TAG, "a,"),
				     make_rule(PURGE_BY_TAG, ""), make_rule(PURGE_BY_PREFIX, "") };
	struct submission submission;

	for_each_row(row, rows) {
		submit_rules(&submission,
			     (struct purge_rule[]){ make_rule(PURGE_BY_ZONE, ""), *row }, 2);
		assert_int_equal(await_result(&submission), PURGE_INVALID);
	}
	submit_rules(&submission, rows, 0);
	assert_int_equal(await_result(&submission), PURGE_INVALID);
	assert_int_equal(purge_log_sequence(purges), 0);
}

static void test_rules_retire_only_after_the_lag(void **state __attribute__((unused)))
{
	purge_log_retire(purges, UINT64_MAX, 0);
	purge_numbered(0, 100);
	purge_log_retire(purges, UINT64_MAX, PURGE_RETIREMENT_LAG_MS);
	purge_log_retire(purges, UINT64_MAX, 2 * PURGE_RETIREMENT_LAG_MS - 1);
	settle_log();
	assert_int_equal(purge_log_status(purges).floor, 0);

	purge_log_retire(purges, 40, 2 * PURGE_RETIREMENT_LAG_MS);
	settle_log();
	assert_int_equal(purge_log_status(purges).rule_count, 61);
	for (int round = 0; round < 2; round++, open_log(purge_directory)) {
		assert_int_equal(purge_log_status(purges).floor, 40);
		assert_int_equal(check_url("a.test/unrelated", 39), PURGE_HARD);
		assert_int_equal(check_url("a.test/unrelated", 40), PURGE_NONE);
		assert_int_equal(check_numbered(40, 40), PURGE_HARD);
	}
}

static void test_past_the_cap_the_oldest_objects_go(void **state __attribute__((unused)))
{
	open_log(NULL);
	purge_numbered(0, PURGE_MAX_RULES);
	assert_int_equal(check_url("a.test/unrelated", 0), PURGE_NONE);
	purge_numbered(PURGE_MAX_RULES, 1);

	struct purge_status status = purge_log_status(purges);

	assert_int_equal(status.floor, PURGE_MAX_RULES / 4);
	assert_int_equal(status.rule_count, status.sequence - status.floor);
	assert_int_equal(check_numbered(0, 0), PURGE_HARD);
	assert_int_equal(check_url("a.test/unrelated", status.floor - 1), PURGE_HARD);
	assert_int_equal(check_url("a.test/unrelated", status.floor), PURGE_NONE);
}

static void *check_the_latest_rule(void *missed)
{
	for (uint64_t sequence; (sequence = purge_log_sequence(purges)) < 20000;)
		if (sequence && check_numbered(sequence - 1, sequence - 1) != PURGE_HARD)
			*(atomic_bool *)missed = true;
	return NULL;
}

static void test_checks_see_every_rule_while_the_table_grows(void **state __attribute__((unused)))
{
	atomic_bool missed = false;
	pthread_t readers[2];

	open_log(NULL);
	for (size_t i = 0; i < ARRAY_LENGTH(readers); i++)
		pthread_create(&readers[i], NULL, check_the_latest_rule, &missed);
	for (size_t first = 0; first < 20000; first += 200)
		purge_numbered(first, 200);
	for (size_t i = 0; i < ARRAY_LENGTH(readers); i++)
		pthread_join(readers[i], NULL);
	assert_false(missed);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		fixture_test(test_what_each_kind_covers),
		fixture_test(test_unknown_tags_match_any_later_tag_rule),
		fixture_test(test_a_prefix_of_every_length),
		fixture_test(test_the_strongest_later_rule_wins),
		fixture_test(test_rules_that_cannot_match_are_refused),
		fixture_test(test_rules_retire_only_after_the_lag),
		fixture_test(test_past_the_cap_the_oldest_objects_go),
		fixture_test(test_checks_see_every_rule_while_the_table_grows),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
