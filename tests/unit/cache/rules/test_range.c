#include <inttypes.h>

#include "cache/rules/range.h"
#include "support/table.h"

#define HUGE_NUMBER "99999999999999999999999"
#define FOUR_PARTS "0-0,0-0,0-0,0-0,"

static struct slice describe(enum range_result result, const struct range_set *set)
{
	struct slice text = SLICE("");

	if (result != RANGE_PARTS)
		return result == RANGE_WHOLE ? SLICE("whole") : SLICE("unsatisfiable");
	for (size_t i = 0; i < set->count; i++)
		text = arena_printf(table_arena(), "%.*s[%" PRIu64 ",%" PRIu64 ")",
				    SLICE_PRINT(text), set->parts[i].start, set->parts[i].end);
	return text;
}

static void test_resolve(void **state __attribute__((unused)))
{
	static const struct {
		const char *header;
		uint64_t length;
		const char *result;
	} rows[] = {
		{ "bytes=0-0", 100, "[0,1)" },
		{ "BYTES=10-", 100, "[10,100)" },
		{ "bytes=99-" HUGE_NUMBER, 100, "[99,100)" },
		{ "bytes=-10", 100, "[90,100)" },
		{ "bytes=-" HUGE_NUMBER, 100, "[0,100)" },
		{ "bytes=5000000000-5000000001", 5 * GIB, "[5000000000,5000000002)" },
		{ "bytes=50-59, ,0-9", 100, "[50,60)[0,10)" },
		{ "bytes=0-9,10-19", 100, "[0,20)" },
		{ "bytes=80-89,0-9,50-59,20-29,5-25", 100, "[80,90)[0,30)[50,60)" },
		{ "bytes=0-,0-,-100", 100, "[0,100)" },
		{ "bytes=200-,0-0,-0", 100, "[0,1)" },
		{ "bytes=" FOUR_PARTS FOUR_PARTS FOUR_PARTS FOUR_PARTS, 100, "[0,1)" },
		{ "bytes=" FOUR_PARTS FOUR_PARTS FOUR_PARTS FOUR_PARTS "0-0", 100, "whole" },
		{ "bytes=100-", 100, "unsatisfiable" },
		{ "bytes=" HUGE_NUMBER "-", 100, "unsatisfiable" },
		{ "bytes=-0", 100, "unsatisfiable" },
		{ "bytes=0-", 0, "unsatisfiable" },
		{ "bytes=-1", 0, "whole" },
		{ "", 100, "whole" },
		{ "bytes=", 100, "whole" },
		{ "bytes=-", 100, "whole" },
		{ "bytes=5", 100, "whole" },
		{ "bytes=5-4", 100, "whole" },
		{ "bytes=0-1,x", 100, "whole" },
		{ "bytes=0 - 1", 100, "whole" },
		{ "bytes=--1", 100, "whole" },
		{ "items=0-1", 100, "whole" },
	};
	struct range_set set;

	for_each_row(row, rows)
		expect_text(
			row->header,
			describe(range_resolve(slice_from_string(row->header), row->length, &set),
				 &set),
			row->result);
}

static void test_first_wanted(void **state __attribute__((unused)))
{
	static const struct {
		const char *header;
		struct range range;
	} rows[] = {
		{ "bytes=10-19", { 10, 20 } },
		{ "bytes=50-59,-5,10-", { 10, HTTP_LENGTH_UNKNOWN } },
		{ "bytes=-5", { 0, 1 } },
		{ "bytes=1-" HUGE_NUMBER, { 1, (UINT64_C(1) << 62) - 1 } },
	};
	struct range range;

	for_each_row(row, rows) {
		assert_true(range_first_wanted(slice_from_string(row->header), &range));
		expect_number(row->header, range.start, row->range.start);
		expect_number(row->header, range.end, row->range.end);
	}
	assert_false(range_first_wanted(SLICE("bytes=1-0"), &range));
}

static void test_content_range(void **state __attribute__((unused)))
{
	static const char *const refused[] = {
		"",
		"bytes */100",
		"bytes 0-9",
		"bytes 9-0/100",
		"bytes 100-100/100",
		"bytes 0-9/100x",
		"items 0-9/100",
		"bytes 0-9/18446744073709551615",
	};
	struct range range;
	uint64_t length;

	assert_true(range_parse_content(SLICE("bytes 10-4999999999/5000000000"), &range, &length));
	assert_int_equal(range.start, 10);
	assert_int_equal(range.end, 5000000000);
	assert_int_equal(length, 5000000000);
	for_each_row(row, refused)
		expect_number(*row, range_parse_content(slice_from_string(*row), &range, &length),
			      false);
}

static void test_locate(void **state __attribute__((unused)))
{
	const uint64_t unknown = HTTP_LENGTH_UNKNOWN;
	const struct {
		uint64_t status, sent;
		const char *fields;
		uint64_t end, length; /* an end of 0 if it is not believed */
	} rows[] = {
		{ 206, 10, "Content-Range: bytes 0-9/100", 10, 100 },
		{ 206, unknown, "Content-Range: bytes 0-9/100", 10, 100 },
		{ 206, 100, "Content-Range: bytes 0-999/100", 100, 100 },
		{ 206, 10, "Content-Range: bytes 0-9/*", 10, unknown },
		{ 206, 10, "Content-Range: bytes 0-9/100\nContent-Encoding: gzip", 10, 100 },
		{ 206, unknown, "Content-Range: bytes 0-9/100\nContent-Encoding: gzip", 0, 0 },
		{ 206, 11, "Content-Range: bytes 0-9/100", 0, 0 },
		{ 206, 10, "", 0, 0 },
		{ 200, 10, "", 10, 10 },
		{ 200, 100, "Content-Range: bytes 0-9/100", 100, 100 },
		{ 200, 10, "Content-Range: bytes 0-9/100", 0, 0 },
		{ 200, unknown, "Content-Range: bytes 90-99/100", 0, 0 },
	};

	for_each_row(row, rows) {
		struct http_response response = { .status = (unsigned)row->status,
						  .content_length = row->sent,
						  .fields = *table_fields(row->fields) };
		struct range range;
		uint64_t length;

		expect_number(row->fields, range_locate(&response, &range, &length), row->end != 0);
		assert_true(!row->end || (range.end == row->end && length == row->length));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_resolve),
		cmocka_unit_test(test_first_wanted),
		cmocka_unit_test(test_content_range),
		cmocka_unit_test(test_locate),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
