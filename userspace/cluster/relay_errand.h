/* A request to a peer that no client reads the answer to. It stays on the thread that began it. */
#pragma once

#include "cluster/relay_protocol.h"

enum relay_errand_result {
	RELAY_ERRAND_DONE,
	RELAY_ERRAND_REFUSED,
	RELAY_ERRAND_FAILED, /* no answer, no memory, or the thread is finishing */
};

struct relay_errand;

/* Once, never from inside the start. It may free the errand. */
typedef void relay_errand_ended(struct relay_errand *errand, enum relay_errand_result result);

struct relay_errand {
	relay_errand_ended *ended;
	struct origin_fetch *fetch;
	struct task task;
	struct list link;
};

/* Sends a GET with the host, target and fields of `request`, which is copied. */
void relay_errand_start(struct relay_errand *errand, struct origin_group *group,
			const struct http_request *request, const struct relay_claim *claim,
			relay_errand_ended *ended);

/* Ends all of this thread's. */
void relay_errands_cancel(void);
