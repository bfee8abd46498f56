/* The main thread's work while a node runs: signals, upkeep, and reports to systemd. */
#pragma once

#include "edge/node.h"

/* Before any thread starts, so that signals wait for service_run(). */
void service_block_signals(void);

/* Starts an open node, and runs the calling thread's loop until it has stopped and drained. */
bool service_run(struct node *node, struct error *error);
