#include "base/buffer.h"
#include "zone/support.h"

#define WORDS(...)                                                                               \
	{                                                                                        \
		(const char *[]){ __VA_ARGS__ }, ARRAY_LENGTH(((const char *[]){ __VA_ARGS__ })) \
	}

static const struct slice no_file;

static void assert_refused(struct config_flags flags, struct slice text, const char *expected)
{
	struct error error;

	if (try_config(flags, text, &error))
		fail_msg("accepted, instead of: %s", expected);
	if (!strstr(error.text, expected))
		fail_msg("\"%s\" lacks \"%s\"", error.text, expected);
}

static struct slice address_text(const struct address *address)
{
	char text[ADDRESS_TEXT_BYTES];

	return arena_copy(scratch(), address_format(address, text));
}

static void test_an_origin_alone_makes_one_zone_for_every_host(void **state)
{
	struct error error;
	const struct config *config = try_config(
		(struct config_flags){ .origins = WORDS("http://o.test") }, no_file, &error);

	(void)state;
	assert_int_equal(config->zones.count, 1);
	assert_slice(config_match_host(config, SLICE("any.test:81"))->name, "default");
	assert_slice(config_match_host(config, SLICE(""))->name, "default");
	assert_slice(address_text(config->listen.items), "127.0.0.1:8080");
	assert_null(config->stores.items[0].path);
	assert_int_equal(config->stores.items[0].size_bytes, 256 * MIB);
	assert_int_equal(config->client_timeouts.head_ms, 10000);
	assert_int_equal(config->zones.items[0].negative_ttl_ms, 5000);
	assert_int_equal(config->zones.items[0].grace_ms, 3600000);
	assert_true(config->zones.items[0].compress);
}

static void test_flags_replace_the_file(void **state)
{
	struct config_flags flags = {
		.origins = WORDS("http://one.test", "http://two.test"),
		.listen = WORDS("localhost:81", ":82", "83"),
		.stores = WORDS("here:1G", "ram:8M", "/dev/disk/by-path/pci-0:0:0:1"),
		.workers = "3",
	};
	struct error error;
	const struct config *config =
		try_config(flags,
			   SLICE("workers: 9\nlisten: 1\nstores: x\n"
				 "zones: {all: {hosts: '*', origin: {urls: 'http://x', host: h}}}"),
			   &error);

	(void)state;
	assert_int_equal(config->workers, 3);
	assert_slice(address_text(&config->listen.items[0]), "127.0.0.1:81");
	assert_slice(address_text(&config->listen.items[1]), "0.0.0.0:82");
	assert_slice(address_text(&config->listen.items[2]), "0.0.0.0:83");
	assert_string_equal(config->stores.items[0].path, "here");
	assert_int_equal(config->stores.items[0].size_bytes, GIB);
	assert_int_equal(config->stores.items[1].tier, TIER_RAM);
	assert_string_equal(config->stores.items[2].path, "/dev/disk/by-path/pci-0:0:0:1");
	assert_int_equal(config->zones.count, 1);
	assert_string_equal(config->zones.items[0].origin.urls.items[1], "http://two.test");
	assert_string_equal(config->zones.items[0].origin.host, "h");
}

static void test_bad_flags_are_named(void **state)
{
	struct config_flags flags = { .origins = WORDS("http://o"), .stores = WORDS("s:10XB") };
	struct error error;

	(void)state;
	assert_refused(flags, no_file, "--store: \"10XB\" is not a size");
	assert_refused((struct config_flags){ .origins = WORDS("o.test") }, no_file,
		       "--origin: \"o.test\" is not a URL");
	assert_refused((struct config_flags){ .workers = "0" }, no_file,
		       "--workers: 0 is too small");
	assert_refused((struct config_flags){ .cert = "c" }, no_file, "both --cert and --key");
	assert_refused((struct config_flags){ 0 }, no_file, "give --origin URL or --config FILE");
	assert_false(config_check_flags(&flags, &error));
	assert_true(config_check_flags(
		&(struct config_flags){ .file = "absent", .listen_tls = WORDS("443") }, &error));
}

static void test_faults_give_file_line_and_cause(void **state)
{
	static const char *const cases[][2] = {
		{ "", "ringside.yaml:1: the file holds no settings" },
		{ "workers: 1\nwrokers: 2",
		  ":2: unknown key \"wrokers\"; did you mean \"workers\"?" },
		{ "state: /x", "did you mean \"state_directory\"?" },
		{ "listen-tls: 1", "did you mean \"listen_tls\"?" },
		{ "hosts: a", "\"hosts\" belongs in a zone, under \"zones\"" },
		{ "banana: a", "the keys here are listen, listen_tls" },
		{ ONE_ZONE "    allow: 10.0.0.0/8", "such rules go under \"access\"" },
		{ ONE_ZONE "    workers: 1", "\"workers\" belongs at the top level" },
		{ ONE_ZONE "    hosts: b", ":5: \"hosts\" is already set on line 3" },
		{ ONE_ZONE "    grace: soon", ":5: zone \"a\": grace: \"soon\" is not a duration" },
		{ ONE_ZONE "    access:", ":5: zone \"a\": access: the value is missing" },
		{ ONE_ZONE "    access: {allow: []}", "allow: the list is empty" },
		{ ONE_ZONE "    access: {paths: /a}", "the rule checks nothing" },
		{ ONE_ZONE "    access: {paths: /a%20b, deny: '::1'}", "without %-escapes" },
		{ ONE_ZONE "    purge_from: 10.0.0.1/8", "did you mean 10.0.0.0/8?" },
		{ ONE_ZONE "    cookies: {paths: /e\xcc\x81}", "type it as one character" },
		{ ONE_ZONE "workers:\xc2\xa0"
			   "1\nuser: a",
		  "no-break spaces" },
		{ ONE_ZONE "    compress: maybe", "neither true nor false" },
		{ ONE_ZONE "    ttl: {status: 99, ttl: 1}", "is not a status" },
		{ ONE_ZONE "    placement: tape", "not one of ram, ssd, hdd" },
		{ ONE_ZONE "    limits: {request_rate: 0/s}", "is not a rate" },
		{ ONE_ZONE "    cors: {origins: '*', credentials: on}", "list the origins" },
		{ ONE_ZONE "    cors: https://*example.com", "is not *, https://example.com" },
		{ ONE_ZONE "    request_headers: {set: {Host: x}}", "\"host\" under \"origin\"" },
		{ ONE_ZONE "    request_headers: {set: {Content-Length: 1}}", "cannot be changed" },
		{ ONE_ZONE "    response_headers: {set: {A: \"b\\r\\nC: d\"}}", "line break" },
		{ ONE_ZONE "    s3: {bucket: b, access_key: k, secret_key: s}",
		  "not name the bucket" },
		{ ONE_ZONE "    access: {signed_link: {secrets: short}}", "16 characters or more" },
		{ ONE_ZONE "    access: {secure_link: {expression: $uri, secrets: s}}",
		  "write $secret" },
		{ ONE_ZONE "    access: {secure_link: {expression: $url, secrets: s}}",
		  "$url is not" },
		{ ONE_ZONE "    access: {jwt: {algorithm: none}}", "not one of HS256" },
		{ ONE_ZONE "    access: {jwt: {algorithm: RS256, secrets: s}}",
		  "takes \"public_keys\"" },
		{ ONE_ZONE "    access: {signed_link: {secrets: {file: k}}}",
		  "read /etc/test/k: No" },
		{ ONE_ZONE "  b: {hosts: A.TEST., origin: 'http://o'}",
		  ":5: zone \"b\" claims the host \"a.test\", which zone \"a\" on line 2 has" },
		{ ONE_ZONE "  A: {hosts: b, origin: 'http://o'}", "already defined on line 2" },
		{ ONE_ZONE "  b c: {hosts: b, origin: 'http://o'}", "a zone's name has" },
		{ ONE_ZONE "  b:\n    hosts: b", ":5: zone \"b\": \"origin\" is missing" },
		{ ONE_ZONE "  b: {hosts: 'b:80', origin: 'http://o'}", "without scheme or port" },
		{ ONE_ZONE "  b: {hosts: b, origin: 'http://u:p@o'}", "cannot hold credentials" },
		{ ONE_ZONE "  b:\n    hosts: *.b.test", ":6: did not find expected alphabetic" },
		{ ONE_ZONE "\tcompress: no", "indent with spaces" },
		{ ONE_ZONE "listen_tls: 443", ":5: a TLS listener needs \"certificates\"" },
		{ ONE_ZONE "listen: [80, ':80']", ":5: two listeners have the address 0.0.0.0:80" },
		{ ONE_ZONE "listen: [::]:80", "in quotes" },
		{ ONE_ZONE "stores: [s, s]", "two stores have the path /etc/test/s" },
		{ ONE_ZONE "stores: {size: 1G}", "needs a path" },
		{ ONE_ZONE "access_log: {file: a, socket: b}", "either \"file\" or \"socket\"" },
		{ ONE_ZONE "admin: {listen: 1, certificates: {chain: c, key: k},\n"
			   "  tokens: {name: n, secret: 0123456789abcdef, role: read, zones: b}}",
		  ":6: there is no zone \"b\"" },
		{ ONE_ZONE "---\nworkers: 1", ":6: a second document" },
		{ ONE_ZONE "# caf\xe9\n", ":5: " },
		{ "zones:\n  - hosts: a", "without dashes" },
		{ "zones: &z {a: *z}", "no complete anchor" },
		{ "user: !env USER", "tags are not supported" },
		{ "user: \"a\\0b\"", "NUL" },
		{ "a: [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[", "nested more than 32 deep" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		assert_refused((struct config_flags){ 0 }, slice_from_string(cases[i][0]),
			       cases[i][1]);
}

static void test_an_alias_bomb_is_refused(void **state)
{
	struct buffer text = { 0 };

	(void)state;
	buffer_printf(&text, "a0: &a0 [x]\n");
	for (int i = 1; i < 64; i++)
		buffer_printf(&text, "a%d: &a%d [*a%d, *a%d]\n", i, i, i - 1, i - 1);
	assert_refused((struct config_flags){ 0 }, buffer_slice(&text), "each use of an alias");
	buffer_release(&text);
}

static void test_own_keys_win_over_merged_ones(void **state)
{
	const struct config *config = config_from(
		"zones:\n"
		"  a: &common {hosts: a, origin: 'http://o', grace: 90s, compress: no}\n"
		"  b: {<<: *common, hosts: b, grace: 2m}\n");

	(void)state;
	assert_slice(config->zones.items[1].hosts.items[0], "b");
	assert_int_equal(config->zones.items[1].grace_ms, 120000);
	assert_false(config->zones.items[1].compress);
}

static struct slice widen(struct slice mark, struct slice text, size_t low_byte)
{
	char *wide = arena_allocate_zeroed(scratch(), 2 * text.length);

	for (size_t i = 0; i < text.length; i++)
		wide[2 * i + low_byte] = text.data[i];
	return ARENA_JOIN(scratch(), mark, slice_make(wide, 2 * text.length));
}

static void test_files_as_people_save_them(void **state)
{
	struct slice text =
		SLICE("stores: {path: s, size: 10 GiB}\r\nzones:\r\n  a:\r\n"
		      "    hosts: WWW.A.Test \r\n    origin: HTTP://o/\r\n    grace: 1h");
	const struct slice forms[] = {
		text,
		ARENA_JOIN(scratch(), SLICE("\xef\xbb\xbf"), text),
		ARENA_JOIN(scratch(), SLICE("---\n"), text, SLICE("\n---\n")),
		widen(SLICE("\xff\xfe"), text, 0),
		widen(SLICE("\xfe\xff"), text, 1),
		widen(SLICE(""), text, 0),
		widen(SLICE(""), text, 1),
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(forms); i++) {
		struct error error;
		const struct config *config =
			try_config((struct config_flags){ 0 }, forms[i], &error);

		if (!config)
			fail_msg("form %zu: %s", i, error.text);
		assert_string_equal(config->stores.items[0].path, "/etc/test/s");
		assert_int_equal(config->stores.items[0].size_bytes, 10 * GIB);
		assert_int_equal(config_match_host(config, SLICE("www.a.test"))->grace_ms, 3600000);
	}
}

static void test_node_settings(void **state)
{
	(void)state;
	provide_file("/etc/test/token", SLICE("\xef\xbb\xbf"
					      "0123456789abcdef\r\n"));

	const struct config *config = config_from(
		ONE_ZONE
		"certificates: {chain: c.pem, key: /k.pem}\n"
		"name_servers: [192.0.2.53, '2001:db8::53', '192.0.2.1:5353']\n"
		"access_log: '-'\ncontrol: run/c.sock\nclient_timeouts: {idle: 5}\n"
		"admin: {listen: 1, tokens: {name: n, secret: {file: token}, role: purge}}");

	assert_string_equal(config->name_servers, "192.0.2.53:53,[2001:db8::53]:53,192.0.2.1:5353");
	assert_string_equal(config->access_log.file, "-");
	assert_string_equal(config->control.socket, "/etc/test/run/c.sock");
	assert_int_equal(config->client_timeouts.idle_ms, 5000);
	assert_int_equal(config->client_timeouts.send_ms, 60000);
	assert_string_equal(config->admin.certificates.items[0].key, "/k.pem");
	assert_slice(config->admin.tokens.items[0].secret, "0123456789abcdef");
	assert_int_equal(config->admin.tokens.items[0].role, CONFIG_ROLE_PURGE);
	assert_null(config_from(ONE_ZONE "access_log: off")->access_log.file);
}

static void test_the_most_exact_host_wins(void **state)
{
	static const char *const cases[][2] = {
		{ "a.test", "a" },
		{ "A.Test.:8080", "a" },
		{ "x.a.test", "wild" },
		{ "x.y.a.test", "wild" },
		{ "x.b.a.test", "deep" },
		{ "b.a.test", "wild" },
		{ "[::1]:80", "deep" },
		{ "xa.test", NULL },
		{ ".a.test", NULL },
		{ "test", NULL },
		{ "", NULL },
	};
	const struct config *config = config_from(
		ONE_ZONE "  wild: {hosts: '*.a.test', origin: 'http://o'}\n"
			 "  deep: {hosts: ['*.b.a.test', '[::1]'], origin: 'http://o'}");

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		assert_ptr_equal(config_match_host(config, slice_from_string(cases[i][0])),
				 config_find_zone(config, slice_from_string(cases[i][1])));
}

static void test_ten_thousand_zones(void **state)
{
	struct buffer text = { 0 };

	(void)state;
	buffer_printf(&text, "zones:\n");
	for (int i = 0; i < 10000; i++)
		buffer_printf(&text,
			      "  z%d: {hosts: [h%d.test, '*.h%d.test'], origin: 'http://o'}\n", i,
			      i, i);

	const struct config *config = config_from(arena_copy(scratch(), buffer_slice(&text)).data);

	for (size_t i = 0; i < 10000; i++)
		assert_int_equal(
			config_match_host(config, arena_printf(scratch(), "w.h%zu.test", i))->index,
			i);
	buffer_release(&text);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_an_origin_alone_makes_one_zone_for_every_host),
		ZONE_TEST(test_flags_replace_the_file),
		ZONE_TEST(test_bad_flags_are_named),
		ZONE_TEST(test_faults_give_file_line_and_cause),
		ZONE_TEST(test_an_alias_bomb_is_refused),
		ZONE_TEST(test_own_keys_win_over_merged_ones),
		ZONE_TEST(test_files_as_people_save_them),
		ZONE_TEST(test_node_settings),
		ZONE_TEST(test_the_most_exact_host_wins),
		ZONE_TEST(test_ten_thousand_zones),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
