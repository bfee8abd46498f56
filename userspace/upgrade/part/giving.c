/* The old process: the call that starts an upgrade, and the retirement that follows one. */
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "base/thread.h"
#include "control/control.h"
#include "control/figures.h"
#include "edge/lifecycle.h"
#include "edge/service.h"
#include "node/machine_memory.h"
#include "store/handover.h"
#include "upgrade/launch.h"
#include "upgrade/part/attempt.h"

#define DEFAULT_TIMEOUT_S 300
#define MAX_TIMEOUT_S 3600
#define TEND_MS 50
#define CHANGES_PER_TURN 64

METRIC_COUNTER(failures, "ringside_upgrade_failures_total", "",
	       "Upgrades that failed, and left this process serving.");

static struct {
	struct attempt attempt;
	int far_end;
	bool has_succeeded;
	pthread_t thread;
	int finish_fd; /* tells the thread that no client is left */

	/* The main thread's. */
	enum {
		IDLE,
		TRYING,
		RETIRED
	} stage;
	struct control_call *call;
	struct control_service *control; /* while it has callers in retirement */
	int64_t began_ms;
	struct task concluded, tend;
	struct wakeup conclusion;
	struct timer tend_timer;

	/* Under the reload lock. */
	bool (*apply_file)(struct node *node, struct config *file, struct error *error);
	bool owes_reload;

	/* What the node has asked of this process since it retired. */
	atomic_uint stops;
	atomic_bool reopens_logs;
} giving;

/* The new process may have read the file already, and the disks must stay as they are. */
static bool put_off_reload(struct node *node, struct config *file, struct error *error)
{
	(void)node, (void)file;
	giving.owes_reload = !inheritance_has_passed();
	return error_set(error, giving.owes_reload
					? "an upgrade is running; the node reloads after it"
					: "the node has just been upgraded; repeat the reload");
}

static void hold_reloads(struct node *node)
{
	pthread_mutex_lock(&node->reload_lock);
	giving.apply_file = node->apply_file;
	node->apply_file = put_off_reload;
	pthread_mutex_unlock(&node->reload_lock);
}

static void release_reloads(struct node *node)
{
	pthread_mutex_lock(&node->reload_lock);
	if (!inheritance_has_passed())
		node->apply_file = giving.apply_file;
	if (giving.owes_reload)
		kill(getpid(), SIGHUP);
	giving.owes_reload = false;
	pthread_mutex_unlock(&node->reload_lock);
}

/* False once the node is gone. */
static bool take_order(int channel)
{
	struct message order;
	enum channel_result result = channel_receive(channel, &order, 0);

	if (message_is(&order, "signal") && message_number(&order, "number") == SIGUSR1)
		giving.reopens_logs = true;
	else if (message_is(&order, "signal"))
		giving.stops++;
	message_release(&order);
	return result != CHANNEL_CLOSED;
}

static void run_errands(struct store *store, int channel)
{
	struct pollfd events[] = { { giving.finish_fd, POLLIN, 0 },
				   { channel, POLLIN, 0 },
				   { store_change_descriptor(store), POLLIN, 0 } };

	while (!events[0].revents && take_order(channel)) {
		(void)errands_send_changes(store, channel, CHANGES_PER_TURN);
		(void)poll(events, ARRAY_LENGTH(events), -1);
	}
	(void)errands_send_changes(store, channel, store_change_count(store));
}

static void *run(void *argument)
{
	struct attempt *attempt = argument;
	struct node *node = attempt->node;
	struct error error;

	hold_reloads(node);
	giving.has_succeeded = attempt_run(attempt, giving.far_end);
	release_reloads(node);
	if (attempt->state != ATTEMPT_DECIDED && !formers_listen(node, &error))
		log_line("earlier processes are no longer heard: %s", error.text);
	if (attempt->state == ATTEMPT_DECIDED)
		formers_close();
	wakeup_send(&giving.conclusion);
	if (attempt->state != ATTEMPT_DECIDED)
		return NULL;
	run_errands(node->facts.store, attempt->channel);
	/* If the node has gone, its next start needs the disks that this process holds. */
	giving.stops += 2;
	return NULL;
}

static void tend(struct task *task)
{
	(void)task;
	if (giving.control && control_wind_down(giving.control))
		giving.control = NULL;
	if (atomic_exchange(&giving.reopens_logs, false))
		node_reopen_logs(giving.attempt.node);
	for (unsigned stops = atomic_exchange(&giving.stops, 0); stops; stops--)
		service_ask_to_stop();
	keeper_reap();
	timer_start(&giving.tend_timer, TEND_MS);
}

/* Up the list, as they leave. */
static void retire_parts(struct node *node)
{
	size_t count = 0;

	while (node_parts[count])
		count++;
	while (count--)
		if (node_parts[count]->upgrade && node_parts[count]->upgrade->retire)
			node_parts[count]->upgrade->retire(node);
}

static void retire(struct node *node, struct control_service *control)
{
	giving.stage = RETIRED;
	giving.control = control;
	keeper_unfollow();
	service_retire();
	control_retire(control);
	task_schedule(&giving.tend);
	retire_parts(node);
}

static void end_thread(void)
{
	pthread_join(giving.thread, NULL);
	close(giving.finish_fd);
}

static void report(struct control_call *call)
{
	struct attempt *attempt = &giving.attempt;
	uint64_t running = node_running_requests(attempt->node);

	if (giving.has_succeeded) {
		log_line("upgraded: process %d serves, and this one finishes %" PRIu64
			 " response(s)",
			 (int)attempt->pid, running);
		control_reply(call, 200,
			      json_pack("{si si sI sI}", "pid", (int)attempt->pid, "former_pid",
					(int)getpid(), "running_requests", (json_int_t)running,
					"duration_ms",
					(json_int_t)(clock_monotonic_ms() - giving.began_ms)));
	} else if (attempt->state == ATTEMPT_DECIDED) {
		log_line("%s, so the node stops", attempt->error.text);
		control_reply_fault(call, CONTROL_FAILED, "%s, so the node stops",
				    attempt->error.text);
	} else {
		metric_add(&failures, 1);
		log_line("upgrade failed, so this process serves on: %s", attempt->error.text);
		control_reply_fault(call, CONTROL_REJECTED, "%s", attempt->error.text);
	}
}

static void conclude(struct task *task)
{
	struct control_call *call = giving.call;
	struct control_service *control = call->service;
	struct attempt *attempt = &giving.attempt;

	(void)task;
	report(call);
	control_call_resume(call);
	if (attempt->state == ATTEMPT_DECIDED) {
		retire(attempt->node, control);
		return;
	}
	end_thread();
	close(attempt->channel);
	giving.stage = IDLE;
}

/* The new process starts about as large as this one is, for it loads the same indexes. */
static bool check_memory(struct control_call *call)
{
	uint64_t limit = machine_memory_bytes("/proc/self/cgroup", "/sys/fs/cgroup");
	struct control_process process;

	control_read_process(&process);

	uint64_t own = process.anonymous_bytes, processes = formers_count() + 2;

	return own * processes <= limit ||
	       control_fail(call, CONTROL_CONFLICT,
			    "%" PRIu64 " processes of %" PRIu64 " MiB may not fit in %" PRIu64
			    " MiB of memory; restart the node instead",
			    processes, (uint64_t)(own / MIB), (uint64_t)(limit / MIB));
}

/* From a query. Anything but digits is 0. */
static double number_in(const json_t *text)
{
	uint64_t number;

	return slice_to_u64(slice_from_string(json_string_value(text)), &number) ? (double)number
										 : 0;
}

static bool check(struct control_call *call, int64_t *timeout_ms)
{
	const json_t *timeout = json_object_get(call->input, "timeout_seconds");
	double timeout_s = timeout ? json_number_value(timeout) : DEFAULT_TIMEOUT_S;

	if (json_is_string(timeout))
		timeout_s = number_in(timeout);
	if (!(timeout_s > 0 && timeout_s <= MAX_TIMEOUT_S))
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "\"timeout_seconds\" must be a number above 0, and at most %d",
				    MAX_TIMEOUT_S);
	*timeout_ms = (int64_t)(timeout_s * 1000);
	if (service_is_stopping())
		return control_fail(call, CONTROL_CONFLICT, "the node is stopping");
	if (giving.stage != IDLE)
		return control_fail(call, CONTROL_CONFLICT, "another upgrade is running");
	if (formers_count() == UPGRADE_MAX_FORMERS)
		return control_fail(call, CONTROL_CONFLICT,
				    "%d earlier processes are still finishing responses; wait for "
				    "one, or restart the node",
				    UPGRADE_MAX_FORMERS);
	return check_memory(call);
}

static bool start_thread(struct error *error)
{
	int ends[2];

	if (!keeper_prepare(error) || !channel_pair(ends, error))
		return false;
	giving.attempt.channel = ends[0];
	giving.far_end = ends[1];
	giving.finish_fd = eventfd(0, EFD_CLOEXEC);
	if (giving.finish_fd < 0)
		error_format(error, "no descriptor is left; raise the limit on open files");
	else if (thread_start(&giving.thread, "upgrade", run, &giving.attempt, error))
		return true;
	else
		close(giving.finish_fd);
	close(ends[0]);
	close(ends[1]);
	return false;
}

void giving_start(struct control_call *call)
{
	struct error error;
	int64_t timeout_ms;

	if (!check(call, &timeout_ms))
		return;
	giving.attempt = (struct attempt){ .node = call->service->node, .timeout_ms = timeout_ms };
	giving.call = call;
	giving.began_ms = clock_monotonic_ms();
	task_init(&giving.concluded, conclude);
	task_init(&giving.tend, tend);
	timer_init(&giving.tend_timer, &giving.tend);
	wakeup_init(&giving.conclusion, &giving.concluded);
	log_line("upgrading to %s", launch_binary_path());
	if (!start_thread(&error)) {
		control_reply_fault(call, CONTROL_FAILED, "%s", error.text);
		return;
	}
	giving.stage = TRYING;
	control_call_suspend(call);
}

bool giving_is_busy(void)
{
	return giving.stage == TRYING || giving.control;
}

bool giving_take_signal(int number)
{
	struct attempt *attempt = &giving.attempt;
	enum attempt_state open = ATTEMPT_OPEN;

	if (giving.stage == IDLE)
		return false;
	if ((number == SIGTERM || number == SIGINT) &&
	    atomic_compare_exchange_strong(&attempt->state, &open, ATTEMPT_CANCELLED))
		shutdown(attempt->channel, SHUT_RDWR);
	if (attempt->state != ATTEMPT_DECIDED)
		return false;
	if (keeper_pass_signal(number))
		return true;
	/* Later, whoever signals this process means it, and not the node. */
	if (giving.stage == RETIRED && number != SIGHUP)
		return false;
	(void)errands_send_signal(attempt->channel, number);
	return true;
}

void giving_finish(void)
{
	if (giving.stage != RETIRED)
		return;
	timer_stop(&giving.tend_timer);
	task_cancel(&giving.tend);
	(void)eventfd_write(giving.finish_fd, 1);
	end_thread();
}

void giving_disconnect(void)
{
	if (giving.stage == RETIRED)
		close(giving.attempt.channel);
}
