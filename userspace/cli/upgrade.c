#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "config/units.h"

static const struct cli_option options[] = {
	CLIENT_CONTROL_OPTION,
	CLIENT_JSON_OPTION,
	{ "timeout", "DURATION", "Give up if the new process is not ready by then (default 5m).",
	  false },
	{ 0 },
};

static void print(const json_t *answer)
{
	terminal_line("upgraded in %.1f s: process %.0f serves",
		      answer_number(answer, "duration_ms") / 1000, answer_number(answer, "pid"));
	if (answer_number(answer, "running_requests") > 0)
		terminal_line("process %.0f finishes %.0f running response(s)",
			      answer_number(answer, "former_pid"),
			      answer_number(answer, "running_requests"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	struct client_request request = { .method = "POST", .path = "/v1/upgrade" };
	const char *timeout = cli_value(arguments, "timeout");
	int64_t timeout_ms;

	if (timeout && !units_parse_duration(slice_from_string(timeout), &timeout_ms))
		return cli_wrong_usage(arguments, "--timeout takes a duration such as 90s");
	if (timeout)
		request.parameters =
			json_pack("{sf}", "timeout_seconds", (double)timeout_ms / 1000);
	return client_run(arguments, &request, cli_flag(arguments, "json") ? NULL : print);
}

const struct cli_command upgrade_command = {
	.name = "upgrade",
	.summary = "Have the node go on in the binary that is now at its path.",
	.details = "No connection is refused and no response is cut. It also applies the settings\n"
		   "that a reload does not. If the binary or the file is bad, the node serves on.",
	.options = options,
	.run = run,
};
