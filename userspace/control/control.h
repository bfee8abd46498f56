/*
 * The control API of one node: HTTP and JSON on a Unix socket and, if the configuration has one, on
 * a TLS admin listener. It runs on a thread and loop of its own, so no worker ever waits for it.
 */
#pragma once

#include "base/error.h"

struct control;
struct node;

/*
 * Binds the socket at `socket_path` and the admin listener, so it belongs before root is dropped.
 * The socket is for its owner and group only. One that a dead process left is replaced, and one
 * that a live process holds is refused. `node` must outlive the control.
 */
struct control *control_open(struct node *node, const char *socket_path, struct error *error);

/* Starts answering, once the node is ready. The new thread inherits the caller's signal mask. */
bool control_start(struct control *control, struct error *error);

/*
 * Ends the calls that are running, joins the thread if it was started, removes the socket and
 * frees. It belongs before the node's cache and offload threads are destroyed. NULL is ignored.
 */
void control_close(struct control *control);
