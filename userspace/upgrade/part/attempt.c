#include "upgrade/part/attempt.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/clock.h"
#include "purge/handover.h"
#include "store/handover.h"
#include "upgrade/launch.h"

/* For a new process to say hello, and for one that has failed to exit. */
#define HELLO_MS 20000
#define EXIT_GRACE_MS 2000

struct talk {
	struct attempt *attempt;
	json_t *taken;
	bool has_stores, has_purges, is_ready;
	bool has_left; /* without a word, so that only the launcher knows why */
};

static bool greet(struct talk *talk, const struct message *hello)
{
	struct attempt *attempt = talk->attempt;

	if (message_number(hello, "version") != CHANNEL_VERSION)
		return error_set(&attempt->error,
				 "%s takes over by version %" PRId64 " of the handover, and this "
				 "node has version %d; restart it instead",
				 launch_binary_path(), message_number(hello, "version"),
				 CHANNEL_VERSION);
	attempt->pid = (pid_t)message_number(hello, "pid");
	return inheritance_give_offers(attempt->channel, &attempt->error);
}

static bool give(struct talk *talk, const char *name)
{
	struct attempt *attempt = talk->attempt;

	talk->has_stores |= strcmp(name, "stores") == 0;
	talk->has_purges |= strcmp(name, "purges") == 0;
	/* They ask for changes to what is about to be frozen. */
	formers_pause();
	for_each_upgrade_hooks(hooks) if (hooks->give &&
					  strcmp(hooks->name, name) ==
						  0) return hooks->give(attempt->node,
									attempt->channel,
									&attempt->error);
	return true;
}

static bool take_reason(struct attempt *attempt, const struct message *message)
{
	struct blob *reason = message_bytes(message, sizeof(attempt->error.text));

	error_format(&attempt->error, "%.*s", reason ? (int)reason->size : INT_MAX,
		     reason ? reason->data : "the new process has failed");
	blob_drop(reason);
	return false;
}

static bool answer(struct talk *talk, const struct message *message)
{
	struct attempt *attempt = talk->attempt;

	if (message_is(message, "failed"))
		return take_reason(attempt, message);
	if (message_is(message, "took"))
		return json_object_set_new(talk->taken, message_text(message, "name"),
					   json_true()) == 0 ||
		       error_set(&attempt->error, "out of memory");
	talk->is_ready = message_is(message, "ready");
	if (!message_is(message, "hello") && !message_is(message, "ask"))
		return message->body || error_set(&attempt->error, "a message could not be read");
	if (!(message_is(message, "hello") ? greet(talk, message)
					   : give(talk, message_text(message, "hook"))))
		return false;
	(void)channel_say(attempt->channel, "done");
	return true;
}

static bool await_readiness(struct talk *talk)
{
	struct attempt *attempt = talk->attempt;
	int64_t began_ms = clock_monotonic_ms();
	bool goes_on = true;

	while (goes_on && !talk->is_ready) {
		int64_t limit_ms =
			attempt->pid ? attempt->timeout_ms : MIN(attempt->timeout_ms, HELLO_MS);
		struct message message;
		enum channel_result result =
			channel_receive(attempt->channel, &message, began_ms + limit_ms);

		if (result == CHANNEL_SILENT)
			return error_set(&attempt->error, "%s %s within %.3g s, so it was ended",
					 launch_binary_path(),
					 attempt->pid ? "was not ready" : "did not answer",
					 (double)limit_ms / 1000);
		talk->has_left = result == CHANNEL_CLOSED;
		goes_on = talk->has_left ? error_set(&attempt->error, "%s has not taken over",
						     launch_binary_path())
					 : answer(talk, &message);
		message_release(&message);
	}
	return goes_on && ((attempt->pid > 0 && talk->has_stores && talk->has_purges) ||
			   error_set(&attempt->error, "the new process has skipped a step"));
}

/* The bulk of the changes goes while there is still a way back. */
static bool decide(struct talk *talk)
{
	struct attempt *attempt = talk->attempt;
	struct store *store = attempt->node->facts.store;
	enum attempt_state open = ATTEMPT_OPEN;

	talk->has_left = !errands_send_changes(store, attempt->channel, store_change_count(store));
	if (talk->has_left)
		return error_set(&attempt->error, "the new process has stopped listening");
	if (store_has_lost_changes(store))
		return error_set(&attempt->error,
				 "too many objects were dropped meanwhile; try again");
	return atomic_compare_exchange_strong(&attempt->state, &open, ATTEMPT_DECIDED);
}

static void roll_back(struct talk *talk, int line)
{
	struct attempt *attempt = talk->attempt;
	struct error fate;

	shutdown(attempt->channel, SHUT_RDWR);
	if (line >= 0 && launch_end(line, EXIT_GRACE_MS, &fate) && talk->has_left)
		attempt->error = fate;
	if (attempt->state == ATTEMPT_CANCELLED)
		error_format(&attempt->error, "the node is stopping");
	for_each_upgrade_hooks(hooks) if (hooks->take_back) hooks->take_back(attempt->node);
}

static bool commit(struct talk *talk, int line)
{
	struct attempt *attempt = talk->attempt;
	struct node *node = attempt->node;
	struct store *store = node->facts.store;
	struct message message;

	launch_release(line);
	sd_notifyf(0, "MAINPID=%d", (int)attempt->pid);
	inheritance_pass(talk->taken);
	for_each_upgrade_hooks(hooks) if (hooks->let_go) hooks->let_go(node);
	(void)errands_send_changes(store, attempt->channel, store_change_count(store));
	(void)channel_send(
		attempt->channel,
		json_pack("{ss sb}", "type", "commit", "draining", node_is_draining(node)), -1);
	/* Only now, since a purge that came ahead of the commit could not be answered. */
	purge_log_let_go(node->facts.purges, errands_forward_purge, &attempt->channel);

	bool serves =
		channel_receive(attempt->channel, &message, CHANNEL_FOREVER) == CHANNEL_MESSAGE &&
		message_is(&message, "serving");

	message_release(&message);
	return serves || error_set(&attempt->error, "the new process died as it took over");
}

/* Returns the line to the launcher, or -1. `launcher` is set if that is this process's child. */
static int start_launcher(struct node *node, pid_t *launcher, struct error *error)
{
	int ends[2] = { -1, -1 };

	if (node->opener) {
		ends[0] = opener_launch(node->opener);
	} else if (channel_pair(ends, error)) {
		*launcher = launch_start(ends[1]);

		int cause = errno;

		close(ends[1]);
		if (*launcher < 0)
			close(ends[0]);
		ends[0] = *launcher < 0 ? -1 : ends[0];
		errno = cause;
	}
	if (ends[0] < 0)
		error_format(error, "cannot start a process: %s", strerror(errno));
	return ends[0];
}

bool attempt_run(struct attempt *attempt, int far_end)
{
	struct talk talk = { .attempt = attempt, .taken = json_object() };
	pid_t launcher = -1;
	int line = start_launcher(attempt->node, &launcher, &attempt->error);
	bool done = line >= 0 && (launch_begin(line, far_end) ||
				  error_set(&attempt->error, "cannot reach the launcher"));

	close(far_end);
	done = done && (talk.taken || error_set(&attempt->error, "out of memory")) &&
	       await_readiness(&talk) && decide(&talk);
	if (done)
		done = commit(&talk, line);
	else
		roll_back(&talk, line);
	if (launcher > 0)
		waitpid(launcher, NULL, 0);
	if (line >= 0)
		close(line);
	json_decref(talk.taken);
	return done;
}
