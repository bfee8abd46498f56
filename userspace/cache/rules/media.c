#include "cache/rules/media.h"

#include <xxhash.h>

/* Players start three segments before the end (RFC 8216, section 6.3.3). */
#define SEGMENTS_AT_THE_EDGE 3
#define USUAL_SEGMENT_S 10
#define MAX_SEGMENT_S 30

#define PURPOSE_FIELD SLICE("Sec-Purpose")

static bool contains(struct slice text, struct slice part)
{
	return text.length && memmem(text.data, text.length, part.data, part.length);
}

/* `words` are separated by spaces. */
static bool is_among(struct slice word, struct slice words)
{
	while (words.length)
		if (slice_equal_nocase(word, slice_cut(&words, ' ')))
			return true;
	return false;
}

enum media_kind media_classify(struct slice target, const struct http_fields *response)
{
	struct slice path = slice_cut(&target, '?'),
		     value = http_fields_get(response, HTTP_CONTENT_TYPE);
	struct slice type = slice_trim(slice_cut(&value, ';')), extension = SLICE("");
	const char *dot = path.length ? memrchr(path.data, '.', path.length) : NULL;

	if (dot)
		extension = slice_skip(path, (size_t)(dot + 1 - path.data));
	if (is_among(extension, SLICE("m3u8 m3u mpd")) ||
	    is_among(type, SLICE("application/vnd.apple.mpegurl application/x-mpegurl "
				 "application/mpegurl audio/mpegurl audio/x-mpegurl "
				 "application/dash+xml video/vnd.mpeg.dash.mpd")))
		return MEDIA_MANIFEST;
	if (http_has_prefix(type, SLICE("video/")) || http_has_prefix(type, SLICE("audio/")))
		return MEDIA_SEGMENT;
	/* TypeScript has the same extension as a transport stream. */
	if (!contains(type, SLICE("script")) &&
	    is_among(extension, SLICE("ts m4s mp4 m4v m4a m4f fmp4 cmfv cmfa cmft webm aac ac3 ec3 "
				      "mp3 vtt webvtt")))
		return MEDIA_SEGMENT;
	return MEDIA_NONE;
}

bool media_is_prefetch(const struct http_fields *request)
{
	return slice_starts_with(http_fields_get_named(request, PURPOSE_FIELD), SLICE("prefetch"));
}

void media_mark_prefetch(struct http_fields *request)
{
	http_fields_remove_named(request, PURPOSE_FIELD);
	http_fields_add_named(request, PURPOSE_FIELD, SLICE("prefetch"));
}

/* What lies between `start` and the next of `stops`; empty without `start`. */
static struct slice find_value(struct slice text, struct slice start, const char *stops)
{
	const char *found = memmem(text.data, text.length, start.data, start.length);
	struct slice value = SLICE("");

	if (!found)
		return value;
	text = slice_skip(text, (size_t)(found - text.data) + start.length);
	value.data = text.data;
	while (value.length < text.length && !strchr(stops, text.data[value.length]))
		value.length++;
	return slice_trim(value);
}

static void read_playlist(struct slice text, struct media_progress *progress)
{
	uint64_t target_s = 0;

	if (!slice_to_u64(find_value(text, SLICE("#EXT-X-MEDIA-SEQUENCE:"), "\r\n"),
			  &progress->position))
		progress->position = 0;
	if (slice_to_u64(find_value(text, SLICE("#EXT-X-TARGETDURATION:"), ".\r\n"), &target_s))
		progress->segment_s =
			(uint32_t)MIN(MAX(target_s, 1), MAX_SEGMENT_S / SEGMENTS_AT_THE_EDGE) *
			SEGMENTS_AT_THE_EDGE;
	progress->ended = contains(text, SLICE("#EXT-X-ENDLIST"));
	progress->changes_in_place = contains(text, SLICE("#EXT-X-PART:"));
	while (text.length)
		progress->position += slice_starts_with(slice_cut(&text, '\n'), SLICE("#EXTINF:"));
}

/* Segment numbers count from availabilityStartTime. Without one, any change may be a new run. */
static void read_presentation(struct slice text, struct media_progress *progress)
{
	struct slice start = find_value(text, SLICE("availabilityStartTime="), " \t\r\n>");

	progress->epoch = XXH3_64bits(start.data, start.length);
	progress->ended =
		!contains(text, SLICE("\"dynamic\"")) && !contains(text, SLICE("'dynamic'"));
	progress->changes_in_place = start.length;
}

bool media_read_progress(struct slice manifest, struct slice last_modified,
			 struct media_progress *progress)
{
	*progress = (struct media_progress){ .segment_s = USUAL_SEGMENT_S };
	if (!manifest.length || contains(manifest, SLICE("#EXT-X-STREAM-INF:")) ||
	    contains(manifest, SLICE("#EXT-X-SKIP:")))
		return false;
	if (contains(manifest, SLICE("<MPD")) || contains(manifest, SLICE(":MPD")))
		read_presentation(manifest, progress);
	else if (contains(manifest, SLICE("#EXT")))
		read_playlist(manifest, progress);
	else
		return false;

	/* The text of a finished stream may differ for each viewer, by the tokens in it. */
	progress->version =
		XXH3_64bits_withSeed(last_modified.data, last_modified.length, progress->position);
	if (!progress->ended)
		progress->version =
			XXH3_64bits_withSeed(manifest.data, manifest.length, progress->version);
	return true;
}

bool media_continues(const struct media_progress *earlier, const struct media_progress *later)
{
	if (earlier->ended || earlier->epoch != later->epoch || later->position < earlier->position)
		return false;
	return later->position > earlier->position || later->ended || later->changes_in_place;
}
