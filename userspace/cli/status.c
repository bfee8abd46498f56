#include <ctype.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

#define TIMEOUT_S 30
#define DISK_ROW "%-11s %-4s %9s %6s %7s %6s %6s  %s"
#define ZONE_ROW "%8s %9s %9s %6s  %s"

static void print_list(const char *label, const json_t *list)
{
	for (size_t i = 0; i < json_array_size(list); i++)
		terminal_line("%-10s %s", i ? "" : label,
			      json_string_value(json_array_get(list, i)) ?: "");
}

static void print_summaries(const json_t *status)
{
	const json_t *section;
	const char *name;

	json_object_foreach((json_t *)status, name, section) {
		struct figure label;

		snprintf(label.text, sizeof(label.text), "%s", name);
		label.text[0] = (char)toupper((unsigned char)name[0]);
		print_list(label.text, json_object_get(section, "summary"));
	}
}

static struct figure hit_ratio(const json_t *counts)
{
	return terminal_share(answer_number(counts, "hits"), answer_number(counts, "lookups"));
}

static void print_node(const json_t *status)
{
	const json_t *requests = answer_member(status, "traffic.requests");
	const json_t *bytes = answer_member(status, "traffic.bytes");

	terminal_line("Ringside %s on %s: %s", answer_text(status, "version"),
		      answer_text(status, "hostname"), answer_text(status, "state"));
	terminal_line("Up         %s, %.0f workers, %s of memory",
		      terminal_duration((int64_t)answer_number(status, "uptime_seconds")).text,
		      answer_number(status, "workers"),
		      terminal_bytes(answer_number(status, "memory_bytes")).text);
	print_list("Listening", answer_member(status, "listeners"));
	terminal_line("Requests   %s, hit ratio %s, %.0f running",
		      terminal_count(answer_number(requests, "total")).text,
		      hit_ratio(requests).text, answer_number(status, "running_requests"));
	terminal_line("Sent       %s, hit ratio %s",
		      terminal_bytes(answer_number(bytes, "total")).text, hit_ratio(bytes).text);
	terminal_line("Purges     %.0f", answer_number(status, "purge_sequence"));
	print_summaries(status);
	print_list("Lacks", answer_member(status, "lacks"));
}

static void print_disk(const json_t *disk)
{
	double size_bytes = answer_number(disk, "size_bytes");
	double errors = answer_number(disk, "errors") + answer_number(disk, "checksum_errors");
	struct figure laps;

	snprintf(laps.text, sizeof(laps.text), "%.2f", answer_number(disk, "ring.laps"));
	terminal_line(DISK_ROW, answer_text(disk, "state"), answer_text(disk, "tier"),
		      terminal_bytes(size_bytes).text,
		      terminal_share(answer_number(disk, "used_bytes"), size_bytes).text,
		      terminal_count(answer_number(disk, "records")).text, laps.text,
		      terminal_count(errors).text, answer_text(disk, "path"));
	if (*answer_text(disk, "problem"))
		terminal_line("  %s", answer_text(disk, "problem"));
	if (*answer_text(disk, "copy_reason"))
		terminal_line("  bodies are copied: %s", answer_text(disk, "copy_reason"));
}

static void print_zone(const json_t *zone)
{
	const json_t *origin;
	size_t i;

	terminal_line(ZONE_ROW, terminal_count(answer_number(zone, "traffic.requests.total")).text,
		      terminal_bytes(answer_number(zone, "traffic.bytes.total")).text,
		      hit_ratio(answer_member(zone, "traffic.requests")).text,
		      terminal_count(answer_number(zone, "traffic.statuses.5xx")).text,
		      answer_text(zone, "name"));
	json_array_foreach(answer_member(zone, "origins"), i, origin)
		if (!answer_flag(origin, "up"))
			terminal_line("  origin %s is down: %s", answer_text(origin, "url"),
				      answer_text(origin, "last_failure"));
}

static void print(const json_t *status)
{
	const json_t *zones = answer_member(status, "zones"), *item;
	double unlisted = answer_number(status, "zone_count") - (double)json_array_size(zones);
	size_t i;

	print_node(status);
	printf("\n" DISK_ROW "\n", "STATE", "TIER", "SIZE", "USED", "RECORDS", "LAPS", "ERRORS",
	       "DISK");
	json_array_foreach(answer_member(status, "disks"), i, item)
		print_disk(item);
	printf("\n" ZONE_ROW "\n", "REQUESTS", "SENT", "HIT RATIO", "5XX", "ZONE");
	json_array_foreach(zones, i, item)
		print_zone(item);
	if (unlisted > 0)
		terminal_line("and %.0f quieter zones; --zone NAME shows one", unlisted);
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const char *zone = cli_value(arguments, "zone");
	const struct client_request request = {
		.method = "GET",
		.path = "/v1/status",
		.parameters = zone ? json_pack("{so}", "zone", control_json_string(zone)) : NULL,
		.timeout_s = TIMEOUT_S,
	};

	return client_run(arguments, &request, cli_flag(arguments, "json") ? NULL : print);
}

static const struct cli_option options[] = {
	{ "zone", "NAME", "Count only this zone's traffic.", false },
	CLIENT_JSON_OPTION,
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command status_command = {
	.name = "status",
	.summary = "Show the node's state, traffic, disks and zones.",
	.options = options,
	.run = run,
};
