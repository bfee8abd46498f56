#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static void print(const json_t *answer)
{
	terminal_line("%s: %.0f request(s) running", answer_text(answer, "state"),
		      answer_number(answer, "running_requests"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	return client_run(arguments,
			  &(struct client_request){ .method = "POST", .path = "/v1/drain" }, print);
}

const struct cli_command drain_command = {
	.name = "drain",
	.summary = "Have the node send its clients elsewhere.",
	.details =
		"It still serves, but keeps no connection alive and reports that it is not ready.",
	.options = client_options,
	.run = run,
};
