#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static void print(const json_t *answer)
{
	terminal_line("%s", answer_text(answer, "state"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	return client_run(arguments,
			  &(struct client_request){ .method = "POST", .path = "/v1/resume" },
			  print);
}

const struct cli_command resume_command = {
	.name = "resume",
	.summary = "Undo a drain.",
	.options = client_options,
	.run = run,
};
