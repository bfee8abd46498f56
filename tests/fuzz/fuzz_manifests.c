/* HLS playlists and DASH presentations, and what prefetching makes of them. */
#include "cache/manifest/manifest.h"
#include "edge/prefetch/tracks.h"
#include "fuzz.h"

#define NOW_MS 1000000000000
#define AHEAD_MS 10000
#define ENOUGH_REFERENCES 2000

static size_t reference_count;
static unsigned last_track;
static struct slice first_segment;
static struct arena *input_arena;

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
	if (reference->is_segment && !first_segment.length)
		first_segment = arena_copy(input_arena, reference->url);
	return ++reference_count < ENOUGH_REFERENCES || error_set(reader->error, "enough");
}

static void try_tracks(struct slice input, const struct http_url *manifest, struct arena *arena)
{
	struct window_budget budget = { 0 };
	struct tracks *tracks = tracks_create(&budget, 16 * KIB);
	struct tracks_query query = {
		.zone = SLICE("z"), .wanted = 3, .wall_ms = NOW_MS, .arena = arena
	};
	struct http_url url;

	tracks_begin_reading(tracks, 1, true, 0);
	tracks_end_reading(tracks, 1, listing_create(1, query.zone, manifest, input, NOW_MS), 0);
	assert(budget.used_bytes <= 16 * KIB);
	if (http_url_parse(&url, first_segment, arena)) {
		query.host = url.authority;
		query.target = url.target;
		tracks_find_next(tracks, &query);
	}
	for (size_t i = 0; i < query.count && !arena->overflowed; i++)
		assert(slice_starts_with(query.next[i], SLICE("/")) &&
		       !fuzz_count(query.next[i], '\n'));
	tracks_destroy(tracks);
	assert(!budget.used_bytes);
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
	first_segment = SLICE("");
	input_arena = arena;

	bool is_sound = manifest_read(&reader, input);

	assert(is_sound == !error.text[0]);
	if (is_sound && !reader.is_live)
		try_tracks(input, &reader.url, arena);
}
