/* What errors say to someone who guesses a key, and what `check` warns of. */
#include "base/buffer.h"
#include "zone/support.h"

static void keep(void *warnings, const char *text)
{
	buffer_printf(warnings, "%s\n", text);
}

/* The error, or else the warnings. */
static const char *said_of(const char *text, bool is_valid)
{
	struct buffer warnings = { 0 };
	struct config_flags flags = { .warn = keep, .context = &warnings };
	struct error error;

	if (!!try_config(flags, slice_from_string(text), &error) != is_valid)
		fail_msg("%s\n%s", text, is_valid ? error.text : "is valid");

	struct slice said = arena_copy(
		scratch(), is_valid ? ARENA_JOIN(scratch(), SLICE("\n"), buffer_slice(&warnings))
				    : slice_from_string(error.text));

	buffer_release(&warnings);
	return said.data + is_valid;
}

static void expect(const char *text, bool is_valid, const char *part)
{
	const char *said = said_of(text, is_valid);

	if (!strstr(said, part) || (is_valid && strchr(said, '\n')[1]))
		fail_msg("%s\ngave \"%s\", not just \"%s\"", text, said, part);
}

#define IN_ZONE ONE_ZONE "    "
#define ORIGIN(keys) "zones: {a: {hosts: a.test, origin: {urls: 'http://127.0.0.1', " keys "}}}"

static void test_a_guessed_key_leads_to_the_feature_that_was_meant(void **state)
{
	static const char *const cases[][2] = {
		{ IN_ZONE "proxy_pass: x", "is its \"origin\"" },
		{ IN_ZONE "backend: x", "is its \"origin\"" },
		{ IN_ZONE "server_name: x", "go in \"hosts\"" },
		{ IN_ZONE "location: x", "\"routes\" has \"paths\"" },
		{ IN_ZONE "path: x", "\"routes\" choose" },
		{ IN_ZONE "respond: 404", "goes in a route" },
		{ IN_ZONE "ignore: x", "\"cache_key\"" },
		{ ORIGIN("probe: x"), "\"health\"" },
		{ IN_ZONE "proxy_cache_valid: x", "\"ttl\" sets" },
		{ IN_ZONE "proxy_cache_bypass: x", "\"cache: bypass\"" },
		{ IN_ZONE "gzip_types: x", "\"compress\"" },
		{ IN_ZONE "vcl_recv: x", "runs no scripts" },
		{ IN_ZONE "timeout: x", "\"connect_timeout\" and \"progress_timeout\"" },
		{ IN_ZONE "headers: x", "\"request_headers\" or \"response_headers\"" },
		{ IN_ZONE "purge: x", "\"purge_from\"" },
		{ IN_ZONE "key: x", "\"certificates\"" },
		{ ORIGIN("user: x"), "\"request_headers\"" },
		{ IN_ZONE "max_age: x", "\"ttl\"" },
		{ IN_ZONE "routes: {methods: GET}", "\"when\" chooses" },
		{ IN_ZONE "routes: {return: 404}", "\"respond\"" },
		{ ORIGIN("proxy_read_timeout: 1"), "\"progress_timeout\"" },
		{ ORIGIN("follow_redirects: 5"), "list the hosts to follow" },
		{ ORIGIN("ca: x"), "\"ca_file\"" },
		{ "proxy_cache_path: x", "\"stores\"" },
		{ "port: 80", "\"listen\"" },

		/* A slip of the indentation. */
		{ IN_ZONE "connect_timeout: 1", "\"connect_timeout\" belongs under \"origin\"" },
		{ IN_ZONE "cors: '*'\n    max_age: 1", "\"max_age\" belongs under \"cors\"" },
		{ ORIGIN("grace: 1"), "\"grace\" belongs one level up" },
		{ "ttl: 1", "belongs in a zone" },

		/* Each of these is a key of some other feature. */
		{ IN_ZONE "token: x", "the keys here are" },
		{ IN_ZONE "size: x", "the keys here are" },
		{ IN_ZONE "type: x", "the keys here are" },
		{ IN_ZONE "limits: {workers: 1}", "the keys here are" },
		{ IN_ZONE "cookies: {name: x}", "the keys here are" },
		{ IN_ZONE "open_file_cache: x", "the keys here are" },
		{ IN_ZONE "cookies: {strip: x}", "the keys here are" },
		{ "weight: 1", "the keys here are" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		expect(cases[i][0], false, cases[i][1]);
}

static void test_an_error_names_its_zone_and_no_other(void **state)
{
	(void)state;
	expect(ONE_ZONE "  b: {hosts: b, origin: 'http://o', routes: {ttl: soon}}", false,
	       ":5: zone \"b\": ttl: \"soon\"");
	expect(ONE_ZONE "admin: {listen: x}", false, ":5: listen: ");
}

#define TWO(key, first, second) IN_ZONE key ":\n    - {" first "}\n    - {" second "}"

static void test_a_rule_behind_a_wider_one_is_warned_of(void **state)
{
	static const char *const cases[] = {
		TWO("routes", "cache: bypass", "paths: /a"),
		TWO("routes", "paths: /*", "paths: '*.js', when: {methods: GET}"),
		TWO("routes", "paths: [/a/*, '*.js']", "paths: [/a/b*, /c/*.min.js]"),
		TWO("routes", "when: {methods: [GET, PUT]}", "when: {methods: HEAD, query: a}"),
		TWO("routes", "when: {cookies: ['a*', b]}", "when: {cookies: [ab=1, b]}"),
		TWO("routes", "when: {headers: {a: '*'}}", "when: {headers: {A: x, B: y}}"),
		TWO("routes", "when: {countries: [DE, FR]}", "when: {countries: FR}"),
		TWO("ttl", "ttl: 1", "paths: /a, ttl: 2"),
		TWO("ttl", "status: 4xx, ttl: 1", "status: [404, 410], ttl: 2"),
		TWO("placement", "types: video/*, min_size: 1M, tier: hdd",
		    "types: VIDEO/mp4, min_size: 2M, tier: ssd"),
		TWO("error_pages", "status: 5xx, body: a", "status: 503, body: b"),
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		expect(cases[i], true, "ringside.yaml:7: warning: zone \"a\": this ");
		expect(cases[i], true, "never reached, since the one on line 6 takes");
	}
	expect(TWO("routes", "paths: /a", "paths: /b") "\n    - {paths: [/a, /b]}", true,
	       ":8: warning: zone \"a\": this route is never reached, since the one on line 7 and");
	expect(IN_ZONE "routes: {ttl: [1, 2]}", true, "this ttl rule is never reached");
	expect(IN_ZONE "ttl: [1, 2]\n    routes: {paths: /a}", true, "this ttl rule");
	expect(IN_ZONE "access: {paths: /a/b*, except: /a/*, deny: '::1'}", true,
	       "this access rule is never reached");
}

#define GUARDED "paths: /admin/*, access: {allow: '::1'}"

static void test_a_route_that_leads_around_anothers_access_is_warned_of(void **state)
{
	static const char *const cases[] = {
		TWO("routes", "when: {cookies: user}, cache: bypass", GUARDED),
		TWO("routes", "when: {methods: POST}", GUARDED),
		TWO("routes", "paths: '*.php'", GUARDED),
		TWO("routes", "paths: /admin/a*, when: {query: b}", GUARDED),
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		expect(cases[i], true, ":7: warning: zone \"a\": the route on line 6 takes some");
}

static void test_text_that_stays_literal_is_warned_of(void **state)
{
	static const char *const cases[][2] = {
		{ IN_ZONE "request_headers: {set: {A: $remote_addr}}",
		  ":5: warning: zone \"a\": set: $remote_addr stays as it is written; a header's "
		  "value or a redirect can have {variable: client}" },
		{ IN_ZONE "response_headers: {add: {A: 'for ${host}'}}", "{variable: host}" },
		{ IN_ZONE "routes: {respond: {redirect: 'https://b$request_uri'}}",
		  "$request_uri stays" },
		{ IN_ZONE "request_headers: {set: {A: client.ip}}", "VCL stays" },
		{ IN_ZONE "request_headers: {set: {A: '{variable: client}'}}", "without quotes" },
		{ IN_ZONE "request_headers: {set: {A: '${TOKEN}'}}", "environment variables" },
		{ IN_ZONE "ttl: {paths: '*.{js,css}', ttl: 1}",
		  ":5: warning: zone \"a\": paths: the braces" },
		{ IN_ZONE "routes: {paths: '/{a,b}/*'}", "the braces" },
		{ IN_ZONE "placement: {types: 'image/{png,gif}', tier: ram}", "the braces" },
		{ IN_ZONE "cache_key: {ignore: 'utm_(a|b)'}", "regular expression" },
		{ IN_ZONE "routes: {when: {cookies: [a, 'wp_.*']}}", "regular expression" },
		{ IN_ZONE "error_pages: {status: 5xx, body: /50x.html}", "{file: /50x.html}" },
		{ IN_ZONE "routes: {when: {query: '^a'}}", "regular expression" },
		{ IN_ZONE "routes: {when: {headers: {User-Agent: a|b}}}", "regular expression" },
		{ IN_ZONE "routes: {paths: /api/*, strip_prefix: /ap}", "none of this route's" },
		{ IN_ZONE "access: {paths: '*.php$', deny: '::1'}", "regular expression" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		expect(cases[i][0], true, cases[i][1]);
}

static void test_what_can_be_meant_gets_no_warning(void **state)
{
	static const char *const cases[] = {
		TWO("routes", "paths: /a/b*", "paths: /a/*"),
		TWO("routes", "paths: /a/*", "paths: [/a/b, /c]"),
		TWO("routes", "paths: /a", "paths: /a*"),
		TWO("routes", "when: {methods: HEAD}", "when: {methods: GET}"),
		TWO("routes", "when: {methods: GET}", "paths: /a"),
		TWO("routes", "when: {cookies: a}", "when: {cookies: [a, b]}"),
		TWO("routes", "when: {cookies: a=1}", "when: {cookies: a}"),
		TWO("routes", "when: {query: {a: '*', b: '*'}}", "when: {query: [a, b]}"),
		TWO("routes", "when: {countries: DE}", "when: {countries: [DE, FR]}"),
		TWO("routes", "paths: /admin/login", GUARDED),
		TWO("routes", "paths: /a/*, when: {cookies: user}", GUARDED),
		TWO("routes", "when: {cookies: user}, access: []", GUARDED),
		TWO("routes", "when: {methods: PUT}, respond: 405", GUARDED),
		TWO("routes", "paths: '*.js'", "paths: '*.php', access: {allow: '::1'}"),
		TWO("routes", "paths: /a*, strip_prefix: /a/b", "paths: '*.js', strip_prefix: /c"),
		TWO("ttl", "ttl: 1", "status: 404, ttl: 2"),
		TWO("ttl", "status: 404, ttl: 1", "status: 4xx, ttl: 2"),
		TWO("placement", "max_size: 1M, tier: ram", "tier: ssd"),
		TWO("placement", "types: video/*, tier: ram", "min_age: 1d, tier: ssd"),
		TWO("error_pages", "status: 503, body: a", "status: 5xx, body: $host"),
		IN_ZONE "access: {except: /a/*, deny: '::1'}",
		IN_ZONE "access: {secure_link: {expression: $uri$remote_addr $secret, secrets: s}}",
		IN_ZONE "response_headers: {set: {A: 'US$5, $hostile', B: $2y$10$abc}}",
		IN_ZONE "cookies: {keep: 'wp_*', paths: '*/.*'}",
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		if (*said_of(cases[i], true))
			fail_msg("%s\ngave %s", cases[i], said_of(cases[i], true));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_a_guessed_key_leads_to_the_feature_that_was_meant),
		ZONE_TEST(test_an_error_names_its_zone_and_no_other),
		ZONE_TEST(test_a_rule_behind_a_wider_one_is_warned_of),
		ZONE_TEST(test_a_route_that_leads_around_anothers_access_is_warned_of),
		ZONE_TEST(test_text_that_stays_literal_is_warned_of),
		ZONE_TEST(test_what_can_be_meant_gets_no_warning),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
