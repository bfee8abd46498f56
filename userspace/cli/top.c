#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "cli/top_view.h"

#define TIMEOUT_S 5

/* The alternate screen without a cursor, and back. */
#define ENTER_SCREEN "\033[?1049h\033[?25l"
#define LEAVE_SCREEN "\033[?25h\033[?1049l"
#define CLEAR_LINE "\033[K"

struct top {
	const struct cli_arguments *arguments;
	int interval_ms;
	json_t *before, *now; /* `now` is NULL while the node does not answer */
	struct error error;
	int signals;
	struct termios saved;
};

static bool take_sample(struct top *top)
{
	const struct client_request request = { .method = "GET",
						.path = "/v1/status",
						.timeout_s = TIMEOUT_S };

	json_decref(top->before);
	top->before = top->now;
	top->now = client_call(top->arguments, &request, &top->error);
	return top->now;
}

static void paint(const struct top *top)
{
	struct buffer view = { 0 };
	struct winsize size = { 0 };

	ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
	if (top->now)
		top_view_draw(&view, top->before, top->now);
	else
		terminal_escape(&view, slice_from_string(top->error.text));

	struct slice rest = buffer_slice(&view);
	unsigned rows = size.ws_row ?: 24, columns = size.ws_col ?: 80;

	for (unsigned row = 1; row <= rows; row++) {
		struct slice line = row < rows ? slice_cut(&rest, '\n') : SLICE("q quits");

		line.length = MIN(line.length, columns - 1);
		printf("\033[%u;1H%.*s" CLEAR_LINE, row, SLICE_PRINT(line));
	}
	fflush(stdout);
	buffer_release(&view);
}

static void enter_screen(struct top *top)
{
	struct termios keys;

	tcgetattr(STDIN_FILENO, &top->saved);
	keys = top->saved;
	keys.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
	keys.c_cc[VMIN] = 1;
	tcsetattr(STDIN_FILENO, TCSANOW, &keys);
	fputs(ENTER_SCREEN, stdout);
}

static void leave_screen(const struct top *top)
{
	fputs(LEAVE_SCREEN, stdout);
	fflush(stdout);
	tcsetattr(STDIN_FILENO, TCSANOW, &top->saved);
}

/* False to quit. */
static bool take_signal(struct top *top)
{
	struct signalfd_siginfo signal;

	if (read(top->signals, &signal, sizeof(signal)) != sizeof(signal))
		return false;
	if (signal.ssi_signo == SIGTSTP) {
		leave_screen(top);
		raise(SIGSTOP);
		enter_screen(top);
	}
	return signal.ssi_signo == SIGTSTP || signal.ssi_signo == SIGWINCH;
}

/* Shows the latest sample for one interval. False to quit. */
static bool show_sample(struct top *top)
{
	int64_t deadline_ms = clock_monotonic_ms() + top->interval_ms;

	for (int64_t left_ms; (left_ms = deadline_ms - clock_monotonic_ms()) > 0;) {
		struct pollfd sources[] = { { STDIN_FILENO, POLLIN, 0 },
					    { top->signals, POLLIN, 0 } };
		char key;

		paint(top);
		if (poll(sources, ARRAY_LENGTH(sources), (int)left_ms + 1) < 0 && errno != EINTR)
			return false;
		if (sources[0].revents &&
		    (read(STDIN_FILENO, &key, 1) != 1 || ascii_lower(key) == 'q'))
			return false;
		if (sources[1].revents && !take_signal(top))
			return false;
	}
	return true;
}

static bool watch(struct top *top)
{
	static const int numbers[] = { SIGINT, SIGQUIT, SIGTERM, SIGHUP, SIGTSTP, SIGWINCH };
	sigset_t set;

	sigemptyset(&set);
	for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++)
		sigaddset(&set, numbers[i]);
	top->signals = signalfd(-1, &set, SFD_CLOEXEC);
	if (top->signals < 0)
		return error_set(&top->error, "cannot watch for signals: %s", strerror(errno));
	sigprocmask(SIG_BLOCK, &set, NULL);
	enter_screen(top);
	while (show_sample(top))
		take_sample(top);
	leave_screen(top);
	close(top->signals);
	return true;
}

static bool print_once(struct top *top)
{
	struct buffer view = { 0 };

	poll(NULL, 0, top->interval_ms);
	if (!take_sample(top))
		return false;
	top_view_draw(&view, top->before, top->now);
	printf("%.*s", SLICE_PRINT(buffer_slice(&view)));
	buffer_release(&view);
	return true;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	char *end;
	double interval_s = strtod(cli_value(arguments, "interval") ?: "1", &end);

	if (*end || !(interval_s >= 0.1 && interval_s <= 3600))
		return cli_wrong_usage(arguments, "--interval takes seconds, from 0.1 to 3600");

	struct top top = { .arguments = arguments, .interval_ms = (int)(interval_s * 1000) };
	bool interactive = isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
	bool done = take_sample(&top) && (interactive ? watch(&top) : print_once(&top));

	json_decref(top.before);
	json_decref(top.now);
	return done ? CLI_DONE : cli_fail(&top.error);
}

static const struct cli_option options[] = {
	{ "interval", "SECONDS", "The time between updates; by default 1.", false },
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command top_command = {
	.name = "top",
	.summary = "Watch the node's traffic, disks and zones live.",
	.details = "q quits. Without a terminal it measures one interval, prints that and exits.\n"
		   "In a disk's ring, = is main, - is probation, . is free and > is a write head.",
	.options = options,
	.run = run,
};
