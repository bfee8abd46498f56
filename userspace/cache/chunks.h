/*
 * Reads a range of an object's body, each chunk from wherever it is: the head's own record, a
 * running fill, the store, or the origin. All chunks belong to the one version that it began with.
 */
#pragma once

#include "cache/fill/fill.h"
#include "cache/resume/receipt.h"

enum chunk_failure {
	CHUNK_FAILURE_NONE,
	CHUNK_FAILURE_LOST, /* the object is gone; a new lookup fetches it afresh */
	CHUNK_FAILURE_CUT, /* its fetch failed, and no part of it can be asked for */
	CHUNK_FAILURE_REFUSED, /* the origin answered the request for a part with an error */
	CHUNK_FAILURE_ORIGIN, /* any other; this and the two above set `origin_failure` */
};

struct chunk_reader {
	/* Set by the caller, in a reader that is otherwise zeroed. */
	struct cache *cache;
	struct cache_request *request;
	const struct lookup *lookup; /* that found or missed the object */
	struct fill_reader *fill; /* may be attached to the fill that brought the head */
	struct task *task; /* the fill reader's; whoever runs it passes the wake on to the body */

	struct body body;
	struct object *object;
	uint64_t length, position, end;

	/*
	 * The caller sets `under_way` once the response has begun. If another fetch of the object
	 * might then mend a failure, the body waits instead: `suspended` is set and the task run.
	 * Until the caller clears that, the reader is its own, and always holds bytes.
	 */
	bool under_way, suspended;
	bool stored_only; /* it asks no origin */
	uint64_t run_start; /* where it began to send, or last sought */
	struct receipt receipt; /* up to `run_start`, and of the fills that it has left */

	uint64_t noted_end; /* of the chunk whose popularity was noted last */
	bool is_hit, head_is_counted;

	/* The piece at hand, which covers `held` of the body: bytes, or else the read's extent. */
	struct range held;
	struct slice bytes;
	struct blob *blob;
	size_t charged_bytes; /* to the request, for its share of `blob` */
	struct task weigh;
	struct timer weigh_timer;
	struct store_read read;
	bool reading;

	unsigned evictions; /* times in a row that an extent left the page cache before it was used
			     */
	unsigned fetches; /* fills joined or started since the last byte was read */
	bool fetched; /* it has needed a fill other than the first */
	enum chunk_failure failure;
	struct origin_failure origin_failure;
};

/* `length` is the object's, which a fill may know though the object does not. */
void chunk_reader_open(struct chunk_reader *reader, struct object *object, uint64_t length);

/* `body` is a reader's. */
void chunk_reader_seek(struct body *body, struct range range);

/* Gets the next bytes ready without offering them; BODY_WAIT ends with the task being run. */
enum body_status chunk_reader_prepare(struct chunk_reader *reader);

/* While it is suspended: takes the next bytes, which last until the next call on the reader. */
enum body_status chunk_reader_take(struct chunk_reader *reader, struct slice *bytes);

/* Harmless on one that is not open; it may be opened again. */
void chunk_reader_close(struct chunk_reader *reader);
