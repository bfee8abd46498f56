/* The new process's last step: it has everything, and only has to start accepting. */
#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "purge/feed/feed.h"
#include "purge/handover.h"
#include "upgrade/part/private.h"

#define PURGES_PATIENCE_MS 4000
#define PURGES_POLL_US 10000

/* Before the cluster hears of this process, so that a drained node never looks active. */
bool taking_prepare(struct node *node, struct error *error)
{
	if (!inheritance_is_pending())
		return true;
	if (!inheritance_ask("node", error))
		return false;
	keeper_inherit();
	formers_inherit();
	if (json_is_true(inheritance_fact("drained"))) {
		node_set_draining(node, true);
		node_ask_to_drain(node, true);
	}
	return true;
}

/* The former process first sends what it has stored and dropped since it froze its disks. */
static bool await_commit(struct node *node, int channel, struct message *commit)
{
	while (channel_receive(channel, commit, CHANNEL_FOREVER) == CHANNEL_MESSAGE) {
		if (message_is(commit, "commit"))
			return true;
		errands_run(node, commit, true);
		message_release(commit);
	}
	return false;
}

/* A mistyped etcd or parent would otherwise turn every hit into a request to the origin. */
static bool await_purges(struct node *node, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + PURGES_PATIENCE_MS;

	while (purge_log_lags(node->facts.purges)) {
		struct feed_status feed = feed_status(node->facts.feed);

		if (clock_monotonic_ms() >= deadline_ms)
			return error_set(
				error,
				"the new process cannot follow the purges of %s, so it could "
				"serve no hits: %s",
				feed.source,
				*feed.trouble.text ? feed.trouble.text : "no answer has come");
		usleep(PURGES_POLL_US);
	}
	return true;
}

static int latest_channel = -1;

static void say_serving(struct task *task)
{
	(void)task;
	(void)channel_say(latest_channel, "serving");
	close(latest_channel);
}

/* After the loop's first turn, in which the control socket becomes this process's. */
static bool say_serving_soon(int channel, struct error *error)
{
	static struct task task;

	latest_channel = fcntl(channel, F_DUPFD_CLOEXEC, 0);
	if (latest_channel < 0)
		return error_set(error, "no descriptor is left; raise the limit on open files");
	task_init(&task, say_serving);
	task_yield(&task);
	return true;
}

bool taking_take_over(struct node *node, struct error *error)
{
	struct message commit;

	if (!inheritance_is_pending())
		return true;
	if (!await_purges(node, error))
		return false;

	int channel = inheritance_declare_ready();

	if (channel >= 0)
		formers_add(channel, true);
	if (channel < 0 || !await_commit(node, channel, &commit))
		return error_set(error, "the running node has given up the upgrade");

	bool drains = message_flag(&commit, "draining");

	message_release(&commit);
	for_each_upgrade_hooks(hooks) if (hooks->take_over) hooks->take_over(node);
	if (drains != node_is_draining(node))
		node_ask_to_drain(node, drains);
	atomic_store(&node->has_started, true);
	keeper_follow();
	inheritance_settle();
	return say_serving_soon(channel, error) && formers_listen(node, error);
}
