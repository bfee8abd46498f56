/* `ringside upgrade`. It is the last part, so that a new process takes over with all else ready. */
#include <signal.h>
#include <unistd.h>

#include "control/metrics/exposition.h"
#include "edge/service.h"
#include "upgrade/part/private.h"

static bool has_stopped_formers;

/* Whatever supervises the node ends all its processes once this one has exited. */
static bool may_exit(void)
{
	return !giving_is_busy() && !formers_count();
}

static bool start(struct node *node, struct error *error)
{
	service_exit_only_if(may_exit);
	return taking_prepare(node, error);
}

static void update(struct node *node)
{
	if (node_state(node) != NODE_STOPPING || has_stopped_formers)
		return;
	has_stopped_formers = true;
	formers_signal(SIGTERM);
}

static bool take_signal(struct node *node, int number)
{
	if (giving_take_signal(number))
		return true;
	if (number == SIGUSR1 || (number != SIGHUP && node_state(node) == NODE_STOPPING))
		formers_signal(number);
	return false;
}

static void leave(struct node *node)
{
	(void)node;
	giving_finish();
	formers_pause();
	formers_close();
	keeper_unfollow();
}

static bool give(struct node *node, int channel, struct error *error)
{
	return inheritance_give_fact(channel, "drained",
				     json_boolean(node_state(node) != NODE_READY), error) &&
	       formers_give(channel, error);
}

static json_t *describe(struct node *node)
{
	size_t count = formers_count();
	json_t *summary = json_array();

	(void)node;
	if (count)
		json_array_append_new(
			summary,
			json_sprintf(
				"%zu process(es) from before an upgrade still finish responses",
				count));
	return json_pack("{si sI so}", "pid", (int)getpid(), "former_processes", (json_int_t)count,
			 "summary", summary);
}

static void expose(struct node *node, struct exposition *exposition)
{
	(void)node;
	exposition_family(exposition, "ringside_former_processes", "gauge",
			  "Processes from before an upgrade that still finish responses.");
	exposition_sample(exposition, "", (double)formers_count());
}

static const struct control_route routes[] = {
	{ "POST", "/v1/upgrade", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "timeout_seconds",
	  giving_start },
	{ 0 },
};

const struct node_part upgrade_part = {
	.start = start,
	.serve = taking_take_over,
	.update = update,
	.leave = leave,
	.take_signal = take_signal,
	.upgrade = &(const struct upgrade_hooks){ .name = "node", .give = give },
	.routes = routes,
	.section = "upgrade",
	.describe = describe,
	.expose = expose,
};
