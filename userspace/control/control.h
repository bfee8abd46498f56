/*
 * The control API of one node: HTTP and JSON on a Unix socket and, if the configuration has one, on
 * a TLS admin listener. It runs on the calling thread's loop, which must not be a worker's.
 */
#pragma once

#include "base/error.h"

struct control;
struct control_service;
struct node;

/*
 * Binds the listeners and opens the audit log, so it belongs before root is dropped; the socket is
 * given to the configured user and group. A socket path that was configured and cannot be had is an
 * error. If the default one cannot be had, that is logged and the node runs without.
 */
struct control *control_start(struct node *node, struct error *error);

/* Stops listening, since another process does. Calls that are running go on. */
void control_retire(struct control_service *service);

/* Then, now and again: cuts the feeds once only they are left. True when no caller is. */
bool control_wind_down(struct control_service *service);

/* Ends the calls that are running, which may run the loop, and frees. NULL is ignored. */
void control_stop(struct control *control);
