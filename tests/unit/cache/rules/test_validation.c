#include "cache/rules/validation.h"
#include "support/table.h"

#define NOW_S 1767225600
#define EARLY "Wed, 01 Jan 2025 00:00:00 GMT"
#define EARLY_OBSOLETE "Wednesday, 01-Jan-25 00:00:00 GMT"
#define LATE "Wed, 01 Jan 2025 00:00:01 GMT"

#define TAG_A "ETag: \"a\"\n"
#define TAG_B "ETag: \"b\"\n"
#define WEAK_A "ETag: W/\"a\"\n"
#define STRONG_DATE "Last-Modified: " EARLY "\nDate: " LATE "\n"
#define WEAK_DATE "Last-Modified: " EARLY "\nDate: " EARLY "\n"
#define OTHER_DATE "Last-Modified: " LATE "\n"

struct pair {
	const char *first, *second;
	bool result;
};

static const char *label(const struct pair *row)
{
	return arena_printf(table_arena(), "%s | %s", row->first, row->second).data;
}

static void test_strip(void **state __attribute__((unused)))
{
	struct http_fields *fields =
		table_fields("Age: 1\nA: 1\nConnection: B\nB: 2\nProxy-Authenticate: x\n"
			     "proxy-authentication-info: y\nKeep-Alive: z\nC: 3");

	validation_strip_for_storage(fields);
	expect_text("strip", table_format(fields), "A: 1\nC: 3");
}

static void test_conditions(void **state __attribute__((unused)))
{
	static const struct pair rows[] = {
		{ WEAK_A, "If-None-Match: W/\"a\"", true },
		{ STRONG_DATE, "If-Modified-Since: " EARLY, true },
		{ TAG_A STRONG_DATE, "If-None-Match: \"a\"\nIf-Modified-Since: " EARLY, true },
		{ TAG_A WEAK_DATE, "If-None-Match: \"a\"", true },
		{ WEAK_DATE, "", false },
		{ "ETag:\nLast-Modified: today", "", false },
	};

	for_each_row(row, rows) {
		struct http_fields *request = table_fields("");

		expect_number(row->first,
			      validation_add_conditions(request, table_fields(row->first)),
			      row->result);
		expect_text(row->first, table_format(request), row->second);
	}
}

static void test_not_modified(void **state __attribute__((unused)))
{
	static const struct pair rows[] = {
		{ "", TAG_A STRONG_DATE, false },
		{ "If-None-Match: \"a\"", TAG_A, true },
		{ "If-None-Match: \"a\"", WEAK_A, true },
		{ "If-None-Match: W/\"a\"", TAG_A, true },
		{ "If-None-Match: \"A\"", TAG_A, false },
		{ "If-None-Match: a", TAG_A, false },
		{ "If-None-Match: \"x\"\nIf-None-Match: ,\"y\\\" , \"a\"", TAG_A, true },
		{ "If-None-Match: \"a,b\"", "ETag: \"a,b\"", true },
		{ "If-None-Match: *", "", true },
		{ "If-None-Match: ,", "", false },
		{ "If-None-Match: \"b\"\nIf-Modified-Since: " LATE, TAG_A STRONG_DATE, false },
		{ "If-None-Match: \"a\"\nIf-Modified-Since: " EARLY, TAG_A OTHER_DATE, true },
		{ "If-Modified-Since: " EARLY, STRONG_DATE, true },
		{ "If-Modified-Since: " EARLY_OBSOLETE, STRONG_DATE, true },
		{ "If-Modified-Since: " LATE, STRONG_DATE, true },
		{ "If-Modified-Since: " EARLY, OTHER_DATE, false },
		{ "If-Modified-Since: " EARLY, WEAK_DATE, false },
		{ "If-Modified-Since: " LATE, WEAK_DATE, true },
		{ "If-Modified-Since: " EARLY, "Date: " EARLY, true },
		{ "If-Modified-Since: " EARLY, "Date: " LATE, false },
		{ "If-Modified-Since: today", STRONG_DATE, false },
		{ "If-Modified-Since: " LATE "\nIf-Modified-Since: " LATE, STRONG_DATE, false },
	};

	for_each_row(row, rows) {
		const struct http_fields *request = table_fields(row->first);

		expect_number(label(row),
			      validation_is_not_modified(request, table_response(200, row->second),
							 NOW_S),
			      row->result);
		assert_false(validation_is_not_modified(request, table_response(404, row->second),
							NOW_S));
	}
}

static void test_making_a_304(void **state __attribute__((unused)))
{
	struct http_response *response =
		table_response(200, TAG_A "Content-Type: a/b\nContent-Encoding: gzip\n"
					  "Content-Language: en\nContent-Digest: x\nVary: A");

	validation_make_not_modified(response);
	assert_int_equal(response->status, 304);
	expect_text("304", table_format(&response->fields), TAG_A "Vary: A");
}

static void test_a_304_confirms(void **state __attribute__((unused)))
{
	static const struct pair rows[] = {
		{ TAG_A, TAG_A, true },
		{ TAG_A, "", true },
		{ TAG_A, TAG_B, true },
		{ TAG_A STRONG_DATE, TAG_B STRONG_DATE, false },
		{ WEAK_A STRONG_DATE, TAG_A OTHER_DATE, true },
		{ STRONG_DATE, "", true },
		{ STRONG_DATE, "Last-Modified: " EARLY_OBSOLETE, true },
		{ STRONG_DATE, OTHER_DATE, false },
		{ "", "", false },
	};

	for_each_row(row, rows)
		expect_number(label(row),
			      validation_confirms(table_response(200, row->first),
						  table_response(304, row->second)),
			      row->result);
}

static void test_a_head_confirms(void **state __attribute__((unused)))
{
	static const struct pair rows[] = {
		{ TAG_A STRONG_DATE, TAG_A STRONG_DATE, true },
		{ TAG_A, "", true },
		{ TAG_A, TAG_B, false },
		{ "", TAG_A, false },
		{ WEAK_DATE, WEAK_DATE, false },
		{ TAG_A STRONG_DATE, TAG_A OTHER_DATE, false },
	};

	for_each_row(row, rows) {
		struct http_response *stored = table_response(200, row->first);
		struct http_response *head = table_response(200, row->second);

		stored->content_length = head->content_length = 5;
		expect_number(label(row), validation_confirms(stored, head), row->result);
		head->content_length = 6;
		assert_false(validation_confirms(stored, head));
		head->content_length = HTTP_LENGTH_UNKNOWN;
		expect_number(label(row), validation_confirms(stored, head), row->result);
		stored->status = 404;
		assert_false(validation_confirms(stored, head));
	}
}

static void test_merge(void **state __attribute__((unused)))
{
	struct http_fields *merged = table_fields("");

	validation_merge(
		merged,
		table_fields(TAG_A "A: 1\nA: 2\nB: 3\nContent-Encoding: gzip\nContent-MD5: x"),
		table_fields(TAG_B "a: 4\nC: 5\nC: 6\nContent-Encoding: br\nContent-MD5: "
				   "y\nContent-Range: z"));
	expect_text("merge", table_format(merged),
		    TAG_A "B: 3\nContent-Encoding: gzip\nContent-MD5: x\na: 4\nC: 5\nC: 6");
}

static void test_strong_validator(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines, *validator;
	} rows[] = {
		{ TAG_A STRONG_DATE, "\"a\"" },
		{ WEAK_A STRONG_DATE, EARLY },
		{ WEAK_A WEAK_DATE, "" },
		{ "ETag: unquoted", "" },
		{ OTHER_DATE, "" },
	};

	for_each_row(row, rows)
		expect_text(row->lines,
			    validation_strong_validator(table_fields(row->lines), NOW_S),
			    row->validator);
}

static void test_compare(void **state __attribute__((unused)))
{
	static const struct {
		const char *stored, *answer;
		unsigned status;
		enum validation_match match;
	} rows[] = {
		{ TAG_A STRONG_DATE, TAG_A OTHER_DATE, 206, VALIDATION_SAME },
		{ TAG_A STRONG_DATE, TAG_B STRONG_DATE, 206, VALIDATION_DIFFERENT },
		{ TAG_A STRONG_DATE, STRONG_DATE, 206, VALIDATION_SAME },
		{ TAG_A STRONG_DATE, "", 206, VALIDATION_UNPROVEN },
		{ TAG_A, WEAK_A, 206, VALIDATION_DIFFERENT },
		{ WEAK_A, WEAK_A, 206, VALIDATION_UNPROVEN },
		{ WEAK_A STRONG_DATE, WEAK_A STRONG_DATE, 200, VALIDATION_SAME },
		{ WEAK_A STRONG_DATE "Content-Encoding: gzip", WEAK_A STRONG_DATE, 200,
		  VALIDATION_UNPROVEN },
		{ STRONG_DATE, STRONG_DATE, 200, VALIDATION_SAME },
		{ STRONG_DATE, OTHER_DATE, 206, VALIDATION_DIFFERENT },
		{ STRONG_DATE, "", 206, VALIDATION_SAME },
		{ STRONG_DATE, "", 200, VALIDATION_UNPROVEN },
		{ WEAK_DATE, STRONG_DATE, 206, VALIDATION_UNPROVEN },
		{ "", "", 206, VALIDATION_UNPROVEN },
	};

	for_each_row(row, rows) {
		struct http_response answer = { row->status, .fields = *table_fields(row->answer) };

		expect_number(label(&(struct pair){ row->stored, row->answer, false }),
			      validation_compare(table_fields(row->stored), &answer, NOW_S),
			      row->match);
	}
}

static void test_if_range(void **state __attribute__((unused)))
{
	static const struct pair rows[] = {
		{ "", "", true },
		{ "If-Range:", "", false },
		{ "If-Range: \"a\"", TAG_A, true },
		{ "If-Range: \"a\"", TAG_B STRONG_DATE, false },
		{ "If-Range: \"a\"", WEAK_A, false },
		{ "If-Range: W/\"a\"", WEAK_A, false },
		{ "If-Range: \"a\"\nIf-Range: \"b\"", TAG_A, false },
		{ "If-Range: " EARLY, TAG_A STRONG_DATE, true },
		{ "If-Range: " LATE, STRONG_DATE, false },
		{ "If-Range: " EARLY, WEAK_DATE, false },
	};

	for_each_row(row, rows)
		expect_number(label(row),
			      validation_range_applies(table_fields(row->first),
						       table_fields(row->second), NOW_S),
			      row->result);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_strip),	       cmocka_unit_test(test_conditions),
		cmocka_unit_test(test_not_modified),   cmocka_unit_test(test_making_a_304),
		cmocka_unit_test(test_a_304_confirms), cmocka_unit_test(test_a_head_confirms),
		cmocka_unit_test(test_merge),	       cmocka_unit_test(test_strong_validator),
		cmocka_unit_test(test_compare),	       cmocka_unit_test(test_if_range),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
