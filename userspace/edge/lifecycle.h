/* A node from start to stop, in this order, all on the main thread. */
#pragma once

#include "edge/node.h"

/*
 * Does what may need root: reads the configuration and keys, binds, and opens logs and stores. It
 * may fork, so no other thread may exist yet. The strings of `flags` must outlive the node.
 */
struct node *node_open(const struct config_flags *flags, struct error *error);

/* Drops root, starts serving and says so. */
bool node_start(struct node *node, struct error *error);

/* Upkeep, at least once a second. False if a worker has not stirred since the last call. */
bool node_tick(struct node *node);

void node_reopen_logs(struct node *node);

/* Stops accepting; `drained` is scheduled once no client is left on any worker. */
void node_stop(struct node *node, struct task *drained);

/* The same once another process has taken over, which leaves the node's state as it is. */
void node_retire(struct node *node, struct task *drained);

/* After either: cuts the clients that are left. */
void node_hurry(struct node *node);

/* At any point after node_open(), and before the calling thread's loop is destroyed. */
void node_close(struct node *node);
