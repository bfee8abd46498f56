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
		.parameters = json_pack("{so ss*}", "network",
					control_json_string(arguments->operands[0]), "scope",
					cli_flag(arguments, "cluster") ? "cluster" : NULL),
	};

	return client_run(arguments, &request, print);
}

static void print_change(const json_t *answer, const char *verb)
{
	terminal_line("%s %s%s", verb, answer_text(answer, "network"),
		      answer_flag(answer, "cluster") ? " on the whole cluster" : "");
	if (*answer_text(answer, "unsaved"))
		(void)fprintf(stderr, "ringside: a reboot may undo this: %s\n",
			      answer_text(answer, "unsaved"));
}

static void print_blocked(const json_t *answer)
{
	print_change(answer, "blocked");
}

static void print_unblocked(const json_t *answer)
{
	print_change(answer, "unblocked");
}

static enum cli_status block(const struct cli_arguments *arguments)
{
	return call(arguments, "/v1/block", print_blocked);
}

static enum cli_status unblock(const struct cli_arguments *arguments)
{
	return call(arguments, "/v1/unblock", print_unblocked);
}

static const struct cli_option options[] = {
	CLIENT_CONTROL_OPTION,
	{ "cluster", NULL, "Change the list that all members of the cluster share.", false },
	{ 0 },
};

const struct cli_command block_command = {
	.name = "block",
	.operands = "CIDR",
	.summary = "Drop a network's packets for the service addresses, in XDP.",
	.details = "It applies to this node unless --cluster is given, and survives a reboot.",
	.options = options,
	.min_operands = 1,
	.max_operands = 1,
	.run = block,
};

const struct cli_command unblock_command = {
	.name = "unblock",
	.operands = "CIDR",
	.summary = "Take a network off the block list.",
	.details = "CIDR is as 'ringside status' shows it.",
	.options = options,
	.min_operands = 1,
	.max_operands = 1,
	.run = unblock,
};
