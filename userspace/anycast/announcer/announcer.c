#include "anycast/announcer/announcer.h"

#include <errno.h>
#include <signal.h>
#include <systemd/sd-daemon.h>

#include "anycast/announcer/beacon.h"
#include "anycast/announcer/bird_control.h"
#include "anycast/announcer/hook.h"
#include "anycast/announcer/probe.h"
#include "base/clock.h"
#include "base/log.h"

#define HOOK_POLL_MS 20

struct announcer {
	const struct config_anycast *settings;
	struct prober *prober;
	struct decision decision;
	struct beacon beacon;
	struct hook hook;
	timer_t watchdog;
	sigset_t stop_signals;
	unsigned stop_requests;
};

static void keep_alive(void *context)
{
	struct announcer *announcer = context;
	int64_t limit_ms = announcer->settings->watchdog_ms;
	struct itimerspec limit = { .it_value = { limit_ms / 1000, limit_ms % 1000 * 1000000 } };

	timer_settime(announcer->watchdog, 0, &limit, NULL);
	hook_tend(&announcer->hook);
	if (sigtimedwait(&announcer->stop_signals, NULL, &(struct timespec){ 0 }) > 0)
		announcer->stop_requests++;
	sd_notify(0, "WATCHDOG=1");
}

/* The hook comes before the log, which may be slow. */
static void publish(struct announcer *announcer, bool state_changed)
{
	const struct anycast_report *route = &announcer->decision.route;
	const char *state = route_state_name(route->state);

	if (state_changed)
		hook_start(&announcer->hook, announcer->settings, route);
	log_line("route %s: %s", state, route->reason);
	sd_notifyf(0, "STATUS=%s: %s", state, route->reason);
}

static bool decide(struct announcer *announcer, const struct observation *seen, struct error *error)
{
	const struct anycast_report *route = &announcer->decision.route;
	struct anycast_report before = *route;

	decision_observe(&announcer->decision, seen, clock_monotonic_ms());
	if (route->state != before.state && !beacon_show(&announcer->beacon, route->state, error))
		return false;
	if (route->state != before.state || strcmp(route->reason, before.reason) != 0)
		publish(announcer, route->state != before.state);
	return true;
}

static bool is_done(const struct announcer *announcer)
{
	return announcer->stop_requests >
	       (announcer->decision.route.state == ROUTE_WITHDRAWN ? 0 : 1);
}

static bool watch(struct announcer *announcer, struct error *error)
{
	struct observation seen;

	publish(announcer, true);
	sd_notify(0, "READY=1");
	keep_alive(announcer);
	while (!is_done(announcer)) {
		int64_t next_ms = clock_monotonic_ms() + announcer->settings->probe.interval_ms;

		prober_observe(announcer->prober, &announcer->decision.route, &seen);
		seen.draining |= announcer->stop_requests > 0;
		if (!decide(announcer, &seen, error))
			return false;
		prober_rest(announcer->prober, next_ms);
	}
	return true;
}

/* Whatever ended the watch, the daemon and a speaker behind hooks must hear of it. */
static void sign_off(struct announcer *announcer)
{
	struct anycast_report *route = &announcer->decision.route;
	bool was_on_air = route->state != ROUTE_WITHDRAWN;
	struct observation ignored;

	beacon_close(&announcer->beacon);
	*route = (struct anycast_report){ .reason = "the announcer has stopped" };
	publish(announcer, was_on_air);
	prober_observe(announcer->prober, route, &ignored);
	while (announcer->hook.pid)
		prober_rest(announcer->prober, clock_monotonic_ms() + HOOK_POLL_MS);
}

bool announcer_run(const struct config *config, const char *socket_path, struct error *error)
{
	/* The kernel delivers this even to a stopped process, and the devices go with it. */
	struct sigevent death = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL };
	struct announcer announcer = { .settings = config->anycast };
	bool ok;

	sigemptyset(&announcer.stop_signals);
	sigaddset(&announcer.stop_signals, SIGTERM);
	sigaddset(&announcer.stop_signals, SIGINT);
	sigprocmask(SIG_BLOCK, &announcer.stop_signals, NULL);
	signal(SIGPIPE, SIG_IGN);
	if (timer_create(CLOCK_MONOTONIC, &death, &announcer.watchdog) != 0)
		return error_set(error, "cannot create the watchdog's timer: %s; raise ulimit -i",
				 strerror(errno));
	decision_init(&announcer.decision, config->anycast, clock_monotonic_ms());
	announcer.prober = prober_create(config, socket_path, keep_alive, &announcer);
	ok = beacon_open(&announcer.beacon, &config->service_addresses, error) &&
	     (announcer.prober || error_set(error, "out of memory"));
	if (ok) {
		bird_confine_bfd_ports(config->anycast);
		ok = watch(&announcer, error);
		sign_off(&announcer);
	}
	timer_delete(announcer.watchdog);
	beacon_close(&announcer.beacon);
	prober_destroy(announcer.prober);
	return ok;
}
