#include <unistd.h>

#include "base/log.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

#define POLL_US 200000
#define LINE_BYTES 128

static const struct cli_option options[] = {
	CLIENT_CONTROL_OPTION,
	{ "no-wait", NULL, "With anycast, return at once instead of showing progress.", false },
	{ 0 },
};

/* Prints the step that the drain is at, unless `shown` has it. True at the last. */
static bool show_progress(const json_t *status, char shown[LINE_BYTES])
{
	const char *route = answer_text(status, "anycast.state");
	double running = answer_number(status, "running_requests");
	bool is_off_air = answer_flag(status, "anycast.drained");
	char line[LINE_BYTES];

	if (is_off_air)
		snprintf(line, sizeof(line), "%s: %.0f request(s) running",
			 running > 0 ? "waiting for clients" : "drained", running);
	else if (strcmp(route, "withdrawn") == 0)
		snprintf(line, sizeof(line), "route withdrawn: waiting for routers to follow");
	else
		snprintf(line, sizeof(line), "lowering the route's preference");
	if (strcmp(line, shown) != 0) {
		terminal_line("%s", line);
		fflush(stdout);
		memcpy(shown, line, sizeof(line));
	}
	return is_off_air && running <= 0;
}

static enum cli_status follow(const struct cli_arguments *arguments)
{
	const struct client_request request = { .method = "GET", .path = "/v1/status" };
	char shown[LINE_BYTES] = "";
	struct error error;

	for (;; usleep(POLL_US)) {
		json_t *status = client_call(arguments, &request, &error);

		if (!status)
			return cli_fail(&error);

		bool was_resumed = strcmp(answer_text(status, "state"), "ready") == 0;
		bool is_drained = !was_resumed && show_progress(status, shown);

		json_decref(status);
		if (was_resumed)
			return cli_fail(&(struct error){ "the node was resumed meanwhile" });
		if (is_drained)
			return CLI_DONE;
	}
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const struct client_request request = { .method = "POST", .path = "/v1/drain" };
	struct error error;
	json_t *answer = client_call(arguments, &request, &error);

	if (!answer)
		return cli_fail(&error);

	bool waits = answer_flag(answer, "anycast") && !cli_flag(arguments, "no-wait");

	if (*answer_text(answer, "warning"))
		log_line("warning: %s", answer_text(answer, "warning"));
	terminal_line("%s: %.0f request(s) running", answer_text(answer, "state"),
		      answer_number(answer, "running_requests"));
	json_decref(answer);
	return waits ? follow(arguments) : CLI_DONE;
}

const struct cli_command drain_command = {
	.name = "drain",
	.summary = "Have the node send its clients elsewhere.",
	.details =
		"It still serves, but keeps no connection alive and reports that it is not ready.\n"
		"With anycast it first withdraws the route, and waits for running requests.",
	.options = options,
	.run = run,
};
