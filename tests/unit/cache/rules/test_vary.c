#include "cache/rules/vary.h"
#include "support/table.h"

#define ACCEPT "Accept-Encoding: "
#define LANGUAGE "Accept-Language: "
#define BY_CODING "Vary: Accept-Encoding\n"
#define BY_LANGUAGE "Vary: Accept-Language"

static struct slice describe(const char *response)
{
	return vary_describe(table_fields(response), true, table_arena());
}

static bool share_a_variant(const char *response, const char *first, const char *second)
{
	struct buffer a = { 0 }, b = { 0 };

	vary_select(describe(response), table_fields(first), &a);
	vary_select(describe(response), table_fields(second), &b);

	bool same = slice_equal(buffer_slice(&a), buffer_slice(&b));

	buffer_release(&a);
	buffer_release(&b);
	return same;
}

/* They are stored, so their text is part of the disk format. */
static void test_descriptions(void **state __attribute__((unused)))
{
	static const struct {
		const char *response, *description;
	} rows[] = {
		{ "", "" },
		{ "Vary: ,", "" },
		{ "Vary: Origin, B\nVary: a, ORIGIN", "a,b,origin" },
		{ BY_CODING "Vary: A", "(codings but gzip),a" },
		{ BY_CODING "Content-Encoding: gzip", "(codings but gzip)" },
		{ BY_CODING "Content-Encoding: br", "(codings but gzip)" },
		{ BY_CODING "Content-Encoding: gzip, br", "(codings)" },
		{ BY_CODING "Cache-Control: no-transform", "(codings)" },
		{ "Content-Encoding: gzip", "" },
		{ "Content-Encoding: zstd", "(codings but gzip)" },
		{ "Content-Encoding: gzip\nCache-Control: no-transform", "(codings)" },
	};

	for_each_row(row, rows)
		expect_text(row->response, describe(row->response), row->description);
}

static void test_selection(void **state __attribute__((unused)))
{
	static const struct {
		const char *response, *first, *second;
		bool same;
	} rows[] = {
		{ "Vary: A", "A: 1\nB: 1", "a: 1\nB: 2", true },
		{ "Vary: A", "A: x", "A: X", false },
		{ "Vary: A", "A:", "", false },
		{ "Vary: A", "A: 1 , 2", "A: 1\nA: 2", true },
		{ "Vary: A", "A: 1, 2", "A: 2, 1", false },
		{ "Vary: A", "A: 1,,2", "A: 1,2", false },
		{ "Vary: A", "A: 1 2", "A: 12", false },
		{ "Vary: A", "A: \"\\\", 2\"", "A: \"\\\",2\"", false },
		{ "Vary: A, B", "A: 1", "B: 1", false },
		{ "Vary: A, B", "A: 1\nB: 23", "A: 12\nB: 3", false },
		{ "Vary: Cookie", "Cookie: a=1; b=2", "Cookie: a=1\nCookie: b=2", true },
		{ "Vary: Cookie", "Cookie: a=1, 2", "Cookie: a=1,2", false },
		{ BY_LANGUAGE, LANGUAGE "en, de", LANGUAGE "DE;q=1.0\n" LANGUAGE "eN", true },
		{ BY_LANGUAGE, LANGUAGE "en, de;q=0.5", LANGUAGE "de ;q=0.50,en", true },
		{ BY_LANGUAGE, LANGUAGE "en, de;q=0.5", LANGUAGE "de, en;q=0.5", false },
		{ BY_LANGUAGE, LANGUAGE "en;x", LANGUAGE "en;y", false },
		{ BY_LANGUAGE, LANGUAGE "en", LANGUAGE "~en;1000", false },
		{ BY_LANGUAGE, LANGUAGE, "", false },
		{ BY_CODING, ACCEPT "gzip, deflate", "", true },
		{ BY_CODING, ACCEPT "gzip, br", ACCEPT "br;q=0.1", true },
		{ BY_CODING, ACCEPT "gzip, br", ACCEPT "gzip", false },
		{ BY_CODING "Cache-Control: no-transform", ACCEPT "gzip", "", false },
		{ "Content-Encoding: br", ACCEPT "br", "", false },
	};

	for_each_row(row, rows)
		expect_number(row->first, share_a_variant(row->response, row->first, row->second),
			      row->same);
}

static void test_what_can_never_match(void **state __attribute__((unused)))
{
	static const char *const rows[] = { "Vary: *", "Vary: A, *", "Vary: A B",
					    "Vary: (codings)" };
	struct http_fields *many = table_fields("");

	for_each_row(row, rows)
		expect_number(*row, vary_can_match(table_fields(*row)), false);
	for (unsigned i = 0; i <= VARY_MAX_FIELDS; i++) {
		assert_true(vary_can_match(many));
		http_fields_add(many, HTTP_VARY, arena_decimal(table_arena(), i));
	}
	assert_false(vary_can_match(many));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_descriptions),
		cmocka_unit_test(test_selection),
		cmocka_unit_test(test_what_can_never_match),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
