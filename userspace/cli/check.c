/* `ringside check`: whether a configuration would start, short of its sockets and disks. */
#include "cli/commands.h"
#include "cluster/cluster.h"
#include "edge/zone_set.h"
#include "node/config.h"
#include "purge/feed/feed.h"
#include "store/label.h"

/* One store is enough to start, and a path may hold one already, whatever sizes are asked for. */
static bool check_stores(const struct config *config, struct error *error)
{
	struct error reason;

	for (size_t i = 0; i < config->stores.count; i++) {
		const struct config_store *store = &config->stores.items[i];

		if (store->path ||
		    label_allows(store->size_bytes, store->average_object_bytes, &reason))
			return true;
	}
	return !config->stores.count ||
	       error_set(error, "%s: stores: %s", config->file, reason.text);
}

/* Neither the cluster nor the feed talks to anyone until it is started. */
static bool check_links(const struct config *config, const struct config_flags *flags,
			struct error *error)
{
	struct cluster *cluster =
		config->cluster ? cluster_create(config->cluster, flags, error) : NULL;

	if (config->cluster && !cluster)
		return false;

	struct feed *feed = feed_create(config, cluster, flags, error);
	bool ok = feed != NULL;

	feed_destroy(feed);
	cluster_destroy(cluster);
	return ok;
}

static void keep_warning(void *warnings, const char *text)
{
	buffer_printf(warnings, "ringside: %s\n", text);
}

static void report(const struct config *config, struct slice warnings)
{
	size_t count = 0;

	for (struct slice rest = warnings; rest.length; count++) {
		struct slice line = slice_cut(&rest, '\n');

		(void)fprintf(stderr, "%.*s\n", SLICE_PRINT(line));
	}
	printf("%s is valid, with %zu %s", config->file, config->zones.count,
	       config->zones.count == 1 ? "zone" : "zones");
	if (count)
		printf(" and %zu %s", count, count == 1 ? "warning" : "warnings");
	putchar('\n');
}

/* An error is shown alone, since it may be the cause of the warnings. */
static enum cli_status run(const struct cli_arguments *arguments)
{
	struct buffer warnings = { 0 };
	struct config_flags flags = { .file = arguments->operands[0],
				      .warn = keep_warning,
				      .context = &warnings };
	struct error error;
	struct config *config = config_load(&flags, &error);
	bool ok = config && check_stores(config, &error) && zone_set_check(config, &error) &&
		  check_links(config, &flags, &error);

	if (ok)
		report(config, buffer_slice(&warnings));
	buffer_release(&warnings);
	config_drop(config);
	return ok ? CLI_DONE : cli_fail(&error);
}

const struct cli_command check_command = {
	.name = "check",
	.operands = "FILE",
	.summary = "Validate a configuration, with its certificates and secrets.",
	.details = "It also warns of what is valid but cannot be meant, and still exits with 0.",
	.min_operands = 1,
	.max_operands = 1,
	.run = run,
};
