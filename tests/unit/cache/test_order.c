/* Which URLs are played in a row. */
#include <setjmp.h>
#include <stdarg.h>

#include "cache/viewing/order.h"

#include <cmocka.h>

static struct store_order order_of(const char *url)
{
	return order_of_url(slice_from_string(url));
}

static void names_that_differ_in_their_counter_are_in_a_row(void **state)
{
	static const char *const pairs[][2] = {
		{ "a/v/segment-9.m4s", "a/v/segment-10.m4s" },
		{ "a/v/seg9.ts?v=3", "a/v/seg10.ts?v=3" },
		{ "a/v/00009", "a/v/00010" },
		{ "a/v/movie.9", "a/v/movie.10" },
		{ "a/title7_720p_9.ts", "a/title7_720p_10.ts" },
		{ "a/v/seg-9-v1-a1.ts", "a/v/seg-10-v1-a1.ts" },
		{ "a/v/s9.mp4", "a/v/s10.mp4" },
		{ "a/v/9-3fa8c21b7e.ts", "a/v/10-c09d1e44ab.ts" },
		{ "a/play?title=x&segment=9", "a/play?title=x&segment=10" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(pairs); i++) {
		struct store_order first = order_of(pairs[i][0]), second = order_of(pairs[i][1]);

		if (first.series != second.series || first.number != 9 || second.number != 10)
			fail_msg("%s", pairs[i][0]);
	}
}

static void other_titles_and_renditions_are_not(void **state)
{
	static const char *const pairs[][2] = {
		{ "a/v/1.ts", "a/w/2.ts" },
		{ "a/v/1.ts", "b/v/2.ts" },
		{ "a/title7_1.ts", "a/title8_2.ts" },
		{ "a/v/720p_1.ts", "a/v/1080p_2.ts" },
		{ "a/v/seg-1-v1.ts", "a/v/seg-2-a1.ts" },
		{ "a/v/1.m4a", "a/v/2.m4v" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(pairs); i++)
		if (order_of(pairs[i][0]).series == order_of(pairs[i][1]).series)
			fail_msg("%s", pairs[i][0]);
}

static void names_without_a_counter_keep_the_order_of_their_folder(void **state)
{
	static const char *const urls[] = { "a/v/3fa8c21b7e.ts", "a/v/c09d1e44ab.ts", "a/v/",
					    "a/v/.", "a/v/\xff?" };

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(urls); i++) {
		assert_int_equal(order_of(urls[i]).series, order_of(urls[0]).series);
		assert_int_equal(order_of(urls[i]).number, 0);
	}
}

static void each_film_is_a_series_whose_parts_name_the_next(void **state)
{
	struct object_content film = { .kind = OBJECT_RESPONSE,
				       .url = SLICE("a/films/1.mp4"),
				       .length = 48 * MIB + 5,
				       .chunk_bytes = MIB,
				       .body = { { 1 } } };
	struct store_order head = order_of_head(&film), chunk = order_of_chunk(&film, 47);
	struct store_key key;

	(void)state;
	key_for_chunk(&key, &film.body, 0);
	assert_true(key_equal(&head.next, &key));
	key_for_chunk(&key, &film.body, 48);
	assert_true(key_equal(&chunk.next, &key));
	assert_int_equal(chunk.rest_bytes, 5);
	assert_int_equal(order_of_chunk(&film, 48).rest_bytes, 0);
	assert_int_equal(chunk.series, head.series);
	film.body.bytes[0]++;
	assert_int_not_equal(order_of_head(&film).series, head.series);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(names_that_differ_in_their_counter_are_in_a_row),
		cmocka_unit_test(other_titles_and_renditions_are_not),
		cmocka_unit_test(names_without_a_counter_keep_the_order_of_their_folder),
		cmocka_unit_test(each_film_is_a_series_whose_parts_name_the_next),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
