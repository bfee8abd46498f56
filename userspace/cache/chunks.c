#include "cache/chunks.h"

#include "cache/state.h"

/* Bounds the index lookups for one fetch; a longer gap takes several. */
#define MAX_CHUNKS_PER_FETCH 256

/* For one position, so that an origin which never delivers it cannot hold a request for ever. */
#define MAX_FETCHES 3

/* After this many, the page cache is not keeping what was read, and the bytes are kept instead. */
#define MAX_EVICTIONS 2

/* Bounds a receipt. The bytes of further fills can still be read again from the store. */
#define MAX_NOTED_FILLS 128

/* A fill that has no readers left brings no more than this. */
#define MAX_EXPECTED_BYTES (20 * MIB)

/* A reader's share of a chunk grows as the others move on. */
#define WEIGH_EVERY_MS 500

static const struct origin_failure wrong_length = { 502, "object-keeps-changing" };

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
	if (reader->object->content.chunk_bytes || bytes.length > OBJECT_MAX_INLINE_BYTES)
		weigh(&reader->weigh);
	else
		charge(reader, bytes.length);
}

static void fail_at_origin(struct chunk_reader *reader, struct origin_failure failure)
{
	reader->failure = CHUNK_FAILURE_ORIGIN;
	reader->origin_failure = failure;
}

static void leave_fill(struct chunk_reader *reader)
{
	if (reader->fill->fill && reader->under_way && !reader->suspended &&
	    reader->receipt.known_count < MAX_NOTED_FILLS) {
		/* If nothing has been sent, the first byte that would have been stands in. */
		uint64_t end = MAX(MAX(reader->position, reader->run_start + 1),
				   receipt_sent_end(&reader->receipt));

		receipt_note_run(&reader->receipt, fill_fingerprint(reader->fill, end),
				 reader->request->arena);
	}
	fill_leave(reader->fill);
}

static void end_run(struct chunk_reader *reader)
{
	if (reader->under_way && !reader->suspended)
		receipt_note_sent(&reader->receipt,
				  (struct range){ reader->run_start, reader->position },
				  reader->request->arena);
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

	leave_fill(reader);
	if (reader->stored_only) {
		reader->failure = CHUNK_FAILURE_LOST;
		return;
	}
	if (!(object->content.flags & OBJECT_REFILLABLE)) {
		catalog_discard(catalog, object);
		reader->failure = CHUNK_FAILURE_LOST;
		return;
	}
	if (reader->fetches++ == MAX_FETCHES) {
		fail_at_origin(reader, (struct origin_failure){ 502, "chunk-unavailable" });
		return;
	}

	/* Its last try is its own, which no other request's credentials can spoil. */
	bool alone = reader->fetches == MAX_FETCHES;

	if (!alone && fill_join_chunks(reader->cache, reader->request, object, reader->position,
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
				    .lookup = reader->lookup,
				    .stored = object,
				    .under_way = reader->under_way,
				    .span = missing_span(reader) };

	reader->fetched = true;
	if (alone ? !fill_start_alone(&order, reader->fill)
		  : !fill_share_chunks(&order, reader->position, reader->fill))
		fail_at_origin(reader, (struct origin_failure){ 503, "out-of-memory" });
}

static uint64_t chunk_end(const struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;

	return MIN((chunk_index(reader) + 1) * content->chunk_bytes, content->length);
}

/* Whether coming to this chunk says that it is popular. */
static bool note_chunk(struct chunk_reader *reader, const struct store_key *key)
{
	uint64_t start = chunk_index(reader) * reader->object->content.chunk_bytes;
	uint64_t end = chunk_end(reader);

	if (reader->noted_end == end)
		return false;
	reader->noted_end = end;
	return popularity_note(
		&reader->cache->popularity, key,
		(struct range){ reader->position - start, MIN(end, reader->end) - start },
		reader->end >= end);
}

/* What a fill brings beyond the range is not popular just because the next range takes it. */
static void note_filled_chunk(struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;
	struct store_key key;

	if (!content->chunk_bytes || reader->noted_end == chunk_end(reader))
		return;
	key_for_chunk(&key, &content->body, chunk_index(reader));
	(void)note_chunk(reader, &key);
	if (reader->end >= content->length || reader->end > reader->noted_end)
		return;

	uint64_t end = MIN(fill_span_end(reader->fill), reader->end + MAX_EXPECTED_BYTES);

	for (uint64_t at = reader->noted_end; at < end; at += content->chunk_bytes) {
		key_for_chunk(&key, &content->body, at / content->chunk_bytes);
		popularity_expect(&reader->cache->popularity, &key, 0);
	}
}

static void start_read(struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;
	uint64_t end = chunk_end(reader);
	struct store_key key;
	unsigned flags =
		reader->evictions < MAX_EVICTIONS && !reader->suspended ? STORE_READ_EXTENT : 0;

	key_for_chunk(&key, &content->body, chunk_index(reader));
	/* Catching up with a fill was noted already, and so was a chunk that is read again. */
	reader->is_hit = !reader->suspended && note_chunk(reader, &key);
	if (!reader->is_hit)
		flags |= STORE_READ_UNCOUNTED;
	if (reader->end < end)
		flags |= STORE_READ_PART;
	if (!reader->run_start && reader->end == content->length)
		flags |= STORE_READ_WHOLE;
	store_read_onward(reader->cache->catalog.store, &reader->read, &key, flags,
			  reader->end - MIN(end, reader->end), reader->task);
	reader->reading = true;
}

/* The lookup left this open for a range. */
static void count_head(struct chunk_reader *reader)
{
	if (!reader->is_hit || reader->head_is_counted ||
	    !http_fields_has(&reader->request->request->fields, HTTP_RANGE))
		return;
	store_touch(reader->cache->catalog.store, &reader->object->place.key);
	reader->head_is_counted = true;
}

static void finish_read(struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;
	const struct store_read *read = &reader->read;
	uint64_t start = align_down(reader->position, content->chunk_bytes);
	uint64_t size = read->blob ? read->payload.length : read->extent.length;

	if (read->state != STORE_READ_FOUND || start + size <= reader->position) {
		release_piece(reader);
		reader->noted_end = 0;
		fetch_chunk(reader);
		return;
	}
	count_head(reader);
	if (read->blob)
		hold_bytes(reader, start, read->payload, blob_hold(read->blob));
	else
		reader->held = (struct range){ start, start + size };
}

/* Otherwise the reader is to try with a request of its own. */
static bool shares_failure(const struct chunk_reader *reader, const struct fill_progress *progress)
{
	if (reader->fill->started)
		return true;
	return progress->persevered &&
	       credentials_equal(progress->credentials,
				 credentials_of(&reader->request->request->fields));
}

static void leave_failed_fill(struct chunk_reader *reader)
{
	struct fill_progress progress = fill_watch(reader->fill);

	reader->origin_failure = progress.failure;
	if (progress.state == FILL_CHANGED)
		reader->failure = CHUNK_FAILURE_LOST;
	else if (!(reader->object->content.flags & OBJECT_REFILLABLE))
		reader->failure = CHUNK_FAILURE_CUT;
	else if (shares_failure(reader, &progress))
		reader->failure = progress.origin_status && !progress.head_ms
					  ? CHUNK_FAILURE_REFUSED
					  : CHUNK_FAILURE_ORIGIN;
	leave_fill(reader);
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
		note_filled_chunk(reader);
		hold_bytes(reader, reader->position, bytes, blob);
		break;
	case FILL_READ_END:
		if (reader->length == HTTP_LENGTH_UNKNOWN)
			reader->end = reader->position;
		else
			fail_at_origin(reader, wrong_length);
		break;
	case FILL_READ_BEHIND:
		note_filled_chunk(reader);
		start_read(reader);
		break;
	case FILL_READ_ELSEWHERE:
		leave_fill(reader);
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

/*
 * For a body that was promised a length which its fill was not: the last byte waits until the fill
 * has ended there. Lowers `limit` to keep that byte back.
 */
static enum body_status await_promised_end(struct chunk_reader *reader, size_t *limit)
{
	struct slice bytes;
	struct blob *blob;

	if (reader->position + 1 < reader->length) {
		*limit = MIN(*limit, reader->length - 1 - reader->position);
		return BODY_READY;
	}

	enum fill_read_result result = fill_read(reader->fill, reader->length, &bytes, &blob);

	if (result == FILL_READ_END)
		return BODY_READY;
	if (result == FILL_READ_WAIT)
		return BODY_WAIT;
	if (result == FILL_READ_READY)
		blob_drop(blob);
	fail_at_origin(reader, wrong_length);
	return BODY_FAILED;
}

static enum body_status suspend_or_fail(struct chunk_reader *reader)
{
	if (!reader->under_way || reader->failure > CHUNK_FAILURE_CUT)
		return BODY_FAILED;
	end_run(reader);
	reader->suspended = true;
	task_schedule(reader->task);
	return BODY_WAIT;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct chunk_reader *reader = CONTAINER_OF(body, struct chunk_reader, body);
	enum body_status status;

	if (reader->suspended)
		return BODY_WAIT;
	while ((status = chunk_reader_prepare(reader)) == BODY_READY) {
		if (reader->fill->fill && reader->object->content.length != reader->length &&
		    (status = await_promised_end(reader, &limit)) != BODY_READY)
			break;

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
	return status == BODY_FAILED ? suspend_or_fail(reader) : status;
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
	reader->body = (struct body){ peek, consume, reader->body.consumer };
	reader->object = object_hold(object);
	reader->position = reader->run_start = reader->noted_end = 0;
	reader->end = reader->length = length;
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
	end_run(reader);
	reader->position = reader->run_start = range.start;
	reader->end = range.end;
}

enum body_status chunk_reader_take(struct chunk_reader *reader, struct slice *bytes)
{
	enum body_status status = chunk_reader_prepare(reader);

	assert(reader->suspended);
	if (status != BODY_READY)
		return status;
	*bytes = slice_make(reader->bytes.data + (reader->position - reader->held.start),
			    MIN(reader->held.end, reader->end) - reader->position);
	consume(&reader->body, bytes->length);
	return BODY_READY;
}

void chunk_reader_close(struct chunk_reader *reader)
{
	release_piece(reader);
	object_drop(reader->object);
	reader->object = NULL;
}
