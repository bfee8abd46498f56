/* Turns gzip into brotli or zstd. It takes up to seconds, so no loop's thread may call it. */
#pragma once

#include <stdatomic.h>

#include "base/slice.h"
#include "cache/rules/coding.h"

#define ENCODE_MAX_PLAIN_BYTES (16 * MIB)

struct encoding {
	enum coding coding;
	struct slice gzip;
	char *output;
	size_t room_bytes;
	atomic_bool cancelled; /* any thread may set it */

	size_t length; /* of the output, with ENCODE_DONE */
};

enum encode_result {
	ENCODE_DONE,
	ENCODE_USELESS, /* the gzip is not one sound member, or something is too large */
	ENCODE_INTERRUPTED, /* cancelled, or without memory */
};

/* The most that encode() allocates for this gzip. */
size_t encode_memory_bytes(struct slice gzip);

enum encode_result encode(struct encoding *encoding);
