/* The main thread's work while a node runs: signals, upkeep, and reports to systemd. */
#pragma once

#include "edge/node.h"

/* Before any thread starts, so that signals wait for service_run(). */
void service_block_signals(void);

/* Starts an open node, and runs the calling thread's loop until it has stopped and drained. */
bool service_run(struct node *node, struct error *error);

/* A descriptor for those signals, or -1; and the next that has come, or 0. */
int service_open_signals(void);
int service_next_signal(int fd);

/* The rest is for the main thread, while the service runs or starts. */

/* What SIGTERM does. */
void service_ask_to_stop(void);

/* Also true of a node that runs without a service. */
bool service_is_stopping(void);

/* Another process has the node. This one ends with its last response, or as a stop would. */
void service_retire(void);

/* Once no client is left, waits for that too, though not for long after a stop's deadline. */
void service_exit_only_if(bool (*may_exit)(void));
