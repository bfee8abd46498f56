/*
 * A body that its consumer pulls, so that a slow consumer slows its source. Requests, responses
 * and tunnels all use it. Source and consumer are on one thread.
 */
#pragma once

#include "base/blob.h"
#include "net/loop.h"

enum body_status {
	BODY_READY,
	BODY_WAIT, /* `consumer` is scheduled when it is worth asking again */
	BODY_END,
	BODY_FAILED, /* the consumer must let its own peer see that the body is cut short */
};

/* Bytes in memory or, when `data` is NULL, in a file range that the page cache holds. */
struct body_piece {
	size_t length;
	const char *data;
	struct blob *blob; /* if set, a reference to it keeps `data` valid after body_consume() */
	int fd;
	uint64_t offset;
	bool in_pipe; /* `fd` is a pipe instead; only for a consumer that asked for that */
};

struct body {
	enum body_status (*peek)(struct body *body, size_t limit, struct body_piece *piece);
	void (*consume)(struct body *body, size_t count);
	struct task *consumer; /* set by the consumer before it peeks; NULL once it has gone */
};

/*
 * Offers the next 1 to `limit` bytes. After BODY_READY, call body_consume() before any other call
 * on the body and before returning to the loop: a file range is guaranteed only in between.
 * BODY_END and BODY_FAILED are final and repeat.
 */
static inline enum body_status body_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	return body->peek(body, limit, piece);
}

/* `count` may be anything from 0 to the piece's length. */
static inline void body_consume(struct body *body, size_t count)
{
	body->consume(body, count);
}

static inline void body_wake(struct body *body)
{
	if (body->consumer)
		task_schedule(body->consumer);
}

/* Copies and consumes the piece just peeked, or its start. Returns how much; 0 is a failure. */
size_t body_copy_piece(struct body *body, const struct body_piece *piece, char *destination);

/* Copies and consumes the next 1 to `limit` bytes, whichever kind of piece holds them. */
enum body_status body_read(struct body *body, char *destination, size_t limit, size_t *count);

/* A body that is all in memory. It borrows both `bytes` and `blob`, which may be NULL. */
struct memory_body {
	struct body body;
	struct slice rest;
	struct blob *blob;
};

struct body *memory_body_init(struct memory_body *memory, struct slice bytes, struct blob *blob);
