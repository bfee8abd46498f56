/*
 * A shell, a container and most supervisors know a node only by the process that they started. So
 * unless systemd can be told of the new one, that process stays: it passes its signals on, exits as
 * the node does, and takes the node with it if it is killed.
 */
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "edge/service.h"
#include "upgrade/part/part.h"
#include "upgrade/part/private.h"

#define LINE_NAME "keeper"
#define SIGNAL_STATUS 128
#define REAP_MS 1000

static int keepers_end = -1, nodes_end = -1;
static bool was_upgraded;

/* The keeper's. */
static pid_t node_pid;
static int node_status = -1;
static bool node_has_hung_up;

/* The node's. */
static struct operation watch;
static bool follows;

bool keeper_prepare(struct error *error)
{
	int ends[2];

	if (was_upgraded || keepers_end >= 0 || getenv("NOTIFY_SOCKET"))
		return true;
	if (!channel_pair(ends, error))
		return false;
	prctl(PR_SET_CHILD_SUBREAPER, 1);
	keepers_end = ends[0];
	nodes_end = ends[1];
	inheritance_offer(LINE_NAME, nodes_end);
	return true;
}

bool keeper_pass_signal(int number)
{
	if (keepers_end >= 0)
		(void)errands_send_signal(keepers_end, number);
	return keepers_end >= 0;
}

static void hear_from_node(void)
{
	struct message message;
	enum channel_result result;

	while ((result = channel_receive(keepers_end, &message, 0)) == CHANNEL_MESSAGE) {
		if (message_is(&message, "serving"))
			node_pid = (pid_t)message_number(&message, "pid");
		message_release(&message);
	}
	node_has_hung_up = result == CHANNEL_CLOSED;
}

static void note_exit(pid_t pid, int status)
{
	if (pid == node_pid)
		node_status = WIFSIGNALED(status) ? SIGNAL_STATUS + WTERMSIG(status)
						  : WEXITSTATUS(status);
}

/* Every later process ends as a child of this one. */
void keeper_reap(void)
{
	int status;

	if (keepers_end < 0)
		return;
	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		hear_from_node();
		note_exit(pid, status);
	}
}

int upgrade_outlast(int own_status)
{
	giving_disconnect();
	if (keepers_end < 0 || !inheritance_has_passed())
		return own_status;

	struct pollfd events[] = { { keepers_end, POLLIN, 0 },
				   { service_open_signals(), POLLIN, 0 } };
	int status;

	prctl(PR_SET_NAME, "ringside-keeper");
	malloc_trim(0);
	for (hear_from_node(); !node_has_hung_up; hear_from_node()) {
		(void)poll(events, ARRAY_LENGTH(events), REAP_MS);
		for (int number; (number = service_next_signal(events[1].fd));)
			keeper_pass_signal(number);
		keeper_reap();
	}
	close(events[1].fd);
	if (node_status < 0 && node_pid && waitpid(node_pid, &status, 0) == node_pid)
		note_exit(node_pid, status);
	return node_status < 0 ? EXIT_FAILURE : node_status;
}

void keeper_inherit(void)
{
	was_upgraded = true;
	nodes_end = inheritance_take(LINE_NAME);
	if (nodes_end >= 0)
		inheritance_offer(LINE_NAME, nodes_end);
}

static void take_signals(struct operation *operation, int result, unsigned flags)
{
	struct message message;
	enum channel_result received;

	(void)result, (void)flags;
	if (!follows)
		return;
	while ((received = channel_receive(nodes_end, &message, 0)) == CHANNEL_MESSAGE) {
		if (message_is(&message, "signal"))
			kill(getpid(), (int)message_number(&message, "number"));
		message_release(&message);
	}
	if (received == CHANNEL_CLOSED) {
		log_line("the process that the node was started as has been killed");
		kill(getpid(), SIGKILL);
	}
	io_uring_prep_poll_add(loop_prepare(operation), nodes_end, POLLIN);
}

void keeper_follow(void)
{
	if (nodes_end < 0)
		return;
	(void)channel_send(nodes_end, json_pack("{ss si}", "type", "serving", "pid", (int)getpid()),
			   -1);
	follows = true;
	watch.complete = take_signals;
	io_uring_prep_poll_add(loop_prepare(&watch), nodes_end, POLLIN);
}

/* The node's end stays open in the last process, so that the keeper sees when that one is gone. */
void keeper_unfollow(void)
{
	if (follows)
		loop_cancel(&watch);
	follows = false;
	if (nodes_end < 0 || !inheritance_has_passed())
		return;
	inheritance_withdraw(nodes_end);
	close(nodes_end);
	nodes_end = -1;
}
