#include "node/state.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEVICES_ONLY_DIRECTORY "/var/lib/ringside"

/* False for a store that nothing can be put beside. */
static bool name_beside(const struct config_store *store, char name[PATH_MAX])
{
	struct stat status;

	if (!store->path || (stat(store->path, &status) == 0 && !S_ISREG(status.st_mode)))
		return false;
	return snprintf(name, PATH_MAX, "%s.state", store->path) < PATH_MAX;
}

/* What is left when the disk that had the directory is gone. */
static void remove_dangling_link(const char *name)
{
	struct stat status;

	if (stat(name, &status) != 0 && lstat(name, &status) == 0)
		unlink(name);
}

/* Choosing between two journals could bring back what the other one purged, so that is refused. */
static bool find_beside_stores(struct state *state, const struct config *config,
			       struct error *error)
{
	char name[PATH_MAX], found[PATH_MAX];

	for (size_t i = 0; i < config->stores.count; i++) {
		if (!name_beside(&config->stores.items[i], name) || !realpath(name, found))
			continue;
		if (state->path[0] && strcmp(state->path, found) != 0)
			return error_set(error,
					 "the stores have two state directories, %s and %s; remove "
					 "the older one, which forgets what was stored under it",
					 state->path, found);
		memcpy(state->path, found, strlen(found) + 1);
	}
	return true;
}

static bool make_directory(struct state *state, const char *name, struct error *error)
{
	state->created = mkdir(name, 0700) == 0;
	if ((state->created || errno == EEXIST) && realpath(name, state->path))
		return true;
	return error_set(error,
			 "cannot make the state directory %s: %s; make sure that its parent exists "
			 "and is writable, or choose another with --state",
			 name, strerror(errno));
}

static bool make_default(struct state *state, const struct config *config, struct error *error)
{
	bool has_device = false;
	char name[PATH_MAX];
	struct stat status;

	for (size_t i = 0; i < config->stores.count; i++) {
		const struct config_store *store = &config->stores.items[i];

		if (name_beside(store, name)) {
			remove_dangling_link(name);
			return make_directory(state, name, error);
		}
		has_device |=
			store->path && stat(store->path, &status) == 0 && S_ISBLK(status.st_mode);
	}
	return !has_device || make_directory(state, DEVICES_ONLY_DIRECTORY, error);
}

bool state_prepare(struct state *state, const struct config *config, struct error *error)
{
	*state = (struct state){ 0 };
	if (config->state_directory)
		return make_directory(state, config->state_directory, error);
	if (!find_beside_stores(state, config, error))
		return false;
	return state->path[0] || make_default(state, config, error);
}

bool state_link_stores(const struct state *state, const struct config *config, struct error *error)
{
	char name[PATH_MAX];

	for (size_t i = 0; !config->state_directory && i < config->stores.count; i++) {
		if (!name_beside(&config->stores.items[i], name))
			continue;
		remove_dangling_link(name);
		if (symlink(state->path, name) != 0 && errno != EEXIST)
			return error_set(error,
					 "cannot link %s to the state directory: %s; make its "
					 "directory writable, or pass --state %s",
					 name, strerror(errno), state->path);
	}
	return true;
}

void state_remove_if_unused(const struct state *state)
{
	if (state->created)
		rmdir(state->path);
}
