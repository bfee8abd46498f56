/* The control socket's place in the file system. */
#pragma once

#include <limits.h>

#include "node/config.h"

/* Where a node serves when it is given no path, and where clients look. */
#define CONTROL_SYSTEM_SOCKET "/run/ringside/control.sock"

/*
 * The default for a user who may not write there: ringside.sock in $XDG_RUNTIME_DIR. False for
 * root, and without that variable.
 */
bool control_user_socket(char path[PATH_MAX]);

/*
 * Listens at the configured path or the default one, for the configured user and group only.
 * Returns -1 on failure, and otherwise has set `path`, which the caller unlinks.
 */
int control_socket_bind(const struct config *config, char path[PATH_MAX], struct error *error);
