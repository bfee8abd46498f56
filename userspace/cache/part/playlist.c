#include "cache/part/playlist.h"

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

bool playlist_next(struct slice *rest, struct slice *reference)
{
	*rest = skip_byte_order_mark(*rest);
	while (rest->length) {
		struct slice line = slice_cut(rest, '\n');

		line = slice_trim(slice_cut(&line, '\r'));
		*reference = slice_starts_with(line, SLICE("#")) ? find_uri_attribute(line) : line;
		if (reference->length)
			return true;
	}
	return false;
}
