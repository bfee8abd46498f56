#include <time.h>

#include "http/date.h"
#include "support/table.h"

#define NOW_S 1767225600 /* 1 January 2026 */
#define INVALID INT64_MIN

static void test_parse(void **state __attribute__((unused)))
{
	static const struct {
		const char *text;
		int64_t time_s;
	} rows[] = {
		{ "Sun, 06 Nov 1994 08:49:37 GMT", 784111777 },
		{ "Sunday, 06-Nov-94 08:49:37 GMT", 784111777 },
		{ "Sun Nov  6 08:49:37 1994", 784111777 },
		{ "Sun Nov 06 08:49:37 1994", 784111777 },
		{ "SUN, 06 nov 1994 08:49:37 gmt", 784111777 },
		{ "Wed, 31 Dec 1969 23:59:59 GMT", -1 },
		{ "Mon, 01 Jan 0001 00:00:00 GMT", -62135596800 },
		{ "Fri, 31 Dec 9999 23:59:59 GMT", 253402300799 },
		{ "Tue, 29 Feb 2000 00:00:00 GMT", 951782400 },
		{ "Sat, 31 Dec 2016 23:59:60 GMT", 1483228800 },
		{ "Wednesday, 01-Jan-76 00:00:00 GMT", 3345062400 },
		{ "Saturday, 01-Jan-77 00:00:00 GMT", 220924800 },
		{ "", INVALID },
		{ "0", INVALID },
		{ "-1", INVALID },
		{ "Mon, 29 Feb 2100 00:00:00 GMT", INVALID },
		{ "Sun, 31 Nov 1994 08:49:37 GMT", INVALID },
		{ "Sun, 00 Nov 1994 08:49:37 GMT", INVALID },
		{ "Sun, 06 Nov 1994 24:00:00 GMT", INVALID },
		{ "Sun, 06 Nov 1994 08:60:00 GMT", INVALID },
		{ "Sun, 06 Nov 1994 08:49:61 GMT", INVALID },
		{ "Sun, 06 Nov 1994 8:49:37 GMT", INVALID },
		{ "Sun, 06 Nov 94 08:49:37 GMT", INVALID },
		{ "Sun 06 Nov 1994 08:49:37 GMT", INVALID },
		{ "Sun, 06 Nov 1994 08:49:37 UTC", INVALID },
		{ "Sun, 06 Nov 1994 08:49:37 GM", INVALID },
		{ "Sun, 06 Nov 1994 08:49:37 GMT; length=5", INVALID },
	};

	for_each_row(row, rows) {
		int64_t time_s = INVALID;

		expect_number(row->text,
			      http_date_parse(slice_from_string(row->text), NOW_S, &time_s),
			      row->time_s != INVALID);
		expect_number(row->text, time_s, row->time_s);
	}
}

static void test_format_agrees_with_the_c_library_and_parses_back(void **state
								  __attribute__((unused)))
{
	for (time_t time_s = 0; time_s < 253402300799;
	     time_s += time_s < 5000000000 ? 86399 : 99999989) {
		char text[HTTP_DATE_LENGTH], expected[64];
		struct slice formatted = http_date_format(text, time_s);
		int64_t parsed_s;

		strftime(expected, sizeof(expected), "%a, %d %b %Y %H:%M:%S GMT",
			 gmtime_r(&time_s, &(struct tm){ 0 }));
		expect_text("format", formatted, expected);
		assert_true(http_date_parse(formatted, NOW_S, &parsed_s));
		assert_int_equal(parsed_s, time_s);
	}
}

static void test_format_clamps(void **state __attribute__((unused)))
{
	char text[HTTP_DATE_LENGTH];

	expect_text("low", http_date_format(text, INT64_MIN), "Thu, 01 Jan 1970 00:00:00 GMT");
	expect_text("high", http_date_format(text, INT64_MAX), "Fri, 31 Dec 9999 23:59:59 GMT");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_parse),
		cmocka_unit_test(test_format_agrees_with_the_c_library_and_parses_back),
		cmocka_unit_test(test_format_clamps),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
