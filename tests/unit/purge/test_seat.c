#include "purge/feed/outage/outage.h"
#include "support/table.h"

static struct seat seat_with(size_t witness_count)
{
	return (struct seat){ .trust_ms = 1600, .witness_count = witness_count };
}

/* For every choice of witnesses that confirm, and every choice of those that have a purge. */
static void a_barrier_meets_exactly_the_majorities(void **state)
{
	(void)state;
	for (size_t count = 0; count <= SEAT_MAX_WITNESSES; count++) {
		struct seat seat = seat_with(count);

		for (unsigned applied = 0; applied < 1U << count; applied++) {
			uint64_t sequences[SEAT_MAX_WITNESSES];
			int64_t asked_ms[SEAT_MAX_WITNESSES];

			for (size_t i = 0; i < count; i++) {
				sequences[i] = applied >> i & 1 ? 8 : 7;
				asked_ms[i] = applied >> i & 1 ? 0 : 100;
			}

			size_t unaware = 1 + count - (size_t)__builtin_popcount(applied);
			bool serves = seat_confirmed_until_ms(&seat, asked_ms, 100) > 0;

			assert_int_equal(serves, 2 * unaware > count + 1);
			assert_int_equal(seat_barrier(&seat, sequences) == 8, !serves);
		}
	}
}

static void a_majority_lasts_as_long_as_its_oldest_confirmation(void **state)
{
	struct seat seat = seat_with(4);

	(void)state;
	assert_int_equal(seat_confirmed_until_ms(&seat, (int64_t[]){ 50, 0, 900, 700 }, 1000),
			 2300);
}

static void a_barrier_settles_once_earlier_confirmations_have_run_out(void **state)
{
	struct seat seat = seat_with(2);
	struct seat_watch watch = { 0 };

	(void)state;
	assert_int_equal(seat_settle(&watch, &seat, 5, 1000), 0);
	assert_int_equal(seat_settle(&watch, &seat, 6, 1500), 0);
	assert_int_equal(seat_settle(&watch, &seat, 6, 2700), 0);
	assert_int_equal(seat_settle(&watch, &seat, 0, 2701), 5);
	assert_int_equal(seat_settle(&watch, &seat, 0, 3201), 6);

	/* A sequence for each millisecond: none settles early, and none is put off for ever. */
	for (int64_t now_ms = 10000; now_ms < 20000; now_ms++) {
		int64_t settled = (int64_t)seat_settle(&watch, &seat, (uint64_t)now_ms, now_ms);

		assert_true(settled < now_ms - 1700);
		assert_true(now_ms < 14000 || settled > now_ms - 3500);
	}
}

static void all_nodes_choose_the_same_witnesses(void **state)
{
	static const char names[] = "abcdefghij";
	struct seat forward = seat_with(0), backward = forward, parsed;
	struct buffer first = { 0 }, second = { 0 };
	struct error error;

	(void)state;
	assert_true(address_parse(&forward.address, SLICE("[::1]:7443"), &error));
	backward.address = forward.address;
	for (size_t i = 0; i < 20; i++) {
		seat_consider(&forward, slice_make(&names[i % 10], 1), &forward.address);
		seat_consider(&backward, slice_make(&names[9 - i / 2], 1), &forward.address);
	}
	seat_format(&first, &forward);
	seat_format(&second, &backward);
	assert_true(slice_equal(buffer_slice(&first), buffer_slice(&second)));
	assert_true(seat_parse(&parsed, buffer_slice(&first)));
	assert_int_equal(parsed.witness_count, SEAT_MAX_WITNESSES);
	assert_int_equal(parsed.trust_ms, 1600);
	for (size_t i = 1; i < SEAT_MAX_WITNESSES; i++)
		assert_string_not_equal(parsed.witnesses[i - 1].name, parsed.witnesses[i].name);
	buffer_release(&first);
	buffer_release(&second);
}

static void what_is_malformed_is_refused(void **state)
{
	static const char *const seats[] = {
		"",	    "2 1000 10.0.0.1:1 a", "1 soon 10.0.0.1:1",
		"1 1000 a", "1 1000 10.0.0.1:1 A", "1 1000 10.0.0.1:1 a b c d e f g"
	};
	static const char *const answers[] = { "",
					       "2 1-1-1-0 alone\n",
					       "1 1-1 alone\n",
					       "1 1-2-1-0 alone\n1-1-1-0 1-2-1-0 9\nshort",
					       "1 1-2-1-0 alone\n1-1-1-0 2-2-1-0 0\n",
					       "1 1-2-1-0 alone\n1-2-1-0 1-2-1-0 0\n" };
	struct confirmation answer;
	struct seat seat;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(seats); i++)
		assert_false(seat_parse(&seat, slice_from_string(seats[i])));
	for (size_t i = 0; i < ARRAY_LENGTH(answers); i++)
		assert_false(confirmation_parse(&answer, slice_from_string(answers[i])));
	assert_true(confirmation_parse(&answer, SLICE("1 1-2-1-0 joined\n1-1-1-0 1-2-1-0 2\na\n")));
	assert_true(answer.is_joined && slice_equal(answer.records[0].rules, SLICE("a\n")));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_barrier_meets_exactly_the_majorities),
		cmocka_unit_test(a_majority_lasts_as_long_as_its_oldest_confirmation),
		cmocka_unit_test(a_barrier_settles_once_earlier_confirmations_have_run_out),
		cmocka_unit_test(all_nodes_choose_the_same_witnesses),
		cmocka_unit_test(what_is_malformed_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
