/* The process that decides whether this node attracts traffic. */
#pragma once

#include "node/config.h"

/*
 * Runs until SIGTERM or SIGINT has taken the route away gracefully, or a second one at once. The
 * configuration has an `anycast` section. The kernel kills the process if this stops making turns.
 */
bool announcer_run(const struct config *config, const char *socket_path, struct error *error);
