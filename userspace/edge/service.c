#include "edge/service.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/log.h"
#include "edge/lifecycle.h"
#include "upgrade/inheritance.h"

#define TICK_MS 1000
#define EXIT_POLL_MS 10
#define EXIT_PATIENCE_MS 5000 /* after the responses were cut */

struct service {
	struct node *node;

	int signal_fd;
	struct operation signal_wait;
	bool waits_for_signal;

	struct task tick;
	struct timer tick_timer;
	int64_t tick_ms;
	bool has_watchdog;

	struct offload *reloader;
	struct offload_job reload;
	struct task reloaded;
	bool is_reloading, must_reload_again;

	struct task withdrawn, deadline, drained;
	struct timer deadline_timer, exit_timer;
	bool (*may_exit)(void);
	int64_t hurried_ms;
	bool is_asked_to_stop, has_deadline, is_retired, is_drained;
};

/* Signals are the whole process's, so it has only one. */
static struct service *running;

static sigset_t handled_signals(void)
{
	static const int numbers[] = { SIGTERM, SIGINT, SIGHUP, SIGUSR1 };
	sigset_t signals;

	sigemptyset(&signals);
	for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++)
		sigaddset(&signals, numbers[i]);
	return signals;
}

void service_block_signals(void)
{
	sigset_t signals = handled_signals();

	sigprocmask(SIG_BLOCK, &signals, NULL);
}

int service_open_signals(void)
{
	sigset_t signals = handled_signals();

	return signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
}

int service_next_signal(int fd)
{
	struct signalfd_siginfo signal;

	return read(fd, &signal, sizeof(signal)) == sizeof(signal) ? (int)signal.ssi_signo : 0;
}

/* A hung worker silences the watchdog, so that systemd restarts the service. */
static void tick(struct task *task)
{
	struct service *service = CONTAINER_OF(task, struct service, tick);

	if (node_tick(service->node) && service->has_watchdog && !inheritance_has_passed())
		sd_notify(0, "WATCHDOG=1");
	timer_start(&service->tick_timer, service->tick_ms);
}

static void leave_if_idle(struct service *service)
{
	if (service->is_drained && !service->is_reloading && !service->waits_for_signal)
		loop_stop();
}

static void run_reload(struct offload_job *job)
{
	struct node_reload_report report;
	struct error error;

	node_reload(CONTAINER_OF(job, struct service, reload)->node, &report, &error);
}

/* The running reload may have read the file before the change that this signal is about. */
static void start_reload(struct service *service)
{
	if (node_state(service->node) == NODE_STOPPING)
		return;
	service->must_reload_again = service->is_reloading;
	if (service->is_reloading)
		return;
	service->is_reloading = true;
	offload_submit(service->reloader, &service->reload, run_reload, &service->reloaded);
}

static void end_reload(struct task *task)
{
	struct service *service = CONTAINER_OF(task, struct service, reloaded);

	service->is_reloading = false;
	if (service->must_reload_again)
		start_reload(service);
	leave_if_idle(service);
}

static void hurry(struct task *task)
{
	struct service *service = CONTAINER_OF(task, struct service, deadline);
	struct node *node = service->node;

	service->hurried_ms = service->hurried_ms ?: loop_now_ms();
	log_line("cutting the responses that are still running: %" PRIu64,
		 node_running_requests(node));
	node_hurry(node);
}

static void stop(struct service *service)
{
	const struct node_presence *presence = node_facts(service->node)->presence;
	struct zone_set *zone_set;

	service->is_asked_to_stop = true;
	if (service->has_deadline) {
		task_schedule(&service->deadline);
		return;
	}
	if (!service->is_retired) {
		sd_notify(0, "STOPPING=1");
		if (presence && presence->delay_stop(service->node, &service->withdrawn))
			return;
		node_stop(service->node, &service->drained);
		log_line("stopping");
	}
	service->has_deadline = true;
	zone_set = node_hold_zones(service->node);
	timer_start(&service->deadline_timer, zone_set->config->shutdown_timeout_ms);
	zone_set_drop(zone_set);
}

void service_ask_to_stop(void)
{
	stop(running);
}

bool service_is_stopping(void)
{
	return !running || running->is_asked_to_stop;
}

void service_retire(void)
{
	running->is_retired = true;
	node_retire(running->node, &running->drained);
}

void service_exit_only_if(bool (*may_exit)(void))
{
	if (running)
		running->may_exit = may_exit;
}

static void note_withdrawn(struct task *task)
{
	stop(CONTAINER_OF(task, struct service, withdrawn));
}

static void note_drained(struct task *task)
{
	struct service *service = CONTAINER_OF(task, struct service, drained);

	if (service->may_exit && !service->may_exit() &&
	    (!service->hurried_ms || loop_now_ms() - service->hurried_ms < EXIT_PATIENCE_MS)) {
		timer_start(&service->exit_timer, EXIT_POLL_MS);
		return;
	}
	service->is_drained = true;
	loop_cancel(&service->signal_wait);
}

static void handle_signal(struct service *service, int number)
{
	for_each_part(part)
		if (part->take_signal && part->take_signal(service->node, number))
			return;
	if (number == SIGHUP)
		start_reload(service);
	else if (number == SIGUSR1)
		node_reopen_logs(service->node);
	else
		stop(service);
}

static void wait_for_signal(struct service *service)
{
	service->waits_for_signal = true;
	io_uring_prep_poll_add(loop_prepare(&service->signal_wait), service->signal_fd, POLLIN);
}

static void take_signals(struct operation *operation, int result, unsigned flags)
{
	struct service *service = CONTAINER_OF(operation, struct service, signal_wait);

	(void)result;
	(void)flags;
	service->waits_for_signal = false;
	if (service->is_drained) {
		leave_if_idle(service);
		return;
	}
	for (int number; (number = service_next_signal(service->signal_fd));)
		handle_signal(service, number);
	wait_for_signal(service);
}

static void run_until_drained(struct service *service)
{
	uint64_t watchdog_us;

	service->has_watchdog = sd_watchdog_enabled(0, &watchdog_us) > 0;
	if (service->has_watchdog)
		service->tick_ms = (int64_t)MIN(watchdog_us / 4000 + 1, TICK_MS);
	task_init(&service->tick, tick);
	task_init(&service->reloaded, end_reload);
	task_init(&service->withdrawn, note_withdrawn);
	task_init(&service->deadline, hurry);
	task_init(&service->drained, note_drained);
	timer_init(&service->tick_timer, &service->tick);
	timer_init(&service->deadline_timer, &service->deadline);
	timer_init(&service->exit_timer, &service->drained);
	timer_start(&service->tick_timer, service->tick_ms);
	wait_for_signal(service);
	sd_notify(0, "READY=1");
	loop_run();
	timer_stop(&service->tick_timer);
	timer_stop(&service->deadline_timer);
	task_cancel(&service->tick);
	task_cancel(&service->deadline);
}

bool service_run(struct node *node, struct error *error)
{
	struct service service = {
		.node = node,
		.signal_fd = service_open_signals(),
		.signal_wait.complete = take_signals,
		.tick_ms = TICK_MS,
	};
	bool started;

	if (service.signal_fd < 0)
		return error_set(error, "cannot wait for signals: %s; raise the descriptor limit",
				 strerror(errno));
	running = &service;
	service.reloader = offload_create(1, error);
	started = service.reloader && node_start(node, error);
	if (started)
		run_until_drained(&service);
	if (service.reloader)
		offload_destroy(service.reloader);
	close(service.signal_fd);
	running = NULL;
	return started;
}
