#include "cache/manifest/playlist.h"

#include "http/fields.h"

static struct slice skip_byte_order_mark(struct slice text)
{
	return slice_starts_with(text, SLICE("\xef\xbb\xbf")) ? slice_skip(text, 3) : text;
}

bool playlist_is_recognised(struct slice start)
{
	return slice_starts_with(skip_byte_order_mark(start), SLICE("#EXTM3U"));
}

static struct slice find_uri_attribute(struct slice tag)
{
	static const struct slice tags[] = {
		SLICE_INIT("#EXT-X-MEDIA"),
		SLICE_INIT("#EXT-X-I-FRAME-STREAM-INF"),
		SLICE_INIT("#EXT-X-MAP"),
	};
	struct slice name = slice_cut(&tag, ':'), attribute;

	for (size_t i = 0; i < ARRAY_LENGTH(tags); i++) {
		while (slice_equal(name, tags[i]) && http_list_next(&tag, &attribute)) {
			if (slice_equal(slice_cut(&attribute, '"'), SLICE("URI=")))
				return slice_cut(&attribute, '"');
		}
	}
	return SLICE("");
}

enum playlist_item playlist_next(struct slice *rest, struct slice *reference)
{
	*rest = skip_byte_order_mark(*rest);
	while (rest->length) {
		struct slice line = slice_cut(rest, '\n');

		line = slice_trim(slice_cut(&line, '\r'));

		bool is_tag = slice_starts_with(line, SLICE("#"));

		*reference = is_tag ? find_uri_attribute(line) : line;
		if (reference->length)
			return is_tag ? PLAYLIST_ATTRIBUTE : PLAYLIST_LINE;
	}
	return PLAYLIST_END;
}
