/* Notices when one directory, and so one owner, gets much of a site's requests. Any thread. */
#pragma once

#include <pthread.h>

#include "http/message.h"

#define SKEW_SAMPLES 256

struct skew_sample {
	int64_t taken_ms;
	uint32_t file; /* a hash of the path; 0 in a zone that is sharded by URL */
	uint16_t slot;
	char zone[64], directory[128]; /* cut short if need be */
};

/* Zeroed, but for the lock. */
struct skew {
	pthread_mutex_t lock;
	size_t next;
	struct skew_sample samples[SKEW_SAMPLES];
};

/* It never waits: the sample is dropped if another thread is at it. */
void skew_note(struct skew *skew, struct slice zone, bool is_by_url,
	       const struct http_request *request, int64_t now_ms);

/* The percentage of the latest requests that went to `worst`'s directory, or 0 if none stands out.
 */
unsigned skew_find(struct skew *skew, size_t member_count, int64_t now_ms,
		   struct skew_sample *worst);
