/* The main thread's work while a node runs: signals, upkeep, and reports to systemd. */
#pragma once

#include "edge/node.h"

/* Before any thread starts, so that signals wait for service_run(). */
void service_block_signals(void);

struct service_hooks {
	void (*reopen_logs)(void *context); /* on SIGUSR1, for logs that are not the node's */
	void *context;
};

/* Starts an open node, and runs the calling thread's loop until it has stopped and drained. */
bool service_run(struct node *node, const struct service_hooks *hooks, struct error *error);
