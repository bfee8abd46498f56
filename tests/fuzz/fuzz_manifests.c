/* HLS playlists and DASH presentations. */
#include "cache/manifest/manifest.h"
#include "fuzz.h"

#define NOW_MS 1000000000000
#define AHEAD_MS 10000
#define ENOUGH_REFERENCES 2000

static size_t reference_count;
static unsigned last_track;

void fuzz_start(void)
{
}

static bool visit(struct manifest_reader *reader, const struct manifest_reference *reference)
{
	assert(reference->url.length && reader->url_bytes <= MANIFEST_MAX_URL_BYTES);
	assert(reference->track >= last_track);
	assert(!reference->available_ms || reader->is_live);
	assert(reference->available_ms >= 0 && reference->available_ms <= NOW_MS + AHEAD_MS);
	last_track = reference->track;
	return ++reference_count < ENOUGH_REFERENCES || error_set(reader->error, "enough");
}

void fuzz_one(struct slice input, struct arena *arena)
{
	struct error error = { "" };
	struct manifest_reader reader = {
		.now_ms = NOW_MS, .ahead_ms = AHEAD_MS, .error = &error, .visit = visit
	};
	enum manifest_format early = manifest_recognise(slice_make(input.data, input.length / 2));

	assert(early < MANIFEST_HLS || early == manifest_recognise(input));
	fuzz_require(http_url_parse(&reader.url, SLICE("https://cdn.test/film/a?k=1"), arena),
		     &error);
	reference_count = last_track = 0;

	bool is_sound = manifest_read(&reader, input);

	assert(is_sound == !error.text[0]);
}
