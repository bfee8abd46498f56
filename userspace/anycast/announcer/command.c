/* `ringside announce`: the route's watchdog. */
#include <errno.h>

#include "anycast/announcer/announcer.h"
#include "anycast/announcer/bird.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "control/socket.h"

#define DEFAULT_FILE "/etc/ringside/ringside.yaml"

static const struct cli_option options[] = {
	{ "config", "FILE", "The daemon's configuration (default " DEFAULT_FILE ").", false },
	{ "print-bird", NULL, "Print a configuration for BIRD 2, and exit.", false },
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

static bool print_bird(const struct config_anycast *settings, struct error *error)
{
	struct buffer text = { 0 };
	bool printed;

	if (!settings->neighbors.count)
		return error_set(error, "BIRD would have nobody to talk to; add anycast.neighbors");
	bird_write_configuration(&text, settings);
	printed = !text.failed && fwrite(text.data, buffer_length(&text), 1, stdout) == 1 &&
		  fflush(stdout) == 0;
	if (!printed)
		error_format(error, "cannot write the configuration: %s", strerror(errno));
	buffer_release(&text);
	return printed;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	struct config_flags flags = {
		.file = cli_value(arguments, "config") ?: DEFAULT_FILE,
		.control = cli_value(arguments, "control"),
	};
	struct error error;
	struct config *config = config_load(&flags, &error);
	bool ok;

	if (!config)
		return cli_fail(&error);
	if (!config->anycast)
		ok = error_set(&error, "%s has no anycast section; add one", flags.file);
	else if (cli_flag(arguments, "print-bird"))
		ok = print_bird(config->anycast, &error);
	else
		ok = announcer_run(config, config->control.socket ?: CONTROL_SYSTEM_SOCKET, &error);
	config_drop(config);
	return ok ? CLI_DONE : cli_fail(&error);
}

const struct cli_command announce_command = {
	.name = "announce",
	.summary = "Announce the anycast route while the daemon is healthy.",
	.details = "It runs in the foreground, beside the daemon and BIRD. The route goes with it.",
	.options = options,
	.run = run,
};
