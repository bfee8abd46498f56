#include "purge/part/part.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "control/metrics/exposition.h"
#include "edge/node_private.h"
#include "purge/handover.h"
#include "upgrade/hooks.h"

static bool open_purge_log(struct node *node, struct error *error)
{
	const char *directory = state_directory(&node->state);

	if (directory && faccessat(AT_FDCWD, directory, R_OK | W_OK | X_OK, AT_EACCESS) != 0)
		return error_set(error,
				 "cannot write to the state directory %s: %s; let %s reach it and "
				 "own it (chown -R), or choose another with --state",
				 directory, strerror(errno), node->user.name ?: "this user");
	if (!inheritance_is_pending())
		node->facts.purges = purge_log_open(directory, error);
	else if (inheritance_ask("purges", error))
		node->facts.purges = purge_log_inherit(directory, error);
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

static bool give(struct node *node, int channel, struct error *error)
{
	return purge_log_give(node->facts.purges, channel, error);
}

static void take_back(struct node *node)
{
	purge_log_thaw(node->facts.purges);
}

static void take_over(struct node *node)
{
	purge_log_take_over(node->facts.purges);
}

static const struct upgrade_hooks upgrade = {
	.name = "purges", .give = give, .take_back = take_back, .take_over = take_over
};

const struct node_part purge_part = {
	.start = open_purge_log,
	.update = retire_rules,
	.close = close_purge_log,
	.upgrade = &upgrade,
	.routes = purge_routes,
	.section = "purge_sequence",
	.describe = describe,
	.expose = expose,
};
