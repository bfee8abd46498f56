#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static void print_names(const json_t *answer, const char *member, const char *label)
{
	struct buffer names = { 0 };
	const json_t *name;
	size_t i;

	json_array_foreach(answer_member(answer, member), i, name)
		buffer_printf(&names, "%s%s", i ? ", " : "", json_string_value(name) ?: "?");
	if (buffer_length(&names))
		terminal_line("%s: %.*s", label, SLICE_PRINT(buffer_slice(&names)));
	buffer_release(&names);
}

static void print_rule(const json_t *rule, bool soft, const char *ending)
{
	const char *verb = soft ? "Soft-purged" : "Purged", *zone = answer_text(rule, "zone");
	const char *prefix = answer_text(rule, "prefix"), *tag = answer_text(rule, "tag");
	struct slice url = slice_from_string(*prefix ? prefix : answer_text(rule, "url"));
	bool has_star = slice_ends_with(url, SLICE("*"));

	if (has_star)
		url.length -= slice_ends_with(url, SLICE("/.*")) ? 2 : 1;
	if (url.length)
		terminal_line("%s %s %.*s%s", verb, *prefix || has_star ? "prefix" : "URL",
			      SLICE_PRINT(url), ending);
	else if (*tag)
		terminal_line("%s tag %s in %s%s%s", verb, tag, *zone ? "zone " : "every zone",
			      zone, ending);
	else
		terminal_line("%s zone %s%s", verb, zone, ending);
}

/* The rules come into force together, under the number of the last. */
static void print(const json_t *rules, bool soft, const json_t *answer)
{
	char number[48];
	const json_t *rule;
	size_t i;

	snprintf(number, sizeof(number), " (purge %.0f).", answer_number(answer, "sequence"));
	json_array_foreach(rules, i, rule)
		print_rule(rule, soft, i + 1 == json_array_size(rules) ? number : ".");
	print_names(answer, "applied", "applied by");
	print_names(answer, "lapsed", "without a lease");
}

static bool add_rule(json_t *rules, const char *kind, const char *text, const char *zone)
{
	json_t *rule = json_pack("{so}", kind, control_json_string(text));

	if (zone && json_object_set_new(rule, "zone", control_json_string(zone)) != 0) {
		json_decref(rule);
		return false;
	}
	return json_array_append_new(rules, rule) == 0;
}

/* NULL without memory: a purge must never go out with a part missing. */
static json_t *gather_rules(const struct cli_arguments *arguments)
{
	const char *zone = cli_value(arguments, "zone");
	json_t *rules = json_array();
	bool whole = true;

	for (size_t i = 0; i < arguments->operand_count; i++)
		whole &= add_rule(rules, "url", arguments->operands[i], NULL);
	for (size_t i = 0; i < cli_count(arguments, "prefix"); i++)
		whole &= add_rule(rules, "prefix", cli_value_at(arguments, "prefix", i), NULL);
	for (size_t i = 0; i < cli_count(arguments, "tag"); i++)
		whole &= add_rule(rules, "tag", cli_value_at(arguments, "tag", i), zone);
	if (zone && !cli_flag(arguments, "tag"))
		whole &= add_rule(rules, "zone", zone, NULL);
	if (whole)
		return rules;
	json_decref(rules);
	return NULL;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	bool by_url = arguments->operand_count || cli_flag(arguments, "prefix");

	if (!by_url && !cli_flag(arguments, "tag") && !cli_flag(arguments, "zone"))
		return cli_wrong_usage(arguments, "purge needs a URL, --prefix, --tag or --zone");
	/* It reads as "this URL of that zone", and would empty the zone. */
	if (by_url && cli_flag(arguments, "zone"))
		return cli_wrong_usage(arguments, "--zone goes alone or with --tag; a URL's host "
						  "names its zone");

	const char *timeout = cli_value(arguments, "timeout");
	uint64_t timeout_s = 0;

	if (timeout &&
	    (!cli_flag(arguments, "wait") || !slice_to_u64(slice_from_string(timeout), &timeout_s)))
		return cli_wrong_usage(arguments, "--timeout goes with --wait, and takes seconds");

	json_t *rules = gather_rules(arguments);
	const struct client_request request = {
		.method = "POST",
		.path = "/v1/purge",
		.parameters =
			json_pack("{sO sb sb so*}", "rules", rules, "soft",
				  cli_flag(arguments, "soft"), "wait", cli_flag(arguments, "wait"),
				  "timeout", timeout ? json_integer((json_int_t)timeout_s) : NULL),
	};
	struct error error;
	json_t *answer = client_call(arguments, &request, &error);
	enum cli_status status = answer ? CLI_DONE : cli_fail(&error);

	if (answer)
		print(rules, cli_flag(arguments, "soft"), answer);
	json_decref(answer);
	json_decref(rules);
	return status;
}

static const struct cli_option options[] = {
	{ "prefix", "URL", "All URLs that start so. May repeat.", true },
	{ "tag", "TAG", "All that the origin gave this tag. May repeat.", true },
	{ "zone", "NAME", "The whole zone; with --tag, only that tag in it.", false },
	{ "soft", NULL, "Mark stale instead of dropping.", false },
	{ "wait", NULL, "Return once every node and tier has applied it or lost its lease.",
	  false },
	{ "timeout", "SECONDS", "Fail if --wait takes longer (default: a lease and 30).", false },
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command purge_command = {
	.name = "purge",
	.operands = "[URL]...",
	.summary = "Purge by URL, prefix, tag or zone.",
	.details = "A URL covers both schemes and all variants, and is a prefix if it ends in *.\n"
		   "Success means that the purge is durable, and in force on this node.",
	.options = options,
	.max_operands = CLI_ANY_NUMBER,
	.run = run,
};
