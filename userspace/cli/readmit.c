#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static void print(const json_t *answer)
{
	terminal_line("re-admitting %s, empty; 'ringside status' shows when it is active",
		      answer_text(answer, "path"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	json_t *parameters = json_pack("{so}", "path", control_json_string(arguments->operands[0]));

	return client_run(arguments,
			  &(struct client_request){ .method = "POST",
						    .path = "/v1/disks/readmit",
						    .parameters = parameters },
			  print);
}

const struct cli_command readmit_command = {
	.name = "readmit",
	.operands = "PATH",
	.summary = "Put a failed disk of a running node back to work.",
	.details = "PATH is as 'ringside status' shows it. What the disk held is discarded.",
	.options = client_options,
	.min_operands = 1,
	.max_operands = 1,
	.run = run,
};
