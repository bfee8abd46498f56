#include "net/batch.h"

#include "base/pool.h"

struct batch *batch_create(void)
{
	struct batch *batch = pool_take(sizeof(*batch));

	if (batch)
		memset(batch, 0, offsetof(struct batch, holds));
	return batch;
}

void batch_destroy(struct batch *batch)
{
	if (!batch)
		return;
	for (size_t i = 0; i < batch->hold_count; i++)
		blob_drop(batch->holds[i].blob);
	buffer_release(&batch->copied);
	pool_give(batch, sizeof(*batch));
}

size_t batch_weight(const struct batch *batch)
{
	if (!batch)
		return 0;

	size_t bytes = sizeof(*batch) + batch->copied.capacity;

	for (size_t i = 0; i < batch->hold_count; i++)
		bytes += blob_share(batch->holds[i].blob);
	return bytes;
}

bool batch_hold(struct batch *batch, struct slice bytes, struct blob *blob)
{
	if (batch->hold_count == BATCH_MAX_HOLDS)
		return false;
	batch->holds[batch->hold_count++] =
		(struct batch_hold){ buffer_length(&batch->copied), bytes, blob_hold(blob) };
	batch->held_bytes += bytes.length;
	return true;
}

static void add_vector(struct batch *batch, struct slice bytes, size_t *skip)
{
	size_t skipped = MIN(*skip, bytes.length);

	*skip -= skipped;
	bytes = slice_skip(bytes, skipped);
	if (bytes.length)
		batch->vectors[batch->message.msg_iovlen++] =
			(struct iovec){ (void *)bytes.data, bytes.length };
}

const struct msghdr *batch_message(struct batch *batch)
{
	struct slice copied = buffer_slice(&batch->copied);
	size_t skip = batch->sent_bytes, position = 0;

	batch->message = (struct msghdr){ .msg_iov = batch->vectors };
	for (size_t i = 0; i < batch->hold_count; i++) {
		const struct batch_hold *hold = &batch->holds[i];

		add_vector(batch, slice_skip(slice_make(copied.data, hold->position), position),
			   &skip);
		add_vector(batch, hold->bytes, &skip);
		position = hold->position;
	}
	add_vector(batch, slice_skip(copied, position), &skip);
	return &batch->message;
}
