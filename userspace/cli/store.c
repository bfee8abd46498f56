#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/commands.h"
#include "cli/terminal.h"
#include "config/units.h"
#include "store/offline.h"

#define TERMINAL_PROGRESS_MS 200
#define LOGGED_PROGRESS_MS 5000

static struct figure bytes(uint64_t count)
{
	return terminal_bytes((double)count);
}

static void print_report(const struct store_report *report)
{
	const struct store_disk_status *status = &report->status;
	time_t created = (time_t)(report->created_ms / 1000);
	char date[32] = "unknown";
	struct tm parts;

	if (gmtime_r(&created, &parts))
		(void)strftime(date, sizeof(date), "%F %T UTC", &parts);
	terminal_line("path            %s", status->path);
	terminal_line("format          version %u, made %s, identity %016jx", report->version, date,
		      (uintmax_t)report->identity);
	terminal_line("size            %s, %s in use, written over %.2f times",
		      bytes(status->size_bytes).text, bytes(status->used_bytes).text, status->laps);
	terminal_line(
		"medium          %s, bodies %s%s", store_tier_name(status->tier),
		status->zero_copy ? "sent with sendfile" : "copied: ", status->copy_reason ?: "");
	terminal_line("segments        %ju of %s: %ju probation, %ju main, %ju free",
		      (uintmax_t)status->segment_count, bytes(status->segment_bytes).text,
		      (uintmax_t)status->ring_segments[STORE_RING_PROBATION],
		      (uintmax_t)status->ring_segments[STORE_RING_MAIN],
		      (uintmax_t)status->ring_segments[STORE_RING_FREE]);
	terminal_line("records         %ju, of up to %s each", (uintmax_t)status->records,
		      bytes(report->max_payload_bytes).text);
	terminal_line("index           %s of memory, for %ju records",
		      bytes(status->index_bytes).text, (uintmax_t)status->index_capacity);
	terminal_line("checkpoint      number %ju, followed by %ju records",
		      (uintmax_t)report->checkpoint_generation,
		      (uintmax_t)report->replayed_records);
	terminal_line("damaged copies  %u of the superblock, %u of the checkpoint",
		      report->damaged_superblocks, report->damaged_checkpoints);
}

static enum cli_status inspect(const struct cli_arguments *arguments)
{
	struct store_report report;
	struct error error;

	if (!store_inspect(arguments->operands[1], &report, &error))
		return cli_fail(&error);
	print_report(&report);
	return CLI_DONE;
}

/* A terminal gets one line that is rewritten; a log gets a new one now and then. */
static void show_progress(uint64_t done_bytes, uint64_t total_bytes)
{
	static int64_t due_ms;
	bool is_last = done_bytes == total_bytes;

	if (!is_last && clock_monotonic_ms() < due_ms)
		return;

	bool is_terminal = isatty(STDERR_FILENO);

	due_ms = clock_monotonic_ms() + (is_terminal ? TERMINAL_PROGRESS_MS : LOGGED_PROGRESS_MS);
	(void)fprintf(stderr, "read %s of %s (%s)%s%c", bytes(done_bytes).text,
		      bytes(total_bytes).text,
		      terminal_share((double)done_bytes, (double)total_bytes).text,
		      is_terminal ? "\033[K" : "", is_terminal && !is_last ? '\r' : '\n');
}

static enum cli_status verify(const struct cli_arguments *arguments)
{
	struct store_report report;
	struct error error;

	if (!store_verify(arguments->operands[1], show_progress, &report, &error))
		return cli_fail(&error);
	print_report(&report);
	terminal_line("damaged data    %ju records, %ju summaries, %ju failed reads",
		      (uintmax_t)report.damaged_records, (uintmax_t)report.damaged_summaries,
		      (uintmax_t)report.status.errors);
	if (!report.damaged_records && !report.damaged_summaries && !report.status.errors &&
	    !report.damaged_superblocks && !report.damaged_checkpoints)
		return CLI_DONE;
	error_format(
		&error,
		"store %s: it is damaged; a node serves what is intact and refetches the rest, "
		"but check the disk",
		arguments->operands[1]);
	return cli_fail(&error);
}

static bool parse_tier(const char *name, enum store_tier *tier)
{
	for (*tier = STORE_TIER_RAM; *tier < STORE_TIER_DETECT; ++*tier)
		if (name && strcmp(name, store_tier_name(*tier)) == 0)
			return true;
	return !name || strcmp(name, "auto") == 0;
}

static enum cli_status format(const struct cli_arguments *arguments)
{
	const char *operand = arguments->operands[1];
	const char *average = cli_value(arguments, "average-object-size");
	char path[PATH_MAX];
	struct store_disk_options options = { .path = path };
	struct store_report report;
	struct error error;

	if (snprintf(path, sizeof(path), "%s", operand) >= (int)sizeof(path))
		return cli_wrong_usage(arguments, "the path is too long");

	/* Names under /dev/disk/by-path have colons of their own. */
	char *colon = access(path, F_OK) == 0 ? NULL : strrchr(path, ':');

	if (colon && !units_parse_size(slice_from_string(colon + 1), &options.size_bytes))
		return cli_wrong_usage(arguments, "\"%s\" is not a size, such as 4G", colon + 1);
	if (colon)
		*colon = '\0';
	if (average && !units_parse_size(slice_from_string(average), &options.average_record_bytes))
		return cli_wrong_usage(arguments, "\"%s\" is not a size, such as 32K", average);
	if (!parse_tier(cli_value(arguments, "tier"), &options.tier))
		return cli_wrong_usage(arguments, "--tier is ram, ssd, hdd or auto");
	if (!store_format(&options, cli_flag(arguments, "overwrite-store"), &error) ||
	    !store_inspect(path, &report, &error))
		return cli_fail(&error);
	print_report(&report);
	return CLI_DONE;
}

static enum cli_status readmit(const struct cli_arguments *arguments)
{
	struct error error;

	if (!store_renew(arguments->operands[1], &error))
		return cli_fail(&error);
	terminal_line("%s is empty, and will be used at the next start", arguments->operands[1]);
	return CLI_DONE;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	static const struct {
		const char *name;
		enum cli_status (*run)(const struct cli_arguments *arguments);
	} actions[] = {
		{ "inspect", inspect },
		{ "verify", verify },
		{ "format", format },
		{ "readmit", readmit },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(actions); i++) {
		if (strcmp(arguments->operands[0], actions[i].name) != 0)
			continue;
		if (arguments->given_count && actions[i].run != format)
			return cli_wrong_usage(arguments, "--%s is only for format",
					       arguments->given[0].option->name);
		return actions[i].run(arguments);
	}
	return cli_wrong_usage(arguments, "\"%s\" is not inspect, verify, format or readmit",
			       arguments->operands[0]);
}

static const struct cli_option options[] = {
	{ "average-object-size", "SIZE", "format: sizes the index.", false },
	{ "tier", "TIER", "format: ram, ssd, hdd or auto, for the default size of the index.",
	  false },
	{ "overwrite-store", NULL, "format: erase a path that holds something other than a store.",
	  false },
	{ 0 },
};

const struct cli_command store_command = {
	.name = "store",
	.operands = "inspect|verify|format|readmit PATH[:SIZE]",
	.summary = "Look at, check or empty one disk's store.",
	.details = "inspect  describes it, also while a node uses it\n"
		   "verify   reads and checks every record; fails if it finds damage\n"
		   "format   makes an empty store, of SIZE or of the whole file or device\n"
		   "readmit  empties a failed store of a stopped node, which then uses it again",
	.options = options,
	.min_operands = 2,
	.max_operands = 2,
	.run = run,
};
