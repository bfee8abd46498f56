#include "cache/manifest/manifest.h"

#include "cache/manifest/dash.h"
#include "cache/manifest/mpd.h"
#include "cache/manifest/playlist.h"
#include "http/message.h"

/* No prologue of a real presentation is longer. */
#define MAX_UNDECIDED_BYTES (16 * KIB)

enum manifest_format manifest_recognise(struct slice start)
{
	if (playlist_is_recognised(start))
		return MANIFEST_HLS;
	if (start.length < PLAYLIST_SIGNATURE_BYTES)
		return MANIFEST_UNDECIDED;

	struct slice root;

	if (mpd_find_root(slice_make(start.data, MIN(start.length, MAX_UNDECIDED_BYTES)), &root))
		return slice_equal(root, SLICE("MPD")) ? MANIFEST_DASH : MANIFEST_NONE;
	return start.length < MAX_UNDECIDED_BYTES ? MANIFEST_UNDECIDED : MANIFEST_NONE;
}

bool manifest_spend(struct manifest_reader *reader, size_t bytes)
{
	reader->url_bytes += bytes;
	return reader->url_bytes <= MANIFEST_MAX_URL_BYTES ||
	       error_set(reader->error, "the playlist has over %d MiB of URLs",
			 (int)(MANIFEST_MAX_URL_BYTES / MIB));
}

bool manifest_give(struct manifest_reader *reader, const struct http_url *base,
		   struct manifest_reference reference)
{
	size_t written_bytes = reference.url.length;
	struct http_url url;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	if (written_bytes <= HTTP_MAX_TARGET_BYTES &&
	    http_url_resolve(&url, base, reference.url, &arena))
		reference.url =
			ARENA_JOIN(&arena, url.secure ? SLICE("https://") : SLICE("http://"),
				   url.authority, url.target);

	bool goes_on = (!arena.overflowed || error_set(reader->error, "out of memory")) &&
		       manifest_spend(reader, MAX(written_bytes, reference.url.length)) &&
		       reader->visit(reader, &reference);

	arena_release(&arena);
	return goes_on;
}

static bool has_tag(struct slice text, struct slice tag)
{
	return memmem(text.data, text.length, tag.data, tag.length);
}

static bool read_playlist(struct manifest_reader *reader, struct slice text)
{
	bool is_master = has_tag(text, SLICE("#EXT-X-STREAM-INF:"));
	struct manifest_reference reference = { 0 };
	struct slice previous = { 0 };
	enum playlist_item item;

	reader->is_live = !is_master && !has_tag(text, SLICE("#EXT-X-ENDLIST"));
	for (; (item = playlist_next(&text, &reference.url)); previous = reference.url) {
		reference.is_segment = item == PLAYLIST_LINE && !is_master;
		/* Byte ranges of one file repeat its name. */
		if (!slice_equal(reference.url, previous) &&
		    !manifest_give(reader, &reader->url, reference))
			return false;
	}
	return true;
}

bool manifest_read(struct manifest_reader *reader, struct slice text)
{
	if (text.length > MANIFEST_MAX_BYTES)
		return error_set(reader->error, "the playlist is over %d MiB",
				 (int)(MANIFEST_MAX_BYTES / MIB));
	switch (manifest_recognise(text)) {
	case MANIFEST_HLS:
		return read_playlist(reader, text);
	case MANIFEST_DASH:
		return dash_read(reader, text);
	default:
		return error_set(reader->error, "it is neither HLS nor DASH");
	}
}
