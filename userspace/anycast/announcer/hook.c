#include "anycast/announcer/hook.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "base/log.h"

#define STATUS_NOT_RUN 127

static bool describe_in_environment(const struct config_anycast *settings,
				    const struct anycast_report *route)
{
	char text[ANYCAST_PREFIX_TEXT_BYTES];
	struct buffer prefixes = { 0 };

	for (size_t i = 0; i < settings->prefixes.count; i++)
		buffer_printf(&prefixes, "%s%s", i ? " " : "",
			      anycast_format_prefix(&settings->prefixes.items[i], text));
	buffer_append(&prefixes, slice_make("", 1));

	bool ok = !prefixes.failed && !setenv("RINGSIDE_PREFIXES", prefixes.data, 1) &&
		  !setenv("RINGSIDE_ROUTE", route_state_name(route->state), 1) &&
		  !setenv("RINGSIDE_REASON", route->reason, 1) && !unsetenv("NOTIFY_SOCKET");

	buffer_release(&prefixes);
	return ok;
}

/* Descriptors go first: a child that hangs on its way to the program must not hold the route. */
static _Noreturn void become(const struct string_list *command,
			     const struct config_anycast *settings,
			     const struct anycast_report *route)
{
	char **words = calloc(command->count + 1, sizeof(*words));
	sigset_t none;

	closefrom(STDERR_FILENO + 1);
	setpgid(0, 0);
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	signal(SIGPIPE, SIG_DFL);
	if (words && describe_in_environment(settings, route)) {
		memcpy(words, command->items, command->count * sizeof(*words));
		execv(command->items[0], words);
	}
	log_line("cannot run the hook %s: %s", command->items[0], strerror(errno));
	_exit(STATUS_NOT_RUN);
}

static void cut_short(struct hook *hook, const char *why)
{
	log_line("killing the hook %s, which %s", hook->program, why);
	kill(-hook->pid, SIGKILL);
	hook->pid = 0;
}

void hook_start(struct hook *hook, const struct config_anycast *settings,
		const struct anycast_report *route)
{
	const struct config_hooks *hooks = &settings->hooks;
	const struct string_list *command = route->state == ROUTE_ANNOUNCED   ? &hooks->announce
					    : route->state == ROUTE_WITHDRAWN ? &hooks->withdraw
									      : &hooks->degrade;

	if (!command->count)
		return;
	hook_tend(hook);
	if (hook->pid)
		cut_short(hook, "a newer change has overtaken");

	/* posix_spawn() would suspend this process for as long as the program takes to load. */
	pid_t pid = fork();

	if (pid == 0)
		become(command, settings, route);
	if (pid < 0) {
		log_line("cannot start the hook %s: %s", command->items[0], strerror(errno));
		return;
	}
	setpgid(pid, pid);
	*hook = (struct hook){ pid, command->items[0], clock_monotonic_ms() + hooks->timeout_ms };
}

void hook_tend(struct hook *hook)
{
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		if (pid != hook->pid)
			continue;
		if (WIFSIGNALED(status))
			log_line("the hook %s died of signal %d", hook->program, WTERMSIG(status));
		else if (status)
			log_line("the hook %s exited with %d", hook->program, WEXITSTATUS(status));
		hook->pid = 0;
	}
	if (hook->pid && clock_monotonic_ms() >= hook->deadline_ms)
		cut_short(hook, "has run out of time");
}
