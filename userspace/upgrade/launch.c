#include "upgrade/launch.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/pidfd.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "upgrade/channel.h"

#define LAUNCHER_COMMAND "--launch"
#define PASSED_FD 3
#define PASSED_FD_TEXT "3"
#define HANDOVER_OPTION "--handover=" PASSED_FD_TEXT
#define WRONG_USAGE 2

static char *const *own_arguments;

const char *launch_binary_path(void)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): that is how the kernel gives it */
	return (const char *)getauxval(AT_EXECFN);
}

static size_t count_words(char *const *words)
{
	size_t count = 0;

	while (words[count])
		count++;
	return count;
}

/* In a session of its own, since a terminal's signals reach it through the first process. */
static pid_t spawn(const char *path, char *const *arguments, int fd)
{
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	pid_t pid = -1;

	posix_spawn_file_actions_init(&actions);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);

	int failure = posix_spawn_file_actions_adddup2(&actions, fd, PASSED_FD);

	failure = failure ?: posix_spawn_file_actions_addclosefrom_np(&actions, PASSED_FD + 1);
	failure = failure ?: posix_spawn(&pid, path, &actions, &attributes, arguments, environ);
	posix_spawnattr_destroy(&attributes);
	posix_spawn_file_actions_destroy(&actions);
	errno = failure;
	return failure ? -1 : pid;
}

/* The launcher is this binary, which the kernel still has even if its file has been replaced. */
pid_t launch_start(int line)
{
	size_t count = count_words(own_arguments);
	char **words = calloc(count + 5, sizeof(*words));

	if (!words)
		return -1;
	count -= strcmp(own_arguments[count - 1], HANDOVER_OPTION) == 0;
	words[0] = "ringside-launcher";
	words[1] = LAUNCHER_COMMAND;
	words[2] = (char *)launch_binary_path();
	memcpy(words + 3, own_arguments, count * sizeof(*words));
	words[3 + count] = HANDOVER_OPTION;

	pid_t pid = spawn("/proc/self/exe", words, line);

	free(words);
	return pid;
}

static void report(const char *name, int number)
{
	(void)channel_send(PASSED_FD, json_pack("{ss si}", "type", "ended", name, number), -1);
}

static void watch(pid_t pid)
{
	struct pollfd events[] = { { PASSED_FD, POLLIN, 0 }, { pidfd_open(pid, 0), POLLIN, 0 } };
	struct message order;
	int status = 0;

	while (poll(events, ARRAY_LENGTH(events), -1) <= 0)
		continue;
	if (channel_receive(PASSED_FD, &order, 0) == CHANNEL_MESSAGE &&
	    message_is(&order, "release"))
		return;
	if (!events[1].revents)
		kill(pid, SIGKILL);
	waitpid(pid, &status, 0);
	if (WIFSIGNALED(status))
		report("signal", WTERMSIG(status));
	else
		report("status", WEXITSTATUS(status));
}

void launch_run_if_asked(char *const *arguments)
{
	struct message order;

	own_arguments = arguments;
	if (count_words(arguments) < 4 || strcmp(arguments[1], LAUNCHER_COMMAND) != 0)
		return;
	if (fcntl(PASSED_FD, F_GETFD) < 0 ||
	    channel_receive(PASSED_FD, &order, CHANNEL_FOREVER) != CHANNEL_MESSAGE)
		_exit(1);
	(void)signal(SIGCHLD, SIG_DFL);
	/* It names the first process. Without it, the watchdog is the main one's. */
	unsetenv("WATCHDOG_PID");

	pid_t pid = spawn(arguments[2], arguments + 3, order.fd);

	if (pid < 0)
		report("errno", errno);
	message_release(&order);
	if (pid > 0)
		watch(pid);
	_exit(0);
}

bool launch_begin(int line, int channel)
{
	return channel_send(line, json_pack("{ss}", "type", "start"), channel);
}

static void await_end(int line)
{
	struct message message;

	while (channel_receive(line, &message, CHANNEL_FOREVER) == CHANNEL_MESSAGE)
		message_release(&message);
}

void launch_release(int line)
{
	if (channel_say(line, "release"))
		await_end(line);
}

static void describe_end(const struct message *report, struct error *fate)
{
	const char *path = launch_binary_path();
	int status = (int)message_number(report, "status");

	if (message_number(report, "errno"))
		error_format(fate, "cannot start %s: %s", path,
			     strerror((int)message_number(report, "errno")));
	else if (message_number(report, "signal"))
		error_format(fate, "%s was ended by a signal: %s", path,
			     strsignal((int)message_number(report, "signal")));
	else
		error_format(fate, "%s exited with status %d; %s", path, status,
			     status == WRONG_USAGE
				     ? "a release without `ringside upgrade` needs a restart"
				     : "the node's log may say why");
}

bool launch_end(int line, int64_t grace_ms, struct error *fate)
{
	struct message report;
	bool has_ended =
		channel_receive(line, &report, clock_monotonic_ms() + grace_ms) == CHANNEL_MESSAGE;

	if (has_ended)
		describe_end(&report, fate);
	message_release(&report);
	shutdown(line, SHUT_WR);
	await_end(line);
	return has_ended;
}
