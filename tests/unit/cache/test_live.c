#include <stdio.h>
#include <stdlib.h>

#include "cache/live.h"
#include "support/table.h"

#define NOW_MS INT64_C(1767225600000)
#define ZONE SLICE("site")

#define SEGMENT "#EXTINF:2.0,\na.ts\n"
#define HLS(sequence) \
	"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:" #sequence "\r\n" SEGMENT
#define END "#EXT-X-ENDLIST\n"
#define PART "#EXT-X-PART:DURATION=0.2\n"
#define UNREADABLE "\x1f"
#define MASTER "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n"
#define DASH(start, rest) "<MPD type=\"dynamic\" availabilityStartTime=\"" start "\">" rest

static void observe(struct live_streams *streams, const char *url, const char *text, int64_t now_ms)
{
	struct object_content content = {
		.status = 200,
		.zone = ZONE,
		.url = slice_from_string(url),
		.fields = *table_fields(*text == UNREADABLE[0] ? "Content-Encoding: br" : "")
	};

	live_observe(streams, &content, slice_from_string(text), now_ms);
}

static bool is_outdated(struct live_streams *streams, const char *url, const char *fields,
			int64_t born_ms)
{
	struct object object = { .content = { .zone = ZONE,
					      .url = slice_from_string(url),
					      .fields = *table_fields(fields),
					      .freshness.born_ms = born_ms } };

	return live_is_outdated(streams, &object, born_ms);
}

static int set_up(void **state)
{
	struct live_streams *streams = *state = calloc(1, sizeof(*streams));

	return pthread_mutex_init(&streams->lock, NULL);
}

static int tear_down(void **state)
{
	free(*state);
	return 0;
}

static void test_what_counts_as_a_restart(void **state)
{
	static const struct {
		const char *before, *after;
		int64_t pause_ms;
		bool restarted;
	} rows[] = {
		{ HLS(5), HLS(5), 2000, false },
		{ HLS(5), HLS(6), 2000, false },
		{ HLS(0), HLS(0) SEGMENT, 2000, false },
		{ HLS(5), HLS(5) END, 2000, false },
		{ HLS(5) PART, HLS(5) PART PART, 200, false },
		{ HLS(0) END, HLS(0) "#token\n" END, 90000, false },
		{ MASTER "a", MASTER "b", 2000, false },
		{ DASH("a", ""), DASH("a", "<S/>"), 2000, false },
		{ HLS(5), HLS(0), 2000, true },
		{ HLS(0) SEGMENT, HLS(0), 2000, true },
		{ HLS(0), HLS(0) "#another\n", 2000, true },
		{ HLS(0) END, HLS(0) SEGMENT, 2000, true },
		{ HLS(5), HLS(6), 90000, true },
		{ MASTER, HLS(0), 2000, true },
		{ DASH("a", ""), DASH("b", ""), 2000, true },
		{ "<MPD type=\"static\">", DASH("a", ""), 2000, true },
		{ UNREADABLE "one", UNREADABLE "two", 2000, true },
	};

	for_each_row(row, rows) {
		struct slice folder = arena_printf(table_arena(), "a.test/%td/", row - rows);
		const char *manifest = ARENA_JOIN(table_arena(), folder, SLICE("a.m3u8")).data;
		const char *segment = ARENA_JOIN(table_arena(), folder, SLICE("a.ts")).data;

		observe(*state, manifest, row->before, NOW_MS);
		observe(*state, manifest, row->after, NOW_MS + row->pause_ms);
		expect_number(manifest, is_outdated(*state, segment, "", NOW_MS + 1),
			      row->restarted);
	}
}

static void test_a_manifest_speaks_for_the_guessed_segments_below_it(void **state)
{
	observe(*state, "a.test/live/a.m3u8?token=a/b", HLS(0), NOW_MS);
	assert_true(is_outdated(*state, "a.test/live/720/v/1.ts?a/b/c", "", NOW_MS - 1));
	assert_false(is_outdated(*state, "a.test/live/1.ts", "", NOW_MS));
	assert_false(
		is_outdated(*state, "a.test/live/1.ts", "Cache-Control: max-age=9", NOW_MS - 1));
	assert_false(is_outdated(*state, "a.test/live/poster.jpg", "", NOW_MS - 1));
	assert_false(is_outdated(*state, "a.test/film/1.ts", "", NOW_MS - 1));
	assert_int_equal(live_segment_s(*state, ZONE, SLICE("a.test/live/1.ts"), NOW_MS + 1), 6);
	assert_int_equal(live_segment_s(*state, ZONE, SLICE("a.test/live/1.ts"), NOW_MS + 30001),
			 0);
	assert_int_equal(live_segment_s(*state, SLICE("other"), SLICE("a.test/live/1.ts"), NOW_MS),
			 0);
}

static void test_recordings_do_not_push_out_a_running_stream(void **state)
{
	observe(*state, "a.test/live/a.m3u8", HLS(0), NOW_MS);
	for (int i = 0; i < 8 * LIVE_SETS * LIVE_WAYS; i++) {
		char url[64];

		snprintf(url, sizeof(url), "a.test/%d/a.m3u8", i);
		observe(*state, url, HLS(0) END, NOW_MS + 1000);
	}
	observe(*state, "a.test/live/a.m3u8", HLS(1), NOW_MS + 2000);
	assert_false(is_outdated(*state, "a.test/live/1.ts", "", NOW_MS + 1));
	assert_true(is_outdated(*state, "a.test/live/1.ts", "", NOW_MS - 1));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(test_what_counts_as_a_restart, set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			test_a_manifest_speaks_for_the_guessed_segments_below_it, set_up,
			tear_down),
		cmocka_unit_test_setup_teardown(test_recordings_do_not_push_out_a_running_stream,
						set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
