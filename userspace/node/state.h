/*
 * The state directory, which holds the purge journal and the list of failed disks. Unless it is
 * configured it is STORE.state beside a file store, and each other file store has a symbolic link
 * of that name, so that it is found whichever of the stores are still listed.
 */
#pragma once

#include <limits.h>

#include "node/config.h"

struct state {
	char path[PATH_MAX]; /* absolute; empty if the node needs none */
	bool created;
};

/* Finds the directory, or makes it. */
bool state_prepare(struct state *state, const struct config *config, struct error *error);

/* Once the stores have been accepted. */
bool state_link_stores(const struct state *state, const struct config *config, struct error *error);

/* Removes the directory if this start made it and put nothing in it. */
void state_remove_if_unused(const struct state *state);

static inline const char *state_directory(const struct state *state)
{
	return state->path[0] ? state->path : NULL;
}
