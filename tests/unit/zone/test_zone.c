#include "base/clock.h"
#include "http/date.h"
#include "zone/support.h"

#define PREFLIGHT "Access-Control-Request-Method: GET\nOrigin: "

static struct slice key_of(const char *rule, const char *target)
{
	return zone_key_target(zone_with(rule), slice_from_string(target), scratch());
}

static void test_key_rules(void **state)
{
	const char *listed = "cache_key: {parameters: [w, v]}";

	(void)state;
	assert_slice(key_of("", "/a?b=2&a=1&"), "/a?b=2&a=1&");
	assert_slice(key_of("cache_key: {query: none}", "/a?b=2"), "/a");
	assert_slice(key_of("cache_key: {sort: yes}", "/a?b=2&&a=9&ab&a=1"), "/a?a=9&a=1&ab&b=2");
	assert_slice(key_of(listed, "/a?w=1&utm=x&v=2"), "/a?v=2&w=1");
	assert_slice(key_of(listed, "/a?utm=x"), "/a");
	assert_slice(key_of(listed, "/a?%76=1&V=2&v[]=3&x=1;v=4&vv=5"),
		     "/a?%76=1&V=2&v[]=3&x=1;v=4");
}

static void test_a_name_that_an_origin_may_read_as_a_listed_one_is_in_the_key(void **state)
{
	static const char *const targets[] = {
		"/a?+v=1", "/a?%20v=1",	     "/a?v%00x=1",     "/a?[v]=1",
		"/a?v]=1", "/a?page.size=1", "/a?page+size=1", "/a?page[size=1",
	};
	const char *listed = "cache_key: {parameters: [v, page_size]}";

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(targets); i++)
		assert_slice(key_of(listed, targets[i]), targets[i]);
	assert_slice(key_of(listed, "/a?_v=1&page=2&page-size=3"), "/a");
	assert_slice(key_of(listed, "/a?page_size=1&page.size=2"), "/a?page_size=1&page.size=2");
}

static void test_a_read_cannot_pose_as_another_method(void **state)
{
	const char *overrides = "X-HTTP-Method-Override: HEAD\nx_http_method: PUT\n"
				"X-HTTP-Methods: kept\nX-Method-Override: PUT";
	const struct zone *zone = zone_with("");
	struct outcome get = admit(zone, "/a", .fields = overrides);
	struct outcome post = admit(zone, "/a", .method = "POST", .fields = overrides);

	(void)state;
	assert_slice(fields_text(&get.request->fields), "X-HTTP-Methods: kept");
	assert_slice(fields_text(&post.request->fields), overrides);
}

static int64_t ttl_of(const struct zone *zone, const char *target, unsigned status)
{
	return zone_adjust(zone, admit(zone, target).request, response_with(status, ""))
		.ttl_override_s;
}

static void test_the_first_ttl_rule_that_matches_applies(void **state)
{
	const struct zone *zone =
		zone_with("ttl: [{paths: '*.m3u8', ttl: 0}, {paths: '/a b/*', ttl: 1h},"
			  "{status: [301, 4xx], ttl: 1m}]");

	(void)state;
	assert_int_equal(ttl_of(zone, "/a%20b/live.m3u8?x", 200), 0);
	assert_int_equal(ttl_of(zone, "/a%20b/c", 206), 3600);
	assert_int_equal(ttl_of(zone, "/a%20b/c", 304), 3600);
	assert_int_equal(ttl_of(zone, "/a%20b/c", 404), 60);
	assert_int_equal(ttl_of(zone, "/a%20b/c", 500), -1);
	assert_int_equal(ttl_of(zone, "/c", 200), -1);
}

static enum tier tier_of(const struct zone *zone, const char *target, const char *type,
			 uint64_t size, int64_t age_s)
{
	char date[HTTP_DATE_LENGTH];
	struct slice modified = http_date_format(date, clock_wall_ms() / 1000 - age_s);
	struct http_response *response = response_with(200, "");

	http_fields_add(&response->fields, HTTP_CONTENT_TYPE, slice_from_string(type));
	if (age_s)
		http_fields_add(&response->fields, HTTP_LAST_MODIFIED, modified);
	response->content_length = size;
	return zone_choose_tier(zone, admit(zone, target).request, response);
}

static void test_default_placement(void **state)
{
	const struct zone *zone = zone_with("");

	(void)state;
	assert_int_equal(tier_of(zone, "/", "application/x-mpegURL; a=b", 900, 0), TIER_RAM);
	assert_int_equal(tier_of(zone, "/", "image/png", MIB, 9000000), TIER_SSD);
	assert_int_equal(tier_of(zone, "/", "text/html", HTTP_LENGTH_UNKNOWN, 0), TIER_SSD);
	assert_int_equal(tier_of(zone, "/", "video/mp2t", 4 * MIB, 60), TIER_SSD);
	assert_int_equal(tier_of(zone, "/", "video/mp2t", 4 * MIB, 90000), TIER_HDD);
	assert_int_equal(tier_of(zone, "/", "video/mp4", GIB, 60), TIER_HDD);
	assert_int_equal(tier_of(zone, "/", "video/mp4", HTTP_LENGTH_UNKNOWN, 0), TIER_HDD);
}

static void test_placement_rules(void **state)
{
	const struct zone *zone =
		zone_with("placement: [{paths: /live/*, max_size: 8M, max_age: 1h, tier: ram}, "
			  "{types: image/*, min_size: 10k, min_age: 30d, tier: hdd}]");

	(void)state;
	assert_int_equal(tier_of(zone, "/live/1.ts", "video/mp2t", 8 * MIB, 0), TIER_RAM);
	assert_int_equal(tier_of(zone, "/live/1.ts", "video/mp2t", 8 * MIB + 1, 0), TIER_SSD);
	assert_int_equal(tier_of(zone, "/live/1.ts", "video/mp2t", MIB, 7200), TIER_SSD);
	assert_int_equal(tier_of(zone, "/a", "Image/PNG", MIB, 9000000), TIER_HDD);
	assert_int_equal(tier_of(zone, "/a", "image/png", KIB, 9000000), TIER_SSD);
	assert_int_equal(tier_of(zone, "/a", "image/png", MIB, 60), TIER_SSD);
	assert_int_equal(tier_of(zone, "/a", "text/css", MIB, 9000000), TIER_SSD);
}

/* The fields that a client gets if the origin, when it is asked, answers with these. */
static struct slice delivered(const struct zone *zone, struct visit visit, unsigned status,
			      const char *fields)
{
	struct outcome outcome = admit_visit(zone, "/", visit);
	struct http_response *response =
		outcome.status ? &outcome.answer.response : response_with(status, fields);

	zone_deliver(zone, outcome.request, response, &(struct variables){ .arena = scratch() });
	return fields_text(&response->fields);
}

static void test_header_rules_do_not_make_errors_cacheable(void **state)
{
	const struct zone *zone = zone_with("response_headers: {remove: server, add: {Link: b}, "
					    "set: {Cache-Control: max-age=9}}");
	const char *fields = "Server: s\nLink: a\nCache-Control: no-store";

	(void)state;
	assert_slice(delivered(zone, (struct visit){ 0 }, 200, fields),
		     "Link: a\nCache-Control: max-age=9\nLink: b");
	assert_slice(delivered(zone, (struct visit){ 0 }, 502, fields),
		     "Link: a\nCache-Control: no-store\nLink: b");
}

static void test_cors_varies_on_origin_unless_it_is_for_all(void **state)
{
	const struct zone *zone =
		zone_with("cors: {origins: 'https://*.a.test/', credentials: yes}");
	const char *own = "Access-Control-Allow-Origin: *";

	(void)state;
	assert_slice(delivered(zone, (struct visit){ 0 }, 200, own), "Vary: Origin");
	assert_slice(
		delivered(zone, (struct visit){ .fields = "Origin: https://xa.test" }, 200, own),
		"Vary: Origin");
	assert_slice(delivered(zone, (struct visit){ .fields = "Origin: https://x.a.test" }, 200,
			       "Vary: origin"),
		     "Vary: origin\nAccess-Control-Allow-Origin: https://x.a.test\n"
		     "Access-Control-Allow-Credentials: true");
	assert_slice(delivered(zone_with("cors: '*'"), (struct visit){ 0 }, 200, ""), own);
}

static void test_preflights(void **state)
{
	const struct zone *zone =
		zone_with("cors: {origins: 'https://p', methods: get, headers: Range}");
	struct visit visit = { .method = "OPTIONS",
			       .fields = PREFLIGHT
			       "https://p\nAccess-Control-Request-Headers: range" };

	(void)state;
	assert_slice(delivered(zone, visit, 0, ""),
		     "Vary: Origin\nAccess-Control-Allow-Origin: https://p\n"
		     "Access-Control-Allow-Methods: GET\nAccess-Control-Allow-Headers: range\n"
		     "Access-Control-Max-Age: 3600\nVary: Access-Control-Request-Method\n"
		     "Vary: Access-Control-Request-Headers");
	visit.fields = PREFLIGHT "https://p\nAccess-Control-Request-Headers: range, cookie";
	assert_int_equal(admit_visit(zone, "/", visit).status, 403);
	visit.fields = PREFLIGHT "https://q";
	assert_int_equal(admit_visit(zone, "/", visit).status, 403);
	visit.fields = "Origin: https://p\nAccess-Control-Request-Method: PUT";
	assert_int_equal(admit_visit(zone, "/", visit).status, 403);
	visit.fields = "Origin: https://p";
	assert_int_equal(admit_visit(zone, "/", visit).status, 0);
}

static void test_cookies_are_stripped_by_path_and_name(void **state)
{
	const struct zone *zone = zone_with("cookies: {strip_request: yes, strip_response: yes, "
					    "paths: /static/*, keep: lang}");
	const char *cookies = "Cookie: a=1;lang=fr; language=x\nCookie: b=2";
	struct http_request *request = admit(zone, "/static/a", .fields = cookies).request;
	struct http_response *response = response_with(200, "Set-Cookie: a=1\nSet-Cookie: lang=en");

	(void)state;
	assert_slice(fields_text(&request->fields), "Cookie: lang=fr");
	assert_slice(fields_text(&admit(zone, "/login", .fields = cookies).request->fields),
		     cookies);
	zone_adjust(zone, admit(zone, "/login").request, response);
	assert_int_equal(response->fields.count, 2);
	zone_adjust(zone, request, response);
	assert_slice(fields_text(&response->fields), "Set-Cookie: lang=en");
}

static void test_a_zone_without_rules_allocates_nothing(void **state)
{
	struct http_request *request = admit(zone_with(""), "/a/b.css?v=1").request;

	(void)state;
	assert_null(request->fields.arena->blocks);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_key_rules),
		ZONE_TEST(test_a_read_cannot_pose_as_another_method),
		ZONE_TEST(test_a_name_that_an_origin_may_read_as_a_listed_one_is_in_the_key),
		ZONE_TEST(test_the_first_ttl_rule_that_matches_applies),
		ZONE_TEST(test_default_placement),
		ZONE_TEST(test_placement_rules),
		ZONE_TEST(test_header_rules_do_not_make_errors_cacheable),
		ZONE_TEST(test_cors_varies_on_origin_unless_it_is_for_all),
		ZONE_TEST(test_preflights),
		ZONE_TEST(test_cookies_are_stripped_by_path_and_name),
		ZONE_TEST(test_a_zone_without_rules_allocates_nothing),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
