#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/buffer.h"
#include "cache/manifest/playlist.h"

static void only_the_signature_makes_a_playlist(void **state)
{
	(void)state;
	assert_true(playlist_is_recognised(SLICE("#EXTM3U")));
	assert_true(playlist_is_recognised(
		slice_make("\xef\xbb\xbf#EXTM3U\n", PLAYLIST_SIGNATURE_BYTES)));
	assert_false(playlist_is_recognised(SLICE("#EXTM3")));
	assert_false(playlist_is_recognised(SLICE("<p>#EXTM3U")));
	assert_false(playlist_is_recognised(slice_make(NULL, 0)));
}

static void references_come_in_order(void **state)
{
	static const struct {
		const char *text, *references;
	} cases[] = {
		{ "\xef\xbb\xbf#EXTM3U\r\n\r\n a.ts \r\n# b.ts\r\nc.ts", "a.ts|c.ts|" },
		{ "#EXT-X-MAP:URI=\"a,b.mp4\",BYTERANGE=\"1@0\"\n", "a,b.mp4|" },
		{ "#EXT-X-I-FRAME-STREAM-INF:CODECS=\"a,b\",URI=\"i.m3u8\"\n", "i.m3u8|" },
		{ "#EXT-X-MEDIA:NAME=\"x,URI=\",X-URI=\"no\",URI=\"yes\"\n", "yes|" },
		{ "#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS\n#EXT-X-MAP:URI=\"\"\n#EXT-X-MAP\n", "" },
		{ "#EXT-X-KEY:URI=\"key\"\n#EXTINF:2,URI=\"title\"\n#EXT-X-MEDIA-SEQUENCE:1\n",
		  "" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		struct slice rest = slice_from_string(cases[i].text), reference;
		struct buffer found = { 0 };

		while (playlist_next(&rest, &reference))
			buffer_printf(&found, "%.*s|", SLICE_PRINT(reference));
		buffer_append(&found, slice_make("", 1));
		assert_string_equal(found.data, cases[i].references);
		buffer_release(&found);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_the_signature_makes_a_playlist),
		cmocka_unit_test(references_come_in_order),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
