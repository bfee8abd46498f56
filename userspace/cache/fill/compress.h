/* Gzips a whole body on a helper thread. */
#pragma once

#include "cache/fill/window.h"
#include "net/offload.h"

/* Smaller bodies gain too little. */
#define COMPRESS_ABOVE_BYTES KIB

struct compression {
	struct offload_job job;
	const struct window *input;
	struct window output; /* with the input's chunk size */
	bool finished; /* for the caller to keep */
	bool worthwhile; /* it worked, and saves a twentieth at least */
};

/* `input` holds the body from its first byte, and must not change until `done` runs. */
struct compression *compression_start(struct offload *offload, const struct window *input,
				      struct task *done);

/* After `done` has run. NULL is ignored. */
void compression_destroy(struct compression *compression);
