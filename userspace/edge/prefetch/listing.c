#include "edge/prefetch/listing.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/buffer.h"
#include "cache/manifest/manifest.h"
#include "http/message.h"
#include "zone/access/tokens.h"
#include "zone/path.h"

/* A stream that goes by the clock may never send its manifest again. */
#define AHEAD_MS (3600 * 1000)

struct builder {
	struct manifest_reader reader;
	struct listing *listing;
	struct slice zone;

	/* The track in the making, whose text still has the stems. */
	unsigned track;
	uint64_t key;
	struct buffer segments, text;
	size_t stem_bytes;
};

uint64_t tracks_hash_host(struct slice zone, struct slice host)
{
	return XXH3_64bits_withSeed(host.data, host.length, XXH3_64bits(zone.data, zone.length));
}

static struct slice path_of(struct slice target)
{
	return slice_cut(&target, '?');
}

/* With its question mark. */
static struct slice query_part(struct slice target)
{
	return slice_skip(target, path_of(target).length);
}

static uint32_t hash_path(struct slice target)
{
	return (uint32_t)XXH3_64bits(target.data, path_of(target).length);
}

static const char *stem_of(const struct track *track)
{
	return (const char *)&track->segments[track->count];
}

/* A target without the stem. */
static struct slice rest_of(const struct track *track, size_t index)
{
	size_t start = index ? track->segments[index - 1].end : 0;

	return slice_make(stem_of(track) + track->stem_bytes + start,
			  track->segments[index].end - start);
}

static bool add_track(struct builder *builder, size_t count)
{
	struct slice text = buffer_slice(&builder->text);
	size_t stem_bytes = builder->stem_bytes;
	size_t size = sizeof(struct track) + count * sizeof(struct segment) + text.length -
		      (count - 1) * stem_bytes;
	struct track *track = malloc(size);

	if (!track)
		return false;
	*track = (struct track){ .next = builder->listing->tracks,
				 .listing = builder->listing,
				 .key = builder->key,
				 .count = (uint32_t)count,
				 .stem_bytes = (uint32_t)stem_bytes };
	list_init(&track->link);
	memcpy(track->segments, buffer_slice(&builder->segments).data,
	       count * sizeof(struct segment));
	for (size_t i = 0; i < stem_bytes; i++)
		track->key = track_key_extend(track->key, text.data[i]);

	char *rests = mempcpy(&track->segments[count], text.data, stem_bytes), *out = rests;

	for (size_t i = 0, start = 0; i < count; i++) {
		size_t end = track->segments[i].end;

		out = mempcpy(out, text.data + start + stem_bytes, end - start - stem_bytes);
		track->segments[i].end = (uint32_t)(out - rests);
		start = end;
	}
	builder->listing->tracks = track;
	builder->listing->memory_bytes += size;
	return true;
}

/* Nothing follows a segment that is alone. */
static bool end_track(struct builder *builder)
{
	size_t count = buffer_length(&builder->segments) / sizeof(struct segment);
	bool is_done = !builder->segments.failed && !builder->text.failed &&
		       (count < 2 || add_track(builder, count));

	buffer_release(&builder->segments);
	buffer_release(&builder->text);
	return is_done;
}

/* The target starts with a slash, so the text is empty only before the first. */
static void add_segment(struct builder *builder, struct slice target, int64_t available_ms)
{
	struct slice path = path_of(target), text = buffer_slice(&builder->text);
	size_t same = text.length ? 0 : path.length;

	while (text.length && same < MIN(builder->stem_bytes, path.length) &&
	       path.data[same] == text.data[same])
		same++;
	builder->stem_bytes = same;

	struct segment segment = { hash_path(target), (uint32_t)(text.length + target.length),
				   (uint32_t)MIN((available_ms + 999) / 1000, UINT32_MAX) };

	buffer_append(&builder->text, target);
	buffer_append(&builder->segments, slice_make(&segment, sizeof(segment)));
}

static bool visit(struct manifest_reader *reader, const struct manifest_reference *reference)
{
	struct builder *builder = CONTAINER_OF(reader, struct builder, reader);
	bool goes_on = true;
	struct http_url url;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	if (reference->is_segment && http_url_parse(&url, reference->url, &arena)) {
		uint64_t key = tracks_hash_host(builder->zone, url.authority);
		struct slice target = path_escape_non_ascii(url.target, &arena);

		if (reference->track != builder->track || key != builder->key)
			goes_on = end_track(builder);
		builder->track = reference->track;
		builder->key = key;
		target = slice_skip(target, tokens_path_prefix(target).length);
		if (slice_starts_with(target, SLICE("/")))
			add_segment(builder, target, reference->available_ms);
	}
	goes_on &= !arena.overflowed;
	arena_release(&arena);
	return goes_on || error_set(reader->error, "out of memory");
}

void listing_clear(struct listing *listing)
{
	for (struct track *track; (track = listing->tracks);) {
		listing->tracks = track->next;
		list_remove(&track->link);
		free(track);
	}
	listing->memory_bytes = sizeof(*listing);
}

struct listing *listing_create(uint64_t name, struct slice zone, const struct http_url *url,
			       struct slice text, int64_t wall_ms)
{
	struct listing *listing = malloc(sizeof(*listing));
	struct error error;
	struct builder builder = {
		.reader = { .url = *url,
			    .now_ms = wall_ms,
			    .ahead_ms = AHEAD_MS,
			    .error = &error,
			    .visit = visit },
		.listing = listing,
		.zone = zone,
	};

	if (!listing)
		return NULL;
	*listing = (struct listing){ .name = name, .memory_bytes = sizeof(*listing) };
	list_init(&listing->by_name);
	list_init(&listing->by_use);

	bool is_sound = manifest_read(&builder.reader, text);

	if (!end_track(&builder) || !is_sound)
		listing_clear(listing);
	listing->is_live = builder.reader.is_live;
	return listing;
}

void listing_destroy(struct listing *listing)
{
	if (!listing)
		return;
	listing_clear(listing);
	list_remove(&listing->by_name);
	list_remove(&listing->by_use);
	free(listing);
}

/* The one with this query, or else the only one with this path; `count` for none. */
static size_t locate(const struct track *track, struct slice target)
{
	struct slice rest = slice_skip(target, track->stem_bytes);
	uint32_t hash = hash_path(target);
	size_t found = 0, matches = 0;

	for (size_t i = 0; i < track->count; i++) {
		if (track->segments[i].path_hash != hash ||
		    !slice_equal(path_of(rest_of(track, i)), path_of(rest)))
			continue;
		if (slice_equal(rest_of(track, i), rest))
			return i;
		found = i;
		matches++;
	}
	return matches == 1 ? found : track->count;
}

bool track_find_next(const struct track *track, struct tracks_query *query)
{
	struct slice stem = slice_make(stem_of(track), track->stem_bytes);
	size_t at = slice_starts_with(query->target, stem) ? locate(track, query->target)
							   : track->count;

	if (at == track->count)
		return false;

	struct slice listed = query_part(rest_of(track, at)), own = query_part(query->target);

	while (++at < track->count && query->count < query->wanted &&
	       track->segments[at].available_s <= query->wall_ms / 1000) {
		struct slice rest = rest_of(track, at);

		/* Where each has a query of its own, those of another viewer are of no use. */
		if (slice_equal(query_part(rest), listed))
			query->next[query->count++] =
				ARENA_JOIN(query->arena, stem, path_of(rest), own);
		else if (slice_equal(own, listed))
			query->next[query->count++] = ARENA_JOIN(query->arena, stem, rest);
		else
			return query->count;
	}
	return true;
}
