/*
 * Makes recodings: copies in brotli or zstd of bodies that are stored as gzip and prove popular.
 *
 * A recoding is one record, with no fields or lifetime, under a key that follows from the name of
 * the body. Only the body's head leads to it, so whatever ends that version ends it too, and a
 * release that knows no recodings never meets one. An empty one says that it was not worth making.
 *
 * One is made at a time. Any thread with a loop may call these.
 */
#pragma once

#include "cache/catalog.h"
#include "cache/fill/window.h"
#include "cache/rules/coding.h"
#include "net/offload.h"

#define RECODER_SLOTS 65536

struct recoder {
	struct catalog *catalog;
	struct window_budget *budget;
	struct offload *helper; /* its own, so that no client's gzip waits behind it */
	_Atomic int64_t idle_from_ms; /* INT64_MAX while it works */
	_Atomic uint32_t wants[RECODER_SLOTS]; /* part of a key, and a count */
};

bool recoder_init(struct recoder *recoder, struct catalog *catalog, struct window_budget *budget,
		  struct error *error);

/* After each thread's recoder_thread_finish(). */
void recoder_release(struct recoder *recoder);

/* Gives up the recoding that this thread has begun, and runs the loop until it has ended. */
void recoder_thread_finish(void);

/* Where the recoding of that object's body is filed. */
struct object_place recoder_place(const struct object *source, enum coding coding);

/* Notes that a client wanted a recoding which is not there, and may begin to make it. */
void recoder_want(struct recoder *recoder, struct object *source, enum coding coding);
