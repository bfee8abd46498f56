/* `block` and `unblock`. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static enum cli_status call(const struct cli_arguments *arguments, const char *path,
			    void (*print)(const json_t *answer))
{
	const struct client_request request = {
		.method = "POST",
		.path = path,
		.parameters =
			json_pack("{so}", "network", control_json_string(arguments->operands[0])),
	};

	return client_run(arguments, &request, print);
}

static void print_blocked(const json_t *answer)
{
	terminal_line("blocked %s", answer_text(answer, "network"));
}

static void print_unblocked(const json_t *answer)
{
	terminal_line("unblocked %s", answer_text(answer, "network"));
}

static enum cli_status block(const struct cli_arguments *arguments)
{
	return call(arguments, "/v1/block", print_blocked);
}

static enum cli_status unblock(const struct cli_arguments *arguments)
{
	return call(arguments, "/v1/unblock", print_unblocked);
}

const struct cli_command block_command = {
	.name = "block",
	.operands = "CIDR",
	.summary = "Drop a network's packets for the service addresses, in XDP.",
	.details = "It applies to this node, and lasts until a reboot or 'ringside detach'.",
	.options = client_options,
	.min_operands = 1,
	.max_operands = 1,
	.run = block,
};

const struct cli_command unblock_command = {
	.name = "unblock",
	.operands = "CIDR",
	.summary = "Take a network off the block list.",
	.details = "CIDR is as 'ringside status' shows it.",
	.options = client_options,
	.min_operands = 1,
	.max_operands = 1,
	.run = unblock,
};
