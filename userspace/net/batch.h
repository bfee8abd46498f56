/* The output for one send: copied bytes, with runs of blobs held between them. */
#pragma once

#include <sys/socket.h>

#include "base/blob.h"
#include "base/buffer.h"

#define BATCH_MAX_HOLDS 8

struct batch_hold {
	size_t position; /* how many of the copied bytes precede it */
	struct slice bytes;
	struct blob *blob;
};

struct batch {
	struct buffer copied;
	size_t held_bytes, sent_bytes;
	size_t hold_count;
	struct batch_hold holds[BATCH_MAX_HOLDS];
	struct msghdr message;
	struct iovec vectors[2 * BATCH_MAX_HOLDS + 1];
};

/* NULL without memory. */
struct batch *batch_create(void);

/* NULL is ignored. */
void batch_destroy(struct batch *batch);

/* How much is still to send; 0 for NULL. */
static inline size_t batch_length(const struct batch *batch)
{
	return batch ? buffer_length(&batch->copied) + batch->held_bytes - batch->sent_bytes : 0;
}

/* The memory that it keeps from being freed; 0 for NULL. */
size_t batch_weight(const struct batch *batch);

/* Appends by reference; false if it holds too many already. */
bool batch_hold(struct batch *batch, struct slice bytes, struct blob *blob);

/* What is still to send; valid until the batch changes. */
const struct msghdr *batch_message(struct batch *batch);
