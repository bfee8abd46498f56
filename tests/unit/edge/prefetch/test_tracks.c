#include "edge/prefetch/tracks.h"
#include "support/table.h"

#define ZONE SLICE("films")
#define END "\n#EXT-X-ENDLIST"

static struct window_budget budget = { .limit_bytes = GIB };

static void learn(struct tracks *tracks, uint64_t name, const char *lines)
{
	struct slice text = arena_printf(table_arena(), "#EXTM3U\n%s", lines);
	struct http_url url;

	assert_true(
		http_url_parse(&url, SLICE("http://a.test/_token/1.x/f/i.m3u8"), table_arena()));
	assert_true(tracks_begin_reading(tracks, name, true, 0));
	tracks_end_reading(tracks, name, listing_create(name, ZONE, &url, text, 0), 0);
}

static struct slice next_in(struct tracks *tracks, struct slice zone, const char *target)
{
	struct tracks_query query = { .zone = zone,
				      .host = SLICE("a.test"),
				      .target = slice_from_string(target),
				      .wanted = 2,
				      .arena = table_arena() };

	tracks_find_next(tracks, &query);
	return slice_trim(ARENA_JOIN(table_arena(), query.next[0], SLICE(" "), query.next[1]));
}

static void test_what_follows(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines, *target, *next;
	} rows[] = {
		{ "s1\ns10\ns2\ns3", "/f/s1", "/f/s10 /f/s2" },
		{ "s1\ns10\ns2\ns3", "/f/s2", "/f/s3" },
		{ "s1\ns10\ns2\ns3", "/f/s", "" },
		{ "1/s\n2/s\n/g/\xc3\xa9", "/f/1/s", "/f/2/s /g/%C3%A9" },
		{ "s1\n#EXT-X-MAP:URI=\"i\"\ns2\ns2\ns3", "/f/s1", "/f/s2 /f/s3" },
		{ "s1\ns2\nhttp://b.test/f/s3\ns4", "/f/s1", "/f/s2" },
		{ "#EXT-X-STREAM-INF:BANDWIDTH=1\nlow\nhigh", "/f/low", "" },
		{ "/_token/1.x\ns1\n/_token/1.x?a\ns2", "/f/s1", "/f/s2" },
		{ "s1\ns2", "/f/s1?me", "/f/s2?me" },
		{ "s1?you\ns2?you", "/f/s1?me", "/f/s2?me" },
		{ "s1?t=1\ns2?t=2", "/f/s1?t=1", "/f/s2?t=2" },
		{ "s1?t=1\ns2?t=2", "/f/s1?t=9", "" },
		{ "s?n=1\ns?n=2\ns?n=3", "/f/s?n=2", "/f/s?n=3" },
		{ "s?n=1\ns?n=2\ns?n=3", "/f/s?n=9", "" },
	};
	struct tracks *tracks = tracks_create(&budget, MIB);

	for_each_row(row, rows) {
		learn(tracks, 1, row->lines);
		expect_text(row->lines, next_in(tracks, ZONE, row->target), row->next);
		expect_text(row->lines, next_in(tracks, SLICE("other"), row->target), "");
	}
	tracks_destroy(tracks);
}

static void test_what_is_not_used_is_forgotten(void **state __attribute__((unused)))
{
	struct tracks *tracks = tracks_create(&budget, 2 * KIB);

	learn(tracks, 1, "used1\nused2");
	learn(tracks, 2, "idle1\nidle2");
	for (unsigned i = 3; i < 50; i++) {
		learn(tracks, i, arena_printf(table_arena(), "%u/1\n%u/2", i, i).data);
		expect_text("used", next_in(tracks, ZONE, "/f/used1"), "/f/used2");
		assert_in_range(budget.used_bytes, 1, 2 * KIB);
	}
	expect_text("idle", next_in(tracks, ZONE, "/f/idle1"), "");
	learn(tracks, 50, arena_printf(table_arena(), "huge\n%04000d", 0).data);
	expect_text("huge", next_in(tracks, ZONE, "/f/huge"), "");
	tracks_destroy(tracks);
	assert_int_equal(budget.used_bytes, 0);
}

static void test_readings_are_few(void **state __attribute__((unused)))
{
	struct tracks *tracks = tracks_create(&budget, MIB);
	uint64_t name = 3;

	learn(tracks, 1, "live");
	learn(tracks, 2, "film" END);
	assert_false(tracks_are_changing(tracks));
	assert_false(tracks_begin_reading(tracks, 1, false, 999));
	assert_false(tracks_begin_reading(tracks, 2, false, 60000));
	assert_true(tracks_begin_reading(tracks, 1, false, 1000));
	assert_false(tracks_begin_reading(tracks, 1, true, 5000));
	assert_true(tracks_are_changing(tracks));
	while (name < 100 && tracks_begin_reading(tracks, name, true, 0))
		name++;
	assert_int_equal(name, 10);
	tracks_destroy(tracks);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_what_follows),
		cmocka_unit_test(test_what_is_not_used_is_forgotten),
		cmocka_unit_test(test_readings_are_few),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
