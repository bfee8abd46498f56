#include "cache/rules/freshness.h"
#include "support/table.h"

#define NOW_MS INT64_C(1767225600000)
#define NOW "Thu, 01 Jan 2026 00:00:00 GMT"
#define IN_100_S "Thu, 01 Jan 2026 00:01:40 GMT"
#define AGO_100_S "Wed, 31 Dec 2025 23:58:20 GMT"
#define AGO_1_YEAR "Wed, 01 Jan 2025 00:00:00 GMT"

#define CC "Cache-Control: "
#define CDN "CDN-Cache-Control: "
#define SURROGATE "Surrogate-Control: "
#define TAG "\nETag: \"a\""

#define GRACE_S 300
#define NEGATIVE_S 7

static const struct freshness_policy usual = { .ttl_override_s = FRESHNESS_NO_OVERRIDE,
					       .negative_ttl_s = NEGATIVE_S,
					       .grace_s = GRACE_S };

static struct http_request make_request(const char *method, const char *lines)
{
	return (struct http_request){
		.method = slice_from_string(method),
		.host = SLICE("a.test"),
		.target = SLICE("/dir/page?q"),
		.fields = *table_fields(lines),
	};
}

static enum freshness_verdict judge(const struct freshness_policy *policy, unsigned status,
				    const char *lines, struct freshness *freshness)
{
	struct http_request request = make_request("GET", "");

	return freshness_judge(&request, table_response(status, lines), policy, NOW_MS, NOW_MS,
			       freshness);
}

static struct freshness stored(const char *lines)
{
	struct freshness freshness;

	expect_number(lines, judge(&usual, 200, lines, &freshness), FRESHNESS_STORABLE);
	return freshness;
}

static struct freshness_demand demand_of(const char *lines)
{
	struct freshness_demand demand;

	freshness_parse_demand(table_fields(lines), &demand);
	return demand;
}

static void test_responses(void **state __attribute__((unused)))
{
	static const struct {
		unsigned status;
		const char *lines, *verdict;
	} rows[] = {
		{ 200, "", "no-lifetime" },
		{ 200, CC "max-age=0", "no-lifetime" },
		{ 200, CC "no-cache, max-age=60", "no-lifetime" },
		{ 200, "Last-Modified: soon", "no-lifetime" },
		{ 200, CC "no-cache" TAG, "storable" },
		{ 200, CC "max-age=0, stale-if-error=5", "storable" },
		{ 200, CC "max-age=60, No-StOrE", "no-store" },
		{ 200, CC "max-age=60\n" CC "private", "private" },
		{ 200, CC "max-age=60, private=\"X-A, X-B\"", "private" },
		{ 200, CC "private; max-age=60" TAG, "private" },
		{ 200, CC "max-age=60, x=\"private, no-store\"", "storable" },
		{ 200, CC "public, max-age=60\nSet-Cookie: a=b", "set-cookie" },
		{ 200, CC "max-age=60\nVary: A\nVary: , *", "vary-star" },
		{ 200, CC "max-age=60, no-store, must-understand", "storable" },
		{ 599, CC "max-age=60, must-understand", "status" },
		{ 599, CC "max-age=60", "storable" },
		{ 599, CC "public" TAG, "storable" },
		{ 599, "Last-Modified: " AGO_1_YEAR, "status" },
		{ 302, "Last-Modified: " AGO_1_YEAR, "status" },
		{ 302, "Expires: " IN_100_S, "storable" },
		{ 301, "Last-Modified: " AGO_1_YEAR, "storable" },
		{ 206, CC "max-age=60", "storable" },
		{ 404, "", "storable" },
		{ 500, "", "status" },
		{ 103, CC "max-age=60", "status" },
		{ 304, CC "max-age=60", "status" },
		{ 412, CC "max-age=60", "status" },
		{ 416, CC "max-age=60", "status" },
		{ 429, CC "max-age=60", "status" },
		{ 999, CC "max-age=60", "status" },
		{ 200, CDN "no-store\n" CC "max-age=60", "no-store" },
		{ 200, CDN "private\n" CC "max-age=60", "private" },
		{ 200, CDN "no-cache\n" CC "max-age=60", "no-lifetime" },
		{ 200, CDN "other\n" CC "max-age=60\nExpires: " IN_100_S, "no-lifetime" },
		{ 200, CDN "max-age=60\n" CC "private, no-store", "storable" },
		{ 200, CDN "max-age=60, no-store=?0", "storable" },
		{ 200, CDN "max-age=60, &\n" CC "no-store", "no-store" },
		{ 200, CDN "max-age=60\nSet-Cookie: a=b", "set-cookie" },
		{ 200, SURROGATE "no-store\n" CC "max-age=60", "no-store" },
		{ 200, SURROGATE "no-store-remote, max-age=60", "no-store" },
		{ 200, SURROGATE "no-store;other\n" CC "max-age=60", "storable" },
		{ 200, SURROGATE "no-store, max-age=60;ringside", "storable" },
		{ 200, SURROGATE "max-age=60\n" CC "no-store", "storable" },
		{ 200, SURROGATE "max-age=60\n" CC "private", "private" },
		{ 200, SURROGATE "max-age=60;ringside\n" CC "private", "storable" },
		{ 200, SURROGATE "content=\"ESI/1.0\"\n" CC "no-store", "no-store" },
	};
	struct freshness freshness;

	for_each_row(row, rows) {
		enum freshness_verdict verdict = judge(&usual, row->status, row->lines, &freshness);

		expect_text(row->lines, slice_from_string(freshness_verdict_token(verdict)),
			    row->verdict);
		assert_true(strlen(freshness_verdict_explanation(verdict)) > 0);
	}
}

static void test_requests(void **state __attribute__((unused)))
{
	static const struct {
		const char *method, *request, *response;
		enum freshness_verdict verdict;
	} rows[] = {
		{ "HEAD", "", CC "max-age=60", FRESHNESS_STORABLE },
		{ "PUT", "", CC "max-age=60\nContent-Location: page?q", FRESHNESS_METHOD },
		{ "GET", CC "no-store", CC "max-age=60", FRESHNESS_REQUEST_NO_STORE },
		{ "GET", "Cookie: a=b", CC "max-age=60", FRESHNESS_STORABLE },
		{ "GET", "Authorization: x", CC "max-age=60", FRESHNESS_AUTHORIZATION },
		{ "GET", "Authorization: x", CC "max-age=60, proxy-revalidate",
		  FRESHNESS_AUTHORIZATION },
		{ "GET", "Authorization: x", CDN "max-age=60", FRESHNESS_AUTHORIZATION },
		{ "GET", "Authorization: x", SURROGATE "max-age=60", FRESHNESS_AUTHORIZATION },
		{ "GET", "Authorization: x", SURROGATE "max-age=60\n" CC "public",
		  FRESHNESS_STORABLE },
		{ "GET", "Authorization: x", CC "max-age=60, public", FRESHNESS_STORABLE },
		{ "GET", "Authorization: x", CC "s-maxage=60", FRESHNESS_STORABLE },
		{ "GET", "Authorization: x", CC "max-age=60, must-revalidate", FRESHNESS_STORABLE },
		{ "POST", "", CC "max-age=60", FRESHNESS_METHOD },
		{ "POST", "", CC "max-age=60\nContent-Location: /dir/page?q", FRESHNESS_STORABLE },
		{ "POST", "", CC "max-age=60\nContent-Location: page?q", FRESHNESS_STORABLE },
		{ "POST", "", CC "max-age=60\nContent-Location: https://A.test/dir/page?q",
		  FRESHNESS_STORABLE },
		{ "POST", "", CC "max-age=60\nContent-Location: //b.test/dir/page?q",
		  FRESHNESS_METHOD },
		{ "POST", "", CC "max-age=60\nContent-Location: /dir/page", FRESHNESS_METHOD },
		{ "POST", "", "Last-Modified: " AGO_1_YEAR "\nContent-Location: page?q",
		  FRESHNESS_METHOD },
	};
	struct freshness freshness;

	for_each_row(row, rows) {
		struct http_request request = make_request(row->method, row->request);

		expect_number(row->response,
			      freshness_judge(&request, table_response(200, row->response), &usual,
					      NOW_MS, NOW_MS, &freshness),
			      row->verdict);
	}
}

static void test_lifetimes(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines;
		uint32_t lifetime_s;
	} rows[] = {
		{ CC "MaX-aGe=060", 60 },
		{ CC "max-age=\"60\"", 60 },
		{ CC "max-age=60, max-age=5", 60 },
		{ CC "x=\"max-age=5\", max-age=60", 60 },
		{ CC "max-age=99999999999999999999999", 1U << 31 },
		{ CC "max-age=60\n" CC "s-maxage=5", 5 },
		{ CC "max-age=60\nExpires: 0", 60 },
		{ CC "max-age=-60\nExpires: " IN_100_S TAG, 0 },
		{ CC "max-age='60'" TAG, 0 },
		{ CC "max-age=\"" TAG, 0 },
		{ CC "max-age=60.0" TAG, 0 },
		{ CC "max-age =60" TAG, 0 },
		{ CC "max-age\nLast-Modified: " AGO_1_YEAR, 0 },
		{ CC "max-age=60, no-cache=\"X-A\"" TAG, 0 },
		{ "Expires: " IN_100_S "\nDate: " NOW, 100 },
		{ "Expires: " IN_100_S "\nDate: " AGO_100_S, 200 },
		{ "Expires: " IN_100_S "\nDate: never", 100 },
		{ "Expires: " AGO_100_S TAG, 0 },
		{ "Expires: 0\nLast-Modified: " AGO_1_YEAR, 0 },
		{ "Last-Modified: " AGO_100_S, 10 },
		{ "Last-Modified: " AGO_1_YEAR, 86400 },
		{ "Last-Modified: " IN_100_S, 0 },
		{ "Pragma: no-cache\n" CC "max-age=60", 60 },
		{ CDN "max-age=60\n" CC "s-maxage=5", 60 },
		{ CDN "max-age=5, max-age=60", 60 },
		{ CDN "a\n" CDN "max-age=60;b=?1", 60 },
		{ CDN "a=(1 \"b\";c x/y);d, b=:YQ==:,c=-1.5\t, d=\"\\\",\", *e=(), max-age=60",
		  60 },
		{ CDN "max-age=\"60\"\nLast-Modified: " AGO_1_YEAR, 0 },
		{ CDN "max-age=60.0" TAG, 0 },
		{ CDN "max-age=-1" TAG, 0 },
		{ CDN "public\nExpires: " IN_100_S "\nLast-Modified: " AGO_100_S, 10 },
		{ SURROGATE "max-age=60\n" CC "s-maxage=5", 60 },
		{ SURROGATE "max-age=60+600", 60 },
		{ SURROGATE "max-age=5, max-age=60 ; Ringside", 60 },
		{ SURROGATE "max-age=60;other\n" CC "max-age=5", 5 },
		{ SURROGATE "max-age=5\n" CDN "max-age=60", 60 },
		{ SURROGATE "max-age=5;ringside\n" CDN "max-age=60", 5 },
	};

	for_each_row(row, rows)
		expect_number(row->lines, stored(row->lines).lifetime_s, row->lifetime_s);
}

static void test_a_malformed_cdn_field_is_ignored(void **state __attribute__((unused)))
{
	static const char *const rows[] = {
		"",
		"Max-Age=60",
		"max-age =60",
		"max-age= 60",
		"max-age=60,",
		",max-age=60",
		"max-age=60 a",
		"max-age=60;",
		"max-age=60;A",
		"max-age=1234567890123456",
		"max-age=60, a=1.",
		"max-age=60, a=1.2345",
		"max-age=60, a=\"b",
		"max-age=60, a=\"\\b\"",
		"max-age=60, a=\"\xc3\xa9\"",
		"max-age=60, a=(1",
		"max-age=60, a=(1,2)",
		"max-age=60, a=?2",
		"max-age=60, a=:YQ",
		"max-age=60, a=",
		"max-age=60, 1a",
		"max-age=60\nCDN-Cache-Control: &",
	};

	for_each_row(row, rows) {
		struct slice lines = arena_printf(table_arena(), CC "max-age=5\n" CDN "%s", *row);

		expect_number(*row, stored(lines.data).lifetime_s, 5);
	}
}

static void test_policy(void **state __attribute__((unused)))
{
	struct freshness_policy policy = usual;
	struct freshness freshness;

	judge(&policy, 410, "Last-Modified: " AGO_1_YEAR, &freshness);
	assert_int_equal(freshness.lifetime_s, NEGATIVE_S);
	judge(&policy, 404, CC "max-age=60", &freshness);
	assert_int_equal(freshness.lifetime_s, 60);
	policy.negative_ttl_s = 0;
	assert_int_equal(judge(&policy, 404, "", &freshness), FRESHNESS_NO_LIFETIME);

	policy.ttl_override_s = 9;
	assert_int_equal(judge(&policy, 200, CC "no-cache, s-maxage=60", &freshness),
			 FRESHNESS_STORABLE);
	assert_int_equal(freshness.lifetime_s, 9);
	assert_int_equal(judge(&policy, 503, "", &freshness), FRESHNESS_STORABLE);
	assert_int_equal(judge(&policy, 200, CC "private", &freshness), FRESHNESS_PRIVATE);
	assert_int_equal(judge(&policy, 200, CC "no-store", &freshness), FRESHNESS_NO_STORE);
	assert_int_equal(judge(&policy, 200, "Set-Cookie: a=b", &freshness), FRESHNESS_SET_COOKIE);
	policy.ttl_override_s = 0;
	assert_int_equal(judge(&policy, 200, CC "max-age=60", &freshness), FRESHNESS_NO_LIFETIME);
}

#define OLD "Last-Modified: " AGO_100_S
#define NEW "Date: " NOW "\nLast-Modified: " NOW
#define COOKIE "Cookie: a=b"
#define UNSTORED (-1)

struct lifetime_row {
	const char *target, *request;
	unsigned status;
	const char *response;
	int64_t lifetime_s;
};

static void check_lifetime(const struct freshness_policy *policy, const struct lifetime_row *row)
{
	struct http_request request = make_request("GET", row->request);
	struct freshness freshness;

	request.target = slice_from_string(row->target);

	enum freshness_verdict verdict =
		freshness_judge(&request, table_response(row->status, row->response), policy,
				NOW_MS, NOW_MS, &freshness);
	int64_t left_s = UNSTORED;

	if (verdict == FRESHNESS_STORABLE)
		left_s = MAX(freshness_ttl_s(&freshness, NOW_MS), 0);
	if (left_s != row->lifetime_s)
		fail_msg("%s [%s] %u [%s] gave %d", row->target, row->request, row->status,
			 row->response, (int)left_s);
}

static void test_guesses(void **state __attribute__((unused)))
{
	static const struct lifetime_row rows[] = {
		{ "/", "", 200, OLD, 10 },
		{ "/", COOKIE, 200, OLD TAG, UNSTORED },
		{ "/", COOKIE, 200, OLD "\n" CC "no-cache", UNSTORED },
		{ "/", COOKIE, 200, CC "no-cache" TAG, 0 },
		{ "/", COOKIE, 200, OLD TAG "\n" CC "public", 0 },
		{ "/", COOKIE, 404, "", UNSTORED },
		{ "/", "Authorization: a", 200, OLD TAG "\n" CC "must-revalidate", 0 },
		{ "/a.m3u8", COOKIE, 200, OLD, UNSTORED },
		{ "/a.M3U8?b.c", "", 200, OLD, 1 },
		{ "/a.mpd", "", 200, "Date: " AGO_100_S, 1 },
		{ "/a", "", 200, OLD "\nContent-Type: application/x-mpegURL; a=b", 1 },
		{ "/a", "", 200, NEW "\nContent-Type: application/dash+xml", 1 },
		{ "/a.m3u8", "", 200, CC "max-age=60", 60 },
		{ "/a.m3u8", "", 404, "", 1 },
		{ "/a.m4s", "", 404, "", 1 },
		{ "/a.m4s", "", 404, CC "max-age=60", 60 },
		{ "/a?b.m4s", "", 404, "", NEGATIVE_S },
		{ "/a.ts", "", 200, OLD, 10 },
		{ "/a.ts", "", 200, NEW, 1 },
		{ "/a.ts", "", 200, NEW "\nContent-Type: text/javascript", UNSTORED },
	};

	for_each_row(row, rows)
		check_lifetime(&usual, row);
}

static void test_guesses_within_a_running_stream(void **state __attribute__((unused)))
{
	static const struct lifetime_row rows[] = {
		{ "/a.ts", "", 200, NEW, 6 },
		{ "/a", "Range: bytes=0-", 200, "Content-Type: video/mp4", 6 },
		{ "/a.ts", "Range: bytes=0-99", 200, NEW TAG, 0 },
		{ "/a.ts", "", 200, CC "no-cache" TAG, 0 },
		{ "/a.html", "", 200, NEW TAG, 0 },
		{ "/a", "", 404, "", 1 },
	};
	struct freshness_policy policy = usual;

	policy.live_segment_s = 6;
	for_each_row(row, rows)
		check_lifetime(&policy, row);
}

static void test_what_a_rule_overrides(void **state __attribute__((unused)))
{
	static const struct lifetime_row rows[] = {
		{ "/", "", 200, "Age: 5000\nDate: " AGO_1_YEAR, 60 },
		{ "/a.m3u8", "", 200, "", 60 },
		{ "/", COOKIE, 200, "", 60 },
		{ "/", COOKIE, 200, CC "max-age=1", 60 },
		{ "/", COOKIE, 200, CC "no-cache", UNSTORED },
		{ "/", COOKIE, 200, CC "max-age=0" TAG, 0 },
		{ "/", COOKIE, 200, CC "max-age=9, s-maxage=0", UNSTORED },
		{ "/", COOKIE, 200, "Expires: -1", UNSTORED },
		{ "/", COOKIE, 200, "Pragma: no-cache\n" OLD, UNSTORED },
		{ "/", "Authorization: a", 200, CC "max-age=0, must-revalidate", UNSTORED },
		{ "/", "", 200, "Content-Type: Text/Event-Stream; charset=utf-8", UNSTORED },
		{ "/", "", 200, "Content-Type: multipart/x-mixed-replace; boundary=a", UNSTORED },
	};
	struct freshness_policy policy = usual;

	policy.ttl_override_s = 60;
	for_each_row(row, rows)
		check_lifetime(&policy, row);
	policy.from_peer = true;
	check_lifetime(&policy,
		       &(struct lifetime_row){ "/", "", 200, "Age: 20\nDate: " AGO_1_YEAR, 40 });
}

static void test_initial_age(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines;
		int64_t sent_ms, received_ms, born_ms;
	} rows[] = {
		{ "Age: 50", 0, 0, -50000 },
		{ "Age: 50", -2000, 0, -52000 },
		{ "Age: 50, 0", 0, 0, -50000 },
		{ "Age: 0\nAge: 50", 0, 0, 0 },
		{ "Age: 99999999999999999999", 0, 0, -2147483648000 },
		{ "Age: abc", 0, 0, 0 },
		{ "Age: -50", 0, 0, 0 },
		{ "Age: 50.0", 0, 0, 0 },
		{ "Age: 50;a=b", 0, 0, 0 },
		{ "Date: " AGO_100_S "\nAge: 50", 0, 0, -99001 },
		{ "Date: " IN_100_S, 0, 0, 0 },
		{ "Date: " NOW, 900, 950, 900 },
		{ "Date: " NOW "\nExpires: " IN_100_S, 900, 950, 0 },
		{ "Date: " IN_100_S, 5000, 0, 0 },
	};
	struct http_request request = make_request("GET", "");

	for_each_row(row, rows) {
		struct slice lines = arena_printf(table_arena(), "%s" TAG, row->lines);
		struct freshness freshness;

		freshness_judge(&request, table_response(200, lines.data), &usual,
				NOW_MS + row->sent_ms, NOW_MS + row->received_ms, &freshness);
		expect_number(row->lines, freshness.born_ms - NOW_MS, row->born_ms);
	}
}

static void test_age_keeps_counting(void **state __attribute__((unused)))
{
	struct freshness freshness = stored(CC "max-age=60\nAge: 50");

	assert_int_equal(freshness_age_s(&freshness, NOW_MS + 9999), 59);
	assert_int_equal(freshness_ttl_s(&freshness, NOW_MS + 9999), 1);
	assert_int_equal(freshness_ttl_s(&freshness, NOW_MS + 10000), -1);
	assert_int_equal(freshness_ttl_s(&freshness, NOW_MS + 15000), -5);
	assert_int_equal(freshness_age_s(&freshness, NOW_MS - 99000), 0);
}

static void test_reuse(void **state __attribute__((unused)))
{
	static const struct {
		const char *response, *request;
		int64_t age_ms;
		enum freshness_use use;
	} rows[] = {
		{ CC "max-age=60", "", 59999, FRESHNESS_USE_FRESH },
		{ CC "max-age=60", "", 60000, FRESHNESS_VALIDATE_STALE },
		{ CC "no-cache" TAG, "", -5000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60", CC "no-cache", 0, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60", "Pragma: no-cache", 0, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60", "Pragma: no-cache\n" CC "other", 0, FRESHNESS_USE_FRESH },
		{ CC "max-age=60", CC "max-age=0", 0, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60", CC "max-age=10", 9000, FRESHNESS_USE_FRESH },
		{ CC "max-age=60", CC "max-age=10", 11000, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60", CC "min-fresh=10", 50000, FRESHNESS_USE_FRESH },
		{ CC "max-age=60", CC "min-fresh=10", 51000, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60, immutable", CC "max-age=0", 5000, FRESHNESS_USE_FRESH },
		{ CC "max-age=60, immutable", CC "no-cache", 5000, FRESHNESS_VALIDATE_DEMANDED },
		{ CC "max-age=60, immutable", "", 60000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60", CC "max-stale", 999000, FRESHNESS_USE_STALE },
		{ CC "max-age=60", CC "max-stale=10", 69000, FRESHNESS_USE_STALE },
		{ CC "max-age=60", CC "max-stale=10", 71000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60", CC "max-stale, max-age=65", 69000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, must-revalidate", CC "max-stale", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ CC "s-maxage=60", CC "max-stale", 61000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=0" TAG, CC "max-stale", 1000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10", "", 69999, FRESHNESS_USE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10", "", 70000, FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10", CC "no-cache", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10", CC "max-age=99", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10", CC "min-fresh=1", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ CC "max-age=60, stale-while-revalidate=10, proxy-revalidate", "", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ CC "s-maxage=60, stale-while-revalidate=10", "", 61000, FRESHNESS_USE_STALE },
		{ CDN "max-age=60\n" CC "stale-while-revalidate=10", "", 61000,
		  FRESHNESS_VALIDATE_STALE },
		{ SURROGATE "max-age=60+10", "", 69000, FRESHNESS_USE_STALE },
	};

	for_each_row(row, rows) {
		struct freshness freshness = stored(row->response);
		struct freshness_demand demand = demand_of(row->request);
		struct slice label =
			arena_printf(table_arena(), "%s | %s", row->response, row->request);

		expect_number(label.data,
			      freshness_decide(&freshness, &demand, NOW_MS + row->age_ms),
			      row->use);
	}
}

static void test_failures(void **state __attribute__((unused)))
{
	static const struct {
		const char *response, *request;
		unsigned status, age_s;
		bool covered;
	} rows[] = {
		{ CC "max-age=60", "", 0, 59 + GRACE_S, true },
		{ CC "max-age=60", "", 0, 60 + GRACE_S, false },
		{ CC "max-age=60", "", 500, 61, false },
		{ CC "max-age=60", "", 503, 59 + GRACE_S, true },
		{ CC "max-age=60", "", 502, 60 + GRACE_S, false },
		{ CC "max-age=60", CC "max-age=0", 503, 59, true },
		{ CC "max-age=60", CC "no-cache", 0, 61, false },
		{ CC "max-age=60", CC "stale-if-error=10", 503, 69, true },
		{ CC "max-age=0" TAG, "", 0, 1, false },
		{ CC "no-cache, max-age=60" TAG, "", 0, 1, false },
		{ CC "s-maxage=60", "", 0, 61, false },
		{ CC "max-age=60, must-revalidate", "", 0, 61, false },
		{ CC "max-age=60, must-revalidate", CC "stale-if-error=10", 0, 61, false },
		{ CC "max-age=60, proxy-revalidate, stale-if-error=10", "", 0, 61, false },
		{ CC "s-maxage=60, stale-if-error=10", "", 500, 69, true },
		{ CC "max-age=0, stale-if-error=10", "", 504, 9, true },
		{ CC "max-age=60, stale-if-error=10", "", 502, 69, true },
		{ CC "max-age=60, stale-if-error=10", "", 501, 61, false },
		{ CC "max-age=60, stale-if-error=10", "", 404, 61, false },
		{ CC "max-age=60, stale-if-error=10", "", 0, 70, false },
		{ CC "max-age=60, stale-if-error=0", "", 0, 61, false },
		{ CC "max-age=60, stale-if-error=9000", "", 0, 9000, true },
	};

	for_each_row(row, rows) {
		struct freshness freshness = stored(row->response);
		struct freshness_demand demand = demand_of(row->request);

		expect_number(row->response,
			      freshness_covers_failure(&freshness, &demand, row->status,
						       NOW_MS + row->age_s * 1000),
			      row->covered);
	}
}

static void test_demands(void **state __attribute__((unused)))
{
	struct freshness_demand none = demand_of("Pragma: other");
	struct freshness_demand all = demand_of(CC "no-store, NO-TRANSFORM\n" CC "only-if-cached");

	assert_false(none.no_cache || none.no_store || none.no_transform || none.only_if_cached);
	assert_true(all.no_store && all.no_transform && all.only_if_cached);
}

static void test_early_refresh(void **state __attribute__((unused)))
{
	struct freshness minute = stored(CC "max-age=60"), brief = stored(CC "max-age=9");

	assert_false(freshness_refresh_early(&minute, NOW_MS + 54000, 0));
	assert_true(freshness_refresh_early(&minute, NOW_MS + 54001, 0));
	assert_true(freshness_refresh_early(&minute, NOW_MS + 57000, UINT32_MAX / 129));
	assert_false(freshness_refresh_early(&minute, NOW_MS + 57000, UINT32_MAX / 127));
	assert_false(freshness_refresh_early(&minute, NOW_MS + 59999, UINT32_MAX / 64));
	assert_false(freshness_refresh_early(&minute, NOW_MS + 60000, 0));
	assert_false(freshness_refresh_early(&brief, NOW_MS + 8999, 0));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_responses),
		cmocka_unit_test(test_requests),
		cmocka_unit_test(test_lifetimes),
		cmocka_unit_test(test_a_malformed_cdn_field_is_ignored),
		cmocka_unit_test(test_policy),
		cmocka_unit_test(test_guesses),
		cmocka_unit_test(test_guesses_within_a_running_stream),
		cmocka_unit_test(test_what_a_rule_overrides),
		cmocka_unit_test(test_initial_age),
		cmocka_unit_test(test_age_keeps_counting),
		cmocka_unit_test(test_reuse),
		cmocka_unit_test(test_failures),
		cmocka_unit_test(test_demands),
		cmocka_unit_test(test_early_refresh),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
