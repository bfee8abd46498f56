#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static struct figure duration_at(const json_t *freshness, const char *name, int sign)
{
	return terminal_duration(sign * (int64_t)answer_number(freshness, name));
}

static void print_freshness(const json_t *freshness)
{
	if (answer_flag(freshness, "soft_purged"))
		terminal_line("Freshness  stale: it has been soft-purged");
	else if (answer_flag(freshness, "fresh"))
		terminal_line("Freshness  fresh for another %s",
			      duration_at(freshness, "ttl_seconds", 1).text);
	else
		terminal_line("Freshness  stale for %s",
			      duration_at(freshness, "ttl_seconds", -1).text);
	terminal_line("Age        %s, of a lifetime of %s",
		      duration_at(freshness, "age_seconds", 1).text,
		      duration_at(freshness, "lifetime_seconds", 1).text);
}

static void print_disk(const json_t *disk)
{
	const char *ring = answer_text(disk, "ring");

	if (json_is_object(disk))
		terminal_line("Disk       %s (%s), %s%s", answer_text(disk, "path"),
			      answer_text(disk, "tier"), ring, *ring ? " ring" : "being written");
	else
		terminal_line("Disk       none: it is only in memory");
}

static void print_object(const json_t *object)
{
	const json_t *size = answer_member(object, "size_bytes"), *header;
	size_t i;

	terminal_line("Cached     yes: status %.0f, %s%s%s", answer_number(object, "status"),
		      json_is_number(size) ? terminal_bytes(json_number_value(size)).text
					   : "length unknown",
		      answer_flag(object, "compressed") ? ", stored gzipped" : "",
		      answer_flag(object, "hot") ? ", in the hot table" : "");
	if (answer_number(object, "chunk_count") > 0)
		terminal_line("Chunks     %.0f of %.0f", answer_number(object, "chunks_present"),
			      answer_number(object, "chunk_count"));
	print_disk(answer_member(object, "disk"));
	print_freshness(answer_member(object, "freshness"));
	json_array_foreach(answer_member(object, "headers"), i, header)
		terminal_line("%-10s %s: %s", i ? "" : "Headers",
			      json_string_value(json_array_get(header, 0)) ?: "",
			      json_string_value(json_array_get(header, 1)) ?: "");
}

static void print(const json_t *answer)
{
	const json_t *object = answer_member(answer, "object");

	terminal_line("URL        %s", answer_text(answer, "url"));
	terminal_line("Zone       %s", answer_text(answer, "zone"));
	if (*answer_text(answer, "route"))
		terminal_line("Route      %s", answer_text(answer, "route"));
	terminal_line("Key        %s", answer_text(answer, "key"));
	if (json_is_object(object))
		print_object(object);
	else
		terminal_line("Cached     no: %s", answer_text(answer, "reason"));
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const struct client_request request = {
		.method = "GET",
		.path = "/v1/explain",
		.parameters =
			json_pack("{so so}", "url", control_json_string(arguments->operands[0]),
				  "header", client_option_values(arguments, "header")),
	};

	return client_run(arguments, &request, cli_flag(arguments, "json") ? NULL : print);
}

static const struct cli_option options[] = {
	{ "header", "'NAME: VALUE'", "A request header, to pick a variant. May repeat.", true },
	CLIENT_JSON_OPTION,
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command explain_command = {
	.name = "explain",
	.operands = "URL",
	.summary = "Say what the cache holds for a URL, or why it holds nothing.",
	.details = "It counts no hit and does not ask the origin.",
	.options = options,
	.min_operands = 1,
	.max_operands = 1,
	.run = run,
};
