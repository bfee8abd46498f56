/* A request to a peer that no client reads the answer to. It stays on the thread that began it. */
#pragma once

#include "relay/protocol.h"

enum relay_subrequest_result {
	RELAY_SUBREQUEST_DONE,
	RELAY_SUBREQUEST_REFUSED,
	RELAY_SUBREQUEST_FAILED, /* no answer, no memory, or the thread is finishing */
};

struct relay_subrequest;

/* Once, never from inside the start. It may free the subrequest. */
typedef void relay_subrequest_ended(struct relay_subrequest *subrequest,
				    enum relay_subrequest_result result);

struct relay_subrequest {
	relay_subrequest_ended *ended;
	struct origin_fetch *fetch;
	struct task task;
	struct list link;
};

/* Sends a GET with the host, target and fields of `request`, which is copied. */
void relay_subrequest_start(struct relay_subrequest *subrequest, struct origin_group *group,
			    const struct http_request *request, const struct relay_claim *claim,
			    relay_subrequest_ended *ended);

/* Ends all of this thread's. */
void relay_subrequests_cancel(void);
