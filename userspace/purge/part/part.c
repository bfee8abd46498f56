#include "purge/part/part.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "control/metrics/exposition.h"
#include "edge/node_private.h"

static bool open_purge_log(struct node *node, struct error *error)
{
	const char *directory = state_directory(&node->state);

	if (directory && faccessat(AT_FDCWD, directory, R_OK | W_OK | X_OK, AT_EACCESS) != 0)
		return error_set(error,
				 "cannot write to the state directory %s: %s; let %s reach it and "
				 "own it (chown -R), or choose another with --state",
				 directory, strerror(errno), node->user.name ?: "this user");
	node->facts.purges = purge_log_open(directory, error);
	return node->facts.purges;
}

static void retire_rules(struct node *node)
{
	purge_log_retire(node->facts.purges, store_oldest_sequence(node->facts.store),
			 clock_monotonic_ms());
}

static void close_purge_log(struct node *node)
{
	purge_log_close(node->facts.purges);
}

static json_t *describe(struct node *node)
{
	return json_integer((json_int_t)purge_log_sequence(node->facts.purges));
}

static void expose(struct node *node, struct exposition *exposition)
{
	exposition_family(exposition, "ringside_purge_sequence", "gauge",
			  "The number of the latest purge.");
	exposition_sample(exposition, "", (double)purge_log_sequence(node->facts.purges));
}

const struct node_part purge_part = {
	.start = open_purge_log,
	.update = retire_rules,
	.close = close_purge_log,
	.routes = purge_routes,
	.section = "purge_sequence",
	.describe = describe,
	.expose = expose,
};
