/* One try at handing the node to a new process. Its calls wait, and one thread makes them. */
#pragma once

#include "upgrade/part/private.h"

struct attempt {
	struct node *node;
	int channel; /* to the new process */
	int64_t timeout_ms;

	/* Set to anything else to have it give up; it is DECIDED once it no longer can. */
	_Atomic enum attempt_state {
		ATTEMPT_OPEN,
		ATTEMPT_CANCELLED,
		ATTEMPT_DECIDED,
	} state;

	pid_t pid;
	struct error error;
};

/*
 * Takes `far_end`, the other end of the channel. Until it is DECIDED, a failure leaves the node as
 * it was. After that, it leaves this process without a node.
 */
bool attempt_run(struct attempt *attempt, int far_end);
