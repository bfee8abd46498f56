#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static void print(const json_t *answer)
{
	terminal_line("reloaded: generation %.0f, %.0f zone(s)",
		      answer_number(answer, "generation"), answer_number(answer, "zone_count"));
	if (*answer_text(answer, "needs_restart"))
		terminal_line("not applied until a restart: %s",
			      answer_text(answer, "needs_restart"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	return client_run(arguments,
			  &(struct client_request){ .method = "POST", .path = "/v1/reload" },
			  print);
}

const struct cli_command reload_command = {
	.name = "reload",
	.summary = "Have the node read its configuration and certificates again.",
	.details = "No connection is dropped. If the file is bad, the node keeps what it had.",
	.options = client_options,
	.run = run,
};
