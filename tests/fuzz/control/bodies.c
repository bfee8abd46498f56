/* The bodies that a node looks into: gzip and HLS playlists. */
#include <zlib.h>

#include "cache/inflate.h"
#include "cache/manifest/playlist.h"
#include "cache/rules/media.h"
#include "parts.h"

#define TRAILER_BYTES 8

struct drip {
	struct body body;
	struct slice rest;
	size_t step_bytes;
};

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct drip *drip = CONTAINER_OF(body, struct drip, body);

	*piece =
		(struct body_piece){ .length = MIN(MIN(limit, drip->step_bytes), drip->rest.length),
				     .data = drip->rest.data };
	return piece->length ? BODY_READY : BODY_END;
}

static void consume(struct body *body, size_t count)
{
	struct drip *drip = CONTAINER_OF(body, struct drip, body);

	drip->rest = slice_skip(drip->rest, count);
}

static enum body_status inflate_all(struct slice packed, size_t step_bytes, struct buffer *plain)
{
	struct drip drip = { { peek, consume, NULL }, packed, step_bytes };
	struct inflater *inflater = inflater_create(&drip.body);
	struct body *body = inflater_body(inflater);
	enum body_status status;
	struct task consumer;

	task_init(&consumer, NULL);
	body->consumer = &consumer;
	while ((status = fuzz_read_body(body, plain)) == BODY_WAIT)
		continue;
	task_cancel(&consumer);
	inflater_destroy(inflater);
	return status;
}

static struct slice compress_member(struct slice text, struct arena *arena)
{
	z_stream stream = { .next_in = (Bytef *)text.data, .avail_in = (uInt)text.length };

	assert(deflateInit2(&stream, 1, Z_DEFLATED, 16 + 12, 1, Z_DEFAULT_STRATEGY) == Z_OK);
	stream.avail_out = (uInt)deflateBound(&stream, text.length);
	stream.next_out = arena_allocate(arena, stream.avail_out);
	assert(deflate(&stream, Z_FINISH) == Z_STREAM_END && deflateEnd(&stream) == Z_OK);
	return slice_make(stream.next_out - stream.total_out, stream.total_out);
}

/*
 * Bytes for the size of packets, the KiB of a first member and how much is cut off the end; then
 * the text of a second member. A stream is whole if it ends in a member's trailer, or before the
 * next can be told from padding.
 */
void try_gzip(struct slice input, struct arena *arena)
{
	static const char zeroes[64 * KIB];
	size_t step_bytes = 1 + fuzz_take_byte(&input);
	struct slice filler = slice_make(zeroes, fuzz_take_byte(&input) % 65 * KIB);
	size_t cut_bytes = fuzz_take_byte(&input);
	struct slice first = compress_member(filler, arena), second = compress_member(input, arena);
	struct slice packed = ARENA_JOIN(arena, first, second);
	struct buffer plain = { 0 };

	packed.length -= MIN(cut_bytes, packed.length);

	bool whole = inflate_all(packed, step_bytes, &plain) == BODY_END;
	bool has_both = cut_bytes <= TRAILER_BYTES;
	bool has_first =
		packed.length + TRAILER_BYTES >= first.length && packed.length <= first.length + 1;

	assert(whole == (has_both || has_first || !packed.length));
	assert(slice_starts_with(ARENA_JOIN(arena, filler, input), buffer_slice(&plain)));
	assert(!whole || !packed.length ||
	       buffer_length(&plain) == filler.length + (has_both ? input.length : 0));
	buffer_release(&plain);
	assert(inflate_all(input, step_bytes, &plain) == BODY_FAILED || !input.length ||
	       slice_starts_with(input, SLICE("\x1f\x8b")));
	buffer_release(&plain);
}

/* No line, however malformed, hides the next, and no manifest makes a segment last for long. */
void try_playlist(struct slice input, struct arena *arena)
{
	struct slice rest = ARENA_JOIN(arena, input, SLICE("\nlast.ts")), reference, last = { 0 };
	struct media_progress progress;

	if (media_read_progress(input, SLICE(""), &progress))
		assert(progress.segment_s && progress.segment_s <= 30);
	while (playlist_next(&rest, &reference)) {
		assert(reference.length);
		assert(!fuzz_count(reference, '\n') && !fuzz_count(reference, '\r'));
		last = reference;
	}
	assert(slice_equal(last, SLICE("last.ts")));
}
