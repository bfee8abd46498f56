#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "cluster/published/bundle.h"
#include "edge/zone_set.h"

static void print_list(const json_t *answer)
{
	const json_t *zone, *host;
	size_t i, j;

	terminal_line("%-24s %-18s %s", "ZONE", "SOURCE", "HOSTS");
	json_array_foreach(answer_member(answer, "zones"), i, zone) {
		struct buffer hosts = { 0 };

		json_array_foreach(answer_member(zone, "hosts"), j, host)
			buffer_printf(&hosts, " %s", json_string_value(host) ?: "");
		terminal_line("%-24s %-18s%.*s", answer_text(zone, "name"),
			      answer_flag(zone, "overrides") ? "file, over cluster"
							     : answer_text(zone, "source"),
			      SLICE_PRINT(buffer_slice(&hosts)));
		buffer_release(&hosts);
	}
	if (*answer_text(answer, "problem"))
		terminal_line("the published zones are not applied: %s",
			      answer_text(answer, "problem"));
}

static void print_applied(const json_t *answer)
{
	double count = answer_number(answer, "changed");

	terminal_line("published %.0f zone%s", count, count == 1 ? "" : "s");
}

static void print_removed(const json_t *answer)
{
	(void)answer;
	terminal_line("removed");
}

static enum cli_status call(const struct cli_arguments *arguments, const char *path,
			    json_t *parameters, void (*print)(const json_t *answer))
{
	struct client_request request = { .method = parameters ? "POST" : "GET",
					  .path = path,
					  .parameters = parameters };

	return client_run(arguments, &request, cli_flag(arguments, "json") ? NULL : print);
}

/* The node checks them again, but only here do errors have lines and the files their names. */
static enum cli_status apply(const struct cli_arguments *arguments, const char *file)
{
	struct error error;
	json_t *zones = bundle_pack(file, &error);
	struct config *config =
		zones ? config_load(&(struct config_flags){ .file = file }, &error) : NULL;
	bool valid = config && zone_set_check_for_publishing(config, &error);

	config_drop(config);
	if (valid)
		return call(arguments, "/v1/zones", json_pack("{so}", "zones", zones),
			    print_applied);
	json_decref(zones);
	return cli_fail(&error);
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const char *action = arguments->operands[0];
	const char *operand = arguments->operand_count == 2 ? arguments->operands[1] : NULL;

	if (strcmp(action, "list") == 0 && !operand)
		return call(arguments, "/v1/zones", NULL, print_list);
	if (strcmp(action, "apply") == 0 && operand)
		return apply(arguments, operand);
	if (strcmp(action, "remove") == 0 && operand)
		return call(arguments, "/v1/zones/remove",
			    json_pack("{so}", "zone", control_json_string(operand)), print_removed);
	return cli_wrong_usage(arguments, "give apply FILE, list or remove NAME");
}

static const struct cli_option options[] = { CLIENT_CONTROL_OPTION, CLIENT_JSON_OPTION, { 0 } };

const struct cli_command zone_command = {
	.name = "zone",
	.operands = "apply|list|remove [FILE | NAME]",
	.summary = "Publish zones to all nodes of a cluster.",
	.details = "apply   validates the zones of FILE and publishes them, with their\n"
		   "        certificates and secrets; other zones stay\n"
		   "list    the zones that this node serves, and where each comes from\n"
		   "remove  withdraws a published zone",
	.options = options,
	.min_operands = 1,
	.max_operands = 2,
	.run = run,
};
