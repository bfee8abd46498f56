#include "zone/access/access.h"
#include "zone/crypto.h"
#include "zone/support.h"

#define SECRET "0123456789abcdef0123456789abcdef"
#define FUTURE 4000000000

static void test_deny_wins_and_allow_is_exhaustive(void **state)
{
	const struct zone *zone =
		zone_with("access: {allow: [10.1.0.0/16, '2001:db8::/32', 10.0.0.0/8, 192.0.2.7], "
			  "deny: [10.9.0.0/17]}");

	(void)state;
	assert_int_equal(admit(zone, "/", .client = "10.0.0.0").status, 0);
	assert_int_equal(admit(zone, "/", .client = "10.255.255.255").status, 0);
	assert_int_equal(admit(zone, "/", .client = "10.9.128.0").status, 0);
	assert_int_equal(admit(zone, "/", .client = "[::ffff:192.0.2.7]").status, 0);
	assert_int_equal(admit(zone, "/", .client = "[2001:db8:ffff::1]").status, 0);
	assert_int_equal(admit(zone, "/", .client = "10.9.127.255").status, 403);
	assert_int_equal(admit(zone, "/", .client = "11.0.0.0").status, 403);
	assert_int_equal(admit(zone, "/", .client = "[a00::]").status, 403);
	assert_int_equal(admit(zone_with("access: {deny: '::/0'}"), "/").status, 0);
}

static void test_no_spelling_escapes_a_rule(void **state)
{
	static const char *const covered[] = {
		"/private/a",
		"/PRIVATE/a",
		"//private/a",
		"/%70rivate/a",
		"/private%2fa",
		"/x/../private/a",
		"/private;x/a",
		"/private./a",
		"/private%20/a",
		"/;/private/a",
		"/%2570rivate/a",
		"/private/Open/a",
		"/private/open/../a",
		"/private/open/..%2Fa",
		"/private/a;.css",
		"/private/a?.css",
		"/private/a%3F.css",
		"/private/a%23.css",
		"/a.key%3Fx",
		"/a.key;x%3Fx",
		"/a.key",
		"/a.KEY",
		"/a.key/",
		"/a.key;x",
		"/a.key.",
	};
	static const char *const open[] = { "/", "/privateer", "/private/open/a",
					    "/private/a.css" };
	const struct zone *zone = zone_with(
		"access: {paths: [/private/*, '*.key'], except: [/private/open/*, '*.css'], "
		"deny: 0.0.0.0/0}");

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(covered); i++)
		if (admit(zone, covered[i]).status != 403)
			fail_msg("%s is not covered", covered[i]);
	for (size_t i = 0; i < ARRAY_LENGTH(open); i++)
		assert_int_equal(admit(zone, open[i]).status, 0);
}

static void test_letter_case_outside_ascii_escapes_no_rule(void **state)
{
	const struct zone *zone =
		zone_with("access: {paths: [/Éclair/*, /secret], deny: 0.0.0.0/0}");

	(void)state;
	assert_int_equal(admit(zone, "/%C3%89clair/a").status, 403);
	assert_int_equal(admit(zone, "/éCLAIR/%FF%C3").status, 403);
	assert_int_equal(admit(zone, "/ſecret").status, 403);
	assert_int_equal(admit(zone, "/èclair/a").status, 0);
}

static void test_every_covering_rule_must_pass(void **state)
{
	const struct zone *zone =
		zone_with("access: [{allow: 10.0.0.0/8}, {paths: /inner/*, allow: 10.1.0.0/16}]");

	(void)state;
	assert_int_equal(admit(zone, "/a", .client = "10.2.0.1").status, 0);
	assert_int_equal(admit(zone, "/inner/a", .client = "10.2.0.1").status, 403);
	assert_int_equal(admit(zone, "/inner/a", .client = "10.1.0.1").status, 0);
}

static void test_no_spelling_carries_a_token_prefix_to_the_origin(void **state)
{
	const struct zone *zone = zone_with("access: [{paths: /inner/*, deny: 0.0.0.0/0}, "
					    "{paths: /v/*, signed_link: {secrets: " SECRET "}}]");

	(void)state;
	assert_int_equal(admit(zone, "/_token/x/inner/a").status, 403);
	assert_int_equal(admit(zone, "/%5Ftoken/x/inner/a").status, 400);
	assert_int_equal(admit(zone, "/./_token/x/inner/a").status, 400);
	assert_int_equal(admit(zone_with(""), "/./_token/x/inner/a").status, 0);
}

static void test_purge_needs_a_listed_address_and_no_token(void **state)
{
	const struct zone *zone = zone_with("purge_from: 10.0.0.1, https_redirect: yes, "
					    "access: {signed_link: {secrets: " SECRET "}}");

	(void)state;
	assert_int_equal(admit(zone, "/", .method = "PURGE", .client = "10.0.0.1").verdict,
			 ZONE_PURGE);
	assert_int_equal(admit(zone, "/", .method = "PURGE").status, 403);
	assert_int_equal(admit(zone_with(""), "/", .method = "PURGE").status, 403);
}

/* What makes the directory of `path`, for 192.0.2.1, go before a target. */
static const char *directory_prefix(const struct zone *zone, const char *path)
{
	struct http_request request = { .host = SLICE("a.test") };
	struct token_request seen = { .request = &request,
				      .path = slice_from_string(path),
				      .arena = scratch() };

	assert_true(ip_parse(&seen.client, SLICE("192.0.2.1")));
	return signed_link_make(zone->access.items->signed_link, &seen, FUTURE, true).data;
}

static const char *joined(const char *start, const char *end)
{
	return arena_printf(scratch(), "%s%s", start, end).data;
}

static void test_a_directory_link_covers_its_directory_alone(void **state)
{
	const struct zone *zone =
		zone_with("access: {signed_link: {bind_address: yes, secrets: " SECRET "}}");
	const char *prefix = directory_prefix(zone, "/v/42/master.m3u8");
	const char *link = joined(prefix, "/v/42/hd/1.ts?t=1");
	struct outcome outcome = admit(zone, link);

	(void)state;
	assert_int_equal(outcome.status, 0);
	assert_slice(outcome.request->target, "/v/42/hd/1.ts?t=1");
	assert_int_equal(admit(zone, joined("/", link)).status, 0);
	assert_int_equal(admit(zone, link, .host = "a.test:8443").status, 0);
	assert_int_equal(admit(zone, link, .host = "b.test").status, 403);
	assert_int_equal(admit(zone, link, .client = "192.0.2.2").status, 403);
	assert_int_equal(admit(zone, joined(prefix, "/v/420/1.ts")).status, 403);
	assert_int_equal(admit(zone, joined(prefix, "/v/42")).status, 403);
	assert_int_equal(admit(zone, joined(prefix, "/v/42/../43/1.ts")).status, 403);
	assert_int_equal(admit(zone, joined(prefix, "/v/42/..%2f43/1.ts")).status, 403);
	assert_int_equal(admit(zone, joined(prefix, "/v/42/..;/43/1.ts")).status, 400);
	assert_int_equal(admit(zone, prefix).status, 403);
}

static void test_a_change_to_any_character_spoils_a_link(void **state)
{
	const struct zone *zone = zone_with("access: {signed_link: {secrets: " SECRET "}}");
	const char *prefix = directory_prefix(zone, "/v/42/a");

	(void)state;
	for (size_t i = 1; prefix[i]; i++) {
		char *link = (char *)joined(prefix, "/v/42/a");

		link[i] = link[i] == '1' ? '0' : '1';
		assert_int_equal(admit(zone, link).status, 403);
	}
}

static void test_tokens_are_gone_whatever_the_verdict(void **state)
{
	const struct config *config = config_from(
		ONE_ZONE "    access:\n"
			 "      signed_link: {secrets: " SECRET "}\n"
			 "      secure_link: {secrets: s, expression: $arg_expires$secret}\n"
			 "      jwt: {algorithm: HS256, secrets: " SECRET ", cookie: jwt}\n");
	struct outcome outcome =
		admit(config->zones.items, "/_token/T/%zz?a=1&token=T&MD5=T&b&expires=T&token=T",
		      .fields = "Cookie: a=1; jwt=T; b=2\nCookie: jwt=T\n"
				"Referer: https://a.test/_token/T/p?token=T");

	(void)state;
	assert_int_equal(outcome.status, 400);
	assert_slice(outcome.request->target, "/%zz?a=1&b");
	assert_slice(fields_text(&outcome.request->fields),
		     "Cookie: a=1; b=2\nReferer: https://a.test/p");
	assert_slice(config_redact_url(config, SLICE("http://A.test:81?token=T&x"), scratch()),
		     "http://A.test:81?x");
	assert_slice(config_redact_url(config, SLICE("http://b.test/?token=1"), scratch()),
		     "http://b.test/?token=1");
}

static struct slice hs256(const char *header, const char *claims)
{
	struct slice message =
		ARENA_JOIN(scratch(), base64url_encode(slice_from_string(header), scratch()),
			   SLICE("."), base64url_encode(slice_from_string(claims), scratch()));
	uint8_t digest[SHA256_BYTES];

	assert_true(crypto_hmac_sha256(SLICE(SECRET), message, digest));
	return ARENA_JOIN(scratch(), message, SLICE("."),
			  base64url_encode(slice_make(digest, sizeof(digest)), scratch()));
}

static void test_jwt_claims(void **state)
{
	static const char usual[] = "{\"alg\":\"HS256\"}", lasting[] = "{\"exp\":2000}";
	static const struct {
		const char *header, *claims;
		enum token_result result;
	} cases[] = {
		{ usual, lasting, TOKEN_VALID },
		{ usual, "{\"exp\":990.5,\"nbf\":1010}", TOKEN_VALID },
		{ usual, "{\"exp\":990}", TOKEN_EXPIRED },
		{ usual, "{\"exp\":2000,\"nbf\":1011}", TOKEN_INVALID },
		{ usual, "{\"exp\":2000,\"nbf\":\"0\"}", TOKEN_INVALID },
		{ usual, "{\"exp\":\"2000\"}", TOKEN_INVALID },
		{ usual, "{\"exp\":1,\"exp\":2000}", TOKEN_INVALID },
		{ usual, "{\"exp\":2000,\"aud\":\"billing\"}", TOKEN_INVALID },
		{ usual, "{\"exp\":2000,\"aud\":[\"\"]}", TOKEN_INVALID },
		{ usual, "{}", TOKEN_INVALID },
		{ usual, "[]", TOKEN_INVALID },
		{ "{\"alg\":\"none\"}", lasting, TOKEN_INVALID },
		{ "{\"alg\":\"HS256\",\"crit\":[\"b64\"]}", lasting, TOKEN_INVALID },
		{ "", lasting, TOKEN_INVALID },
	};
	const struct jwt *jwt =
		zone_with("access: {jwt: {algorithm: HS256, leeway: 10s, secrets: " SECRET "}}")
			->access.items->jwt;
	struct slice token = hs256(usual, lasting);

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		assert_int_equal(
			jwt_verify(jwt, hs256(cases[i].header, cases[i].claims), 1000, scratch()),
			cases[i].result);
	while (--token.length)
		assert_int_equal(jwt_verify(jwt, token, 1000, scratch()), TOKEN_INVALID);
}

static void test_authorization_is_taken_only_when_it_was_the_token(void **state)
{
	const struct zone *zone =
		zone_with("access: {paths: /v/*, jwt: {algorithm: HS256, cookie: jwt, "
			  "secrets: " SECRET "}}");
	const char *token = hs256("{\"alg\":\"HS256\"}", "{\"exp\":4e9}").data;
	struct outcome bearer =
		admit(zone, "/v/a", .fields = joined("Authorization: bearer ", token));
	struct outcome cookie = admit(
		zone, "/v/a", .fields = joined("Authorization: Bearer own\nCookie: jwt=", token));

	(void)state;
	assert_int_equal(bearer.status, 0);
	assert_slice(fields_text(&bearer.request->fields), "");
	assert_int_equal(cookie.status, 0);
	assert_slice(fields_text(&cookie.request->fields), "Authorization: Bearer own");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_deny_wins_and_allow_is_exhaustive),
		ZONE_TEST(test_no_spelling_escapes_a_rule),
		ZONE_TEST(test_letter_case_outside_ascii_escapes_no_rule),
		ZONE_TEST(test_every_covering_rule_must_pass),
		ZONE_TEST(test_no_spelling_carries_a_token_prefix_to_the_origin),
		ZONE_TEST(test_purge_needs_a_listed_address_and_no_token),
		ZONE_TEST(test_a_directory_link_covers_its_directory_alone),
		ZONE_TEST(test_a_change_to_any_character_spoils_a_link),
		ZONE_TEST(test_tokens_are_gone_whatever_the_verdict),
		ZONE_TEST(test_jwt_claims),
		ZONE_TEST(test_authorization_is_taken_only_when_it_was_the_token),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
