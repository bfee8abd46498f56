#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "cluster/authority.h"
#include "cluster/site/site.h"

#define TIMEOUT_S 30
#define MEMBER_ROW "%-9s %6s %6s %9s  %-24s %s%s"

static void print_member(const json_t *member, const char *self)
{
	const char *name = answer_text(member, "name"), *state = answer_text(member, "state");
	bool knows_lag = json_is_integer(answer_member(member, "purge_lag"));
	struct figure weight;

	(void)snprintf(weight.text, sizeof(weight.text), "%.0f", answer_number(member, "weight"));
	if (answer_flag(member, "shedding"))
		state = "shedding";
	else if (answer_flag(member, "degraded") && strcmp(state, "active") == 0)
		state = "degraded";
	terminal_line(MEMBER_ROW, state, weight.text,
		      terminal_share(answer_number(member, "share"), 1).text,
		      knows_lag ? terminal_count(answer_number(member, "purge_lag")).text : "-",
		      answer_text(member, "peer"), name, strcmp(name, self) ? "" : " (this node)");
}

static void print_members(const json_t *answer)
{
	const json_t *member, *difference;
	size_t i;

	terminal_line("cluster %s", answer_text(answer, "name"));
	if (!answer_flag(answer, "joined"))
		terminal_line("not joined, so this may be out of date: %s",
			      answer_text(answer, "problem"));
	terminal_line(MEMBER_ROW, "STATE", "WEIGHT", "SHARE", "PURGE LAG", "ADDRESS", "MEMBER", "");
	json_array_foreach(answer_member(answer, "members"), i, member)
		print_member(member, answer_text(answer, "node"));
	json_array_foreach(answer_member(answer, "differences"), i, difference)
		terminal_line("difference: %s", json_string_value(difference) ?: "");
}

static void print_owners(const json_t *answer)
{
	static const char *const ranks[] = { "first", "second", "previous" };

	terminal_line("%-9s %.0f", "slot", answer_number(answer, "slot"));
	for (size_t i = 0; i < ARRAY_LENGTH(ranks); i++)
		terminal_line("%-9s %s", ranks[i],
			      json_string_value(answer_member(answer, ranks[i])) ?: "-");
}

static enum cli_status show(const struct cli_arguments *arguments, const char *path,
			    json_t *parameters, void (*print)(const json_t *answer))
{
	struct client_request request = {
		.method = "GET", .path = path, .parameters = parameters, .timeout_s = TIMEOUT_S
	};

	return client_run(arguments, &request, cli_flag(arguments, "json") ? NULL : print);
}

static enum cli_status certify(const struct cli_arguments *arguments)
{
	const char *directory = arguments->operands[1];
	struct error error;
	bool created;

	for (size_t i = 2; i < arguments->operand_count; i++)
		if (!authority_check_subject(arguments->operands[i], &error))
			return cli_wrong_usage(arguments, "%s", error.text);

	struct authority *authority = authority_open(directory, &created, &error);
	bool done = authority != NULL;

	if (done && created)
		terminal_line("made %s/ca.crt for every node, and ca.key, which no node needs",
			      directory);
	for (size_t i = 2; done && i < arguments->operand_count; i++) {
		const char *subject = arguments->operands[i];
		int length = (int)strcspn(subject, "=");

		done = authority_issue(authority, subject, cli_flag(arguments, "renew"), &error);
		if (done)
			terminal_line("made %s/%.*s.crt and %.*s.key", directory, length, subject,
				      length, subject);
	}
	authority_close(authority);
	return done ? CLI_DONE : cli_fail(&error);
}

static enum cli_status init(const struct cli_arguments *arguments)
{
	const struct site_order order = { .description = arguments->operands[1],
					  .directory = arguments->operands[2],
					  .joiner = cli_value(arguments, "join"),
					  .renews = cli_flag(arguments, "renew") };
	struct error error;

	return site_init(&order, &error) ? CLI_DONE : cli_fail(&error);
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	size_t count = arguments->operand_count;
	const char *action = count ? arguments->operands[0] : "members";

	if (strcmp(action, "init") == 0 && count == 3)
		return init(arguments);
	if (cli_flag(arguments, "join"))
		return cli_wrong_usage(arguments, "--join is only for init FILE DIRECTORY");
	if (strcmp(action, "certify") == 0 && count >= 3)
		return certify(arguments);
	if (cli_flag(arguments, "renew"))
		return cli_wrong_usage(
			arguments, "--renew is only for init, and for certify DIRECTORY NAME...");
	if (strcmp(action, "members") == 0 && count <= 1)
		return show(arguments, "/v1/cluster", NULL, print_members);
	if (strcmp(action, "owners") == 0 && count == 2)
		return show(arguments, "/v1/cluster/owners",
			    json_pack("{so}", "url", control_json_string(arguments->operands[1])),
			    print_owners);
	return cli_wrong_usage(
		arguments,
		"give members, owners URL, init FILE DIRECTORY or certify DIRECTORY NAME...");
}

static const struct cli_option options[] = {
	CLIENT_CONTROL_OPTION,
	CLIENT_JSON_OPTION,
	{ "renew", NULL, "init, certify: replace certificates that exist.", false },
	{ "join", "NAME", "init: make this node a new member of the running etcd.", false },
	{ 0 },
};

const struct cli_command cluster_command = {
	.name = "cluster",
	.operands = "[members|owners|init|certify] [URL | FILE DIRECTORY | DIRECTORY "
		    "NAME[=ADDRESS,...]...]",
	.summary = "Show a cluster's members, or make its nodes' files.",
	.details =
		"members  their states, weights, shares of the slots and purge lag; the default\n"
		"owners   the nodes that own a URL\n"
		"init     makes a complete folder in DIRECTORY for each node that FILE describes\n"
		"certify  makes a certificate for each node, and an authority if DIRECTORY has\n"
		"         none; give the addresses of a host that runs etcd",
	.options = options,
	.max_operands = CLI_ANY_NUMBER,
	.run = run,
};
