#include <unistd.h>

#include "base/clock.h"
#include "purge/handover.h"
#include "purge/link.h"
#include "purge/rig.h"
#include "upgrade/inheritance.h"

#define linked_test(test) cmocka_unit_test_setup_teardown(test, set_up, purge_rig_stop)
#define AT(number) ((struct purge_position){ .log = 7, .sequence = (number), .mark = (number) })

static void apply(struct purge_position previous, struct purge_position position, const char *rules)
{
	struct purge_record record = { previous, position, slice_from_string(rules) };
	struct error error;

	assert_true(purge_log_apply(purges, &record, 1, &error));
}

static int set_up(void **state)
{
	purge_rig_start(state);
	apply((struct purge_position){ 0 }, AT(1), "");
	return 0;
}

static void assert_at(struct purge_position expected)
{
	struct purge_position position = purge_log_position(purges);

	assert_true(purge_position_equal(&position, &expected));
}

static void any_text_survives_its_line(void **state __attribute__((unused)))
{
	char text[256], scratch[1024];
	struct purge_rule rule = { PURGE_BY_PREFIX, true, SLICE("shop"), { text, sizeof(text) } };
	struct purge_rule found;
	struct buffer lines = { 0 };

	for (size_t i = 0; i < sizeof(text); i++)
		text[i] = (char)i;
	purge_rule_format(&lines, &rule);

	struct slice rest = buffer_slice(&lines);

	assert_true(purge_rule_parse(&found, slice_cut(&rest, '\n'), scratch));
	assert_true(!rest.length && found.kind == rule.kind && found.soft);
	assert_true(slice_equal(found.zone, rule.zone) && slice_equal(found.text, rule.text));
	buffer_release(&lines);
}

static void the_position_is_kept_through_restarts_and_rewrites(void **state __attribute__((unused)))
{
	uint64_t stamp = purge_log_sequence(purges);
	struct buffer many = { 0 };

	for (int i = 0; i < 20000; i++)
		buffer_printf(&many, "url hard shop a/1\n");
	buffer_append(&many, slice_make("", 1));
	apply(AT(1), AT(2), many.data);
	buffer_release(&many);
	open_log(purge_directory);
	assert_at(AT(2));
	apply(AT(2), AT(3), "");
	open_log(purge_directory);
	assert_at(AT(3));
	assert_int_equal(check_url("a/1", stamp), PURGE_HARD);
	assert_int_equal(check_url("a/2", stamp), PURGE_NONE);
}

static void a_gap_or_an_unknown_rule_purges_everything(void **state __attribute__((unused)))
{
	const struct {
		struct purge_position previous;
		const char *rules;
	} cases[] = {
		{ { .log = 7, .sequence = 1, .mark = 99 }, "" },
		{ { .log = 8, .sequence = 2, .mark = 2 }, "" },
		{ AT(1), "" },
		{ AT(4), "regex hard shop a/.*\n" },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		uint64_t stamp = purge_log_sequence(purges);

		apply(cases[i].previous, AT(i + 2), cases[i].rules);
		assert_int_equal(check_url("a/1", stamp), PURGE_HARD);
		open_log(purge_directory);
		assert_int_equal(check_url("a/1", stamp), PURGE_HARD);
		assert_int_equal(check_url("a/1", purge_log_sequence(purges)), PURGE_NONE);
		assert_at(AT(i + 2));
	}
}

static void sync_follows_the_lease_and_the_asker(void **state __attribute__((unused)))
{
	const struct purge_position client = { 0 }, stranger = { .log = 8 };
	int64_t later_ms = clock_monotonic_ms() + 3600000;

	purge_log_vouch(purges, later_ms, later_ms);
	assert_int_equal(purge_log_sync(purges, &AT(1)), PURGE_IN_SYNC);
	assert_int_equal(purge_log_sync(purges, &AT(2)), PURGE_IN_SYNC_SOON);
	assert_int_equal(purge_log_sync(purges, &stranger), PURGE_OUT_OF_SYNC);
	assert_int_equal(purge_log_onward_position(purges, &client).sequence, 1);
	assert_int_equal(purge_log_onward_position(purges, &AT(2)).sequence, 2);

	purge_log_vouch(purges, 1, later_ms);
	assert_int_equal(purge_log_sync(purges, &client), PURGE_IN_SYNC);
	assert_int_equal(purge_log_sync(purges, &AT(2)), PURGE_OUT_OF_SYNC);
	purge_log_vouch(purges, 1, 1);
	assert_int_equal(purge_log_sync(purges, &client), PURGE_OUT_OF_SYNC);
}

/* Freezes `purges`, and returns the log of the process that an upgrade would start. */
static struct purge_log *start_heir(void)
{
	struct error error;
	int ends[2];

	assert_true(channel_pair(ends, &error) && purge_log_give(purges, ends[0], &error));
	assert_true(channel_say(ends[0], "done") && inheritance_begin(ends[1], &error));

	struct purge_log *heir = purge_log_inherit(NULL, &error);

	assert_non_null(heir);
	assert_int_equal(inheritance_declare_ready(), ends[1]);
	inheritance_settle();
	close(ends[0]);
	close(ends[1]);
	return heir;
}

static void a_failed_upgrade_leaves_it_outrun_until_it_is_as_far(void **state
								 __attribute__((unused)))
{
	struct purge_record records[] = { { AT(1), AT(2), SLICE("") },
					  { AT(2), AT(3), SLICE("") } };
	int64_t later_ms = clock_monotonic_ms() + 3600000;
	struct purge_log *heir = start_heir();

	assert_true(purge_log_apply(heir, records, 2, &(struct error){ 0 }));
	purge_log_close(heir);
	purge_log_thaw(purges);

	/* A renewed lease brings no purge, and neither does another upgrade. */
	purge_log_vouch(purges, later_ms, later_ms);
	assert_true(purge_log_is_outrun(purges));
	assert_int_equal(purge_log_standing(purges), PURGE_REVALIDATING);
	heir = start_heir();
	assert_true(purge_log_is_outrun(purges) && purge_log_is_outrun(heir));
	purge_log_close(heir);
	purge_log_thaw(purges);

	apply(AT(1), AT(2), "");
	assert_true(purge_log_is_outrun(purges));
	apply(AT(2), AT(3), "");
	assert_false(purge_log_is_outrun(purges));
	assert_int_equal(purge_log_standing(purges), PURGE_CURRENT);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(any_text_survives_its_line),
		linked_test(the_position_is_kept_through_restarts_and_rewrites),
		linked_test(a_gap_or_an_unknown_rule_purges_everything),
		linked_test(sync_follows_the_lease_and_the_asker),
		linked_test(a_failed_upgrade_leaves_it_outrun_until_it_is_as_far),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
