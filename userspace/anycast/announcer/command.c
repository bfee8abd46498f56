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

static bool choose_sources(struct config *config, struct error *error)
{
	const struct ip_list *services = &config->service_addresses;
	char text[INET6_ADDRSTRLEN];

	if (bird_is_service_address(&config->anycast->router_id, services))
		return error_set(error, "anycast.router_id is a service address, which all nodes "
					"have; give one of this node's own");
	for (size_t i = 0; i < config->anycast->neighbors.count; i++) {
		struct config_neighbor *neighbor = &config->anycast->neighbors.items[i];

		ip_format(&neighbor->address, text);
		if (bird_is_service_address(&neighbor->source, services))
			return error_set(
				error,
				"the source for the neighbor %s is a service address, which "
				"all nodes have; give one of this node's own",
				text);
		bird_find_source(neighbor, services);
		if (!neighbor->source.version)
			(void)fprintf(
				stderr,
				"ringside: BIRD will listen on the service addresses too, unless "
				"you give the neighbor %s a \"source\"\n",
				text);
	}
	return true;
}

static bool print_bird(struct config *config, struct error *error)
{
	const struct config_anycast *settings = config->anycast;
	struct buffer text = { 0 };
	bool printed;

	if (!settings->neighbors.count)
		return error_set(error, "BIRD would have nobody to talk to; add anycast.neighbors");
	if (!choose_sources(config, error))
		return false;
	bird_write_configuration(&text, settings, &config->service_addresses);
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
		ok = print_bird(config, &error);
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
