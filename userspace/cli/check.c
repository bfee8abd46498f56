/* `ringside check`: whether a configuration would start, short of its sockets and stores. */
#include "cli/commands.h"
#include "edge/sites.h"
#include "zone/config.h"

static enum cli_status run(const struct cli_arguments *arguments)
{
	struct config_flags flags = { .file = arguments->operands[0] };
	struct error error;
	struct config *config = config_load(&flags, &error);
	bool ok = config && sites_check(config, &error);

	if (ok)
		printf("%s is valid, with %zu %s\n", flags.file, config->zones.count,
		       config->zones.count == 1 ? "zone" : "zones");
	config_drop(config);
	return ok ? CLI_DONE : cli_fail(&error);
}

const struct cli_command check_command = {
	.name = "check",
	.operands = "FILE",
	.summary = "Validate a configuration, with its certificates and secrets",
	.min_operands = 1,
	.max_operands = 1,
	.run = run,
};
