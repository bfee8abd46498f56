/* The fingerprints that are stored with a body, and their stored form. */
#include "cache/resume/fingerprint.h"
#include "cache/resume/milestones.h"
#include "support/table.h"

#define STRIDE_BYTES 4
#define MAX_LENGTH 1100 /* they thin out three times */

static char body[MAX_LENGTH];

static struct object_content content_of(size_t length, struct arena *arena)
{
	struct milestones *milestones = milestones_create(arena, STRIDE_BYTES);

	for (size_t i = 0; i < length; i++)
		body[i] = (char)(i * 7 + i / 256);
	for (size_t at = 0; at < length; at += 7)
		milestones_add(milestones, slice_make(body + at, MIN(7, length - at)));
	return (struct object_content){ .length = length,
					.chunk_bytes = STRIDE_BYTES,
					.tail = milestones_tail(milestones) };
}

static void check_every_end(size_t length)
{
	struct object_content content = content_of(length, table_arena());
	struct fingerprint *fingerprint = fingerprint_create(table_arena());
	struct receipt_run run;

	for (uint64_t end = 1; end <= length; end++) {
		assert_true(milestones_find(&content, end, &run));
		assert_int_equal(run.range.start, 0);
		assert_in_range(run.range.end, end,
				MIN(length, end + MAX(STRIDE_BYTES - 1, length / 32)));
		fingerprint_reset_with_seed(fingerprint, run.seed);
		fingerprint_add(fingerprint, slice_make(body, run.range.end));

		struct identifier expected = fingerprint_value(fingerprint);

		assert_true(identifier_equal(&run.fingerprint, &expected));
	}
	assert_false(milestones_find(&content, length + 1, &run));
}

static void test_each_start_of_a_body_has_a_milestone_soon_after_it(void **state
								    __attribute__((unused)))
{
	static const size_t lengths[] = { 1, 4, 5, 255, 256, 257, 512, 513, MAX_LENGTH };

	for (size_t i = 0; i < ARRAY_LENGTH(lengths); i++)
		check_every_end(lengths[i]);
}

static void test_a_tail_of_another_form_has_none(void **state __attribute__((unused)))
{
	struct object_content good = content_of(10, table_arena());
	struct object_content content = good;
	struct receipt_run run;

	for (content.tail.length = 0; content.tail.length < good.tail.length; content.tail.length++)
		assert_false(milestones_find(&content, 1, &run));
	content.chunk_bytes = 0;
	assert_false(milestones_find(&content, 1, &run));
}

static void test_version_1_is_read(void **state __attribute__((unused)))
{
	uint64_t tail[] = { 1, 77, 8, 10, 11, 20, 21 };
	struct object_content content = { .length = 13,
					  .chunk_bytes = 8,
					  .tail = slice_make(tail, sizeof(tail)) };
	struct receipt_run run;

	assert_true(milestones_find(&content, 9, &run));
	assert_int_equal(run.range.end, 13);
	assert_int_equal(run.seed, 77);
	assert_memory_equal(&run.fingerprint, &tail[5], sizeof(run.fingerprint));
	tail[0] = 2;
	assert_false(milestones_find(&content, 9, &run));
	tail[0] = 1;
	tail[2] = 0;
	assert_false(milestones_find(&content, 9, &run));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_each_start_of_a_body_has_a_milestone_soon_after_it),
		cmocka_unit_test(test_a_tail_of_another_form_has_none),
		cmocka_unit_test(test_version_1_is_read),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
