#include "cache/chunks.h"

#include "cache/state.h"

/* Bounds the index lookups for one fetch; a longer gap takes several. */
#define MAX_CHUNKS_PER_FETCH 256

/* For one position, so that an origin which never delivers it cannot hold a request for ever. */
#define MAX_FETCHES 3

/* After this many, the page cache is not keeping what was read, and the bytes are kept instead. */
#define MAX_EVICTIONS 2

/* A reader's share of a chunk grows as the others move on. */
#define WEIGH_EVERY_MS 500

static uint64_t chunk_index(const struct chunk_reader *reader)
{
	return reader->position / reader->object->content.chunk_bytes;
}

static void charge(struct chunk_reader *reader, size_t bytes)
{
	arena_charge(reader->request->arena, reader->charged_bytes, bytes);
	reader->charged_bytes = bytes;
}

static void weigh(struct task *task)
{
	struct chunk_reader *reader = CONTAINER_OF(task, struct chunk_reader, weigh);

	/* The store's read has a reference of its own. */
	charge(reader, MIN(blob_share(reader->blob) << reader->reading, reader->blob->size));
	timer_start(&reader->weigh_timer, WEIGH_EVERY_MS);
}

static void release_piece(struct chunk_reader *reader)
{
	if (reader->blob) {
		timer_stop(&reader->weigh_timer);
		task_cancel(&reader->weigh);
		charge(reader, 0);
	}
	blob_drop(reader->blob);
	reader->blob = NULL;
	reader->bytes = (struct slice){ 0 };
	reader->held = (struct range){ 0 };
	if (reader->reading)
		store_read_close(&reader->read);
	reader->reading = false;
}

static void hold_bytes(struct chunk_reader *reader, uint64_t start, struct slice bytes,
		       struct blob *blob)
{
	reader->held = (struct range){ start, start + bytes.length };
	reader->bytes = bytes;
	reader->blob = blob;
	if (reader->object->content.chunk_bytes)
		weigh(&reader->weigh);
	else
		charge(reader, bytes.length);
}

static void fail_at_origin(struct chunk_reader *reader, struct origin_failure failure)
{
	reader->failure = CHUNK_FAILURE_ORIGIN;
	reader->origin_failure = failure;
}

/* The missing chunks from here to the end of the range, and one more to read ahead. */
static struct range missing_span(const struct chunk_reader *reader)
{
	const struct object *object = reader->object;
	uint64_t chunk_bytes = object->content.chunk_bytes;
	uint64_t first = chunk_index(reader);
	uint64_t limit = MIN(align_up(reader->end, chunk_bytes) / chunk_bytes + 1,
			     MIN(object_chunk_count(object), first + MAX_CHUNKS_PER_FETCH));
	uint64_t end = first + 1;

	while (end < limit && !catalog_has_chunk(&reader->cache->catalog, object, end))
		end++;
	return (struct range){ first * chunk_bytes,
			       MIN(end * chunk_bytes, object->content.length) };
}

/* The store lacks the chunk. */
static void fetch_chunk(struct chunk_reader *reader)
{
	struct catalog *catalog = &reader->cache->catalog;
	struct object *object = reader->object;

	fill_leave(reader->fill);
	if (!(object->content.flags & OBJECT_REFILLABLE)) {
		catalog_discard(catalog, object);
		reader->failure = CHUNK_FAILURE_LOST;
		return;
	}
	if (reader->fetches++ == MAX_FETCHES) {
		fail_at_origin(reader, (struct origin_failure){ 502, "chunk-unavailable" });
		return;
	}
	if (fill_join_chunks(reader->cache, reader->request, object, reader->position,
			     reader->fill)) {
		reader->fetched = true;
		return;
	}
	/* A fill stores a chunk before it lets go of it, which may just have happened. */
	if (reader->fetches == 1 && catalog_has_chunk(catalog, object, chunk_index(reader)))
		return;

	struct fill_order order = { .purpose = FILL_CHUNKS,
				    .cache = reader->cache,
				    .request = reader->request,
				    .stored = object,
				    .span = missing_span(reader) };

	reader->fetched = true;
	if (!fill_share_chunks(&order, reader->position, reader->fill))
		fail_at_origin(reader, (struct origin_failure){ 503, "out-of-memory" });
}

static void start_read(struct chunk_reader *reader)
{
	struct store_key key;
	unsigned flags = reader->evictions < MAX_EVICTIONS ? STORE_READ_EXTENT : 0;

	/* Catching up with a fill, or reading a chunk again, says nothing of its popularity. */
	if (reader->fill->fill || reader->evictions)
		flags |= STORE_READ_UNCOUNTED;
	key_for_chunk(&key, &reader->object->content.body, chunk_index(reader));
	store_read_start(reader->cache->catalog.store, &reader->read, &key, flags, reader->task);
	reader->reading = true;
}

static void finish_read(struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;
	const struct store_read *read = &reader->read;
	uint64_t start = align_down(reader->position, content->chunk_bytes);
	uint64_t size = read->blob ? read->payload.length : read->extent.length;

	if (read->state != STORE_READ_FOUND || start + size <= reader->position) {
		release_piece(reader);
		fetch_chunk(reader);
	} else if (read->blob) {
		hold_bytes(reader, start, read->payload, blob_hold(read->blob));
	} else {
		reader->held = (struct range){ start, start + size };
	}
}

/*
 * An origin may well close a connection that was left waiting for slow readers, and what another
 * cache failed to bring the origin still has.
 */
static void leave_failed_fill(struct chunk_reader *reader)
{
	struct fill_progress progress = fill_watch(reader->fill);

	fill_leave(reader->fill);
	if (progress.state == FILL_CHANGED)
		reader->failure = CHUNK_FAILURE_LOST;
	else if (!(progress.was_paused || progress.from_upstream) ||
		 !(reader->object->content.flags & OBJECT_REFILLABLE))
		fail_at_origin(reader, progress.failure);
}

/* False if the reader must wait. */
static bool ask_fill(struct chunk_reader *reader)
{
	struct slice bytes;
	struct blob *blob;

	switch (fill_read(reader->fill, reader->position, &bytes, &blob)) {
	case FILL_READ_WAIT:
		return false;
	case FILL_READ_READY:
		hold_bytes(reader, reader->position, bytes, blob);
		break;
	case FILL_READ_END:
		reader->end = reader->position;
		break;
	case FILL_READ_BEHIND:
		start_read(reader);
		break;
	case FILL_READ_ELSEWHERE:
		fill_leave(reader->fill);
		break;
	case FILL_READ_FAILED:
		leave_failed_fill(reader);
		break;
	}
	return true;
}

enum body_status chunk_reader_prepare(struct chunk_reader *reader)
{
	while (!reader->failure) {
		if (reader->position >= reader->end)
			return BODY_END;
		if (reader->position >= reader->held.start && reader->position < reader->held.end)
			return BODY_READY;
		if (reader->held.end)
			release_piece(reader);
		if (reader->reading) {
			if (reader->read.state == STORE_READ_PENDING)
				return BODY_WAIT;
			finish_read(reader);
		} else if (!reader->fill->fill) {
			start_read(reader);
		} else if (!ask_fill(reader)) {
			return BODY_WAIT;
		}
	}
	return BODY_FAILED;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct chunk_reader *reader = CONTAINER_OF(body, struct chunk_reader, body);
	enum body_status status;

	while ((status = chunk_reader_prepare(reader)) == BODY_READY) {
		struct store_extent *extent = &reader->read.extent;
		uint64_t skip = reader->position - reader->held.start;
		size_t length = MIN(limit, MIN(reader->held.end, reader->end) - reader->position);

		if (reader->blob) {
			*piece = (struct body_piece){ .length = length,
						      .data = reader->bytes.data + skip,
						      .blob = reader->blob };
			break;
		}
		if (store_pin(extent, skip, length)) {
			*piece = (struct body_piece){ .length = length,
						      .fd = extent->fd,
						      .offset = extent->offset + skip };
			break;
		}
		reader->evictions++;
		release_piece(reader);
	}
	return status;
}

static void consume(struct body *body, size_t count)
{
	struct chunk_reader *reader = CONTAINER_OF(body, struct chunk_reader, body);

	if (!reader->blob)
		store_unpin(&reader->read.extent);
	reader->position += count;
	if (count)
		reader->evictions = reader->fetches = 0;
}

void chunk_reader_open(struct chunk_reader *reader, struct object *object, uint64_t length)
{
	reader->body = (struct body){ peek, consume, NULL };
	reader->object = object_hold(object);
	reader->position = 0;
	reader->end = length;
	reader->evictions = reader->fetches = 0;
	reader->fetched = false;
	reader->failure = CHUNK_FAILURE_NONE;
	task_init(&reader->weigh, weigh);
	timer_init(&reader->weigh_timer, &reader->weigh);
	if (!object->content.chunk_bytes)
		hold_bytes(reader, 0, object->content.tail, blob_hold(object->blob));
}

void chunk_reader_seek(struct body *body, struct range range)
{
	struct chunk_reader *reader = CONTAINER_OF(body, struct chunk_reader, body);

	if (!reader->held.end)
		release_piece(reader);
	reader->position = range.start;
	reader->end = range.end;
}

void chunk_reader_close(struct chunk_reader *reader)
{
	release_piece(reader);
	object_drop(reader->object);
	reader->object = NULL;
}
