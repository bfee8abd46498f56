#include <stdlib.h>

#include "cli/commands.h"
#include "control/control.h"
#include "edge/lifecycle.h"
#include "edge/service.h"
#include "node/process.h"
#include "upgrade/inheritance.h"
#include "upgrade/part/part.h"

static const struct cli_option options[] = {
	{ "config", "FILE", "The configuration; flags override it.", false },
	{ "origin", "URL", "The origin for every Host; more are fallbacks.", true },
	{ "listen", "ADDR:PORT", "Serve HTTP here (default 127.0.0.1:8080); may repeat.", true },
	{ "listen-tls", "ADDR:PORT", "Serve HTTPS here; may repeat.", true },
	{ "cert", "FILE", "The certificate chain for HTTPS, in PEM.", false },
	{ "key", "FILE", "Its private key, in PEM.", false },
	{ "store", "PATH[:SIZE]", "A file, a device or ram (default ram:256M); may repeat.", true },
	{ "overwrite-store", NULL, "Format a store's path even if it holds something else.",
	  false },
	{ "state", "DIRECTORY", "For the purge journal (default STORE.state).", false },
	{ "workers", "N", "Threads that serve (default: one for each core).", false },
	{ "control", "SOCKET", "The path of the control socket.", false },
	{ "handover", "FD", "Given by `ringside upgrade` to the new process.", false },
	{ 0 },
};

/* Takes the list's items from `*room`. */
static struct string_list collect(const struct cli_arguments *arguments, const char *name,
				  const char ***room)
{
	struct string_list list = { *room, cli_count(arguments, name) };

	for (size_t i = 0; i < list.count; i++)
		list.items[i] = cli_value_at(arguments, name, i);
	*room += list.count;
	return list;
}

static struct config_flags gather_flags(const struct cli_arguments *arguments, const char **room)
{
	struct config_flags flags = {
		.file = cli_value(arguments, "config"),
		.cert = cli_value(arguments, "cert"),
		.key = cli_value(arguments, "key"),
		.workers = cli_value(arguments, "workers"),
		.control = cli_value(arguments, "control"),
		.state = cli_value(arguments, "state"),
		.overwrite_store = cli_flag(arguments, "overwrite-store"),
	};

	flags.origins = collect(arguments, "origin", &room);
	flags.listen = collect(arguments, "listen", &room);
	flags.listen_tls = collect(arguments, "listen-tls", &room);
	flags.stores = collect(arguments, "store", &room);
	return flags;
}

static bool run_node(const struct config_flags *flags, const char *handover, struct error *error)
{
	struct control *control = NULL;
	struct node *node;
	struct loop *loop;
	bool served;

	process_prepare();
	service_block_signals();
	if (handover && !inheritance_begin((int)strtol(handover, NULL, 10), error))
		return false;
	node = node_open(flags, error);
	if (!node)
		return false;
	loop = loop_create(error);
	if (loop)
		control = control_start(node, error);
	served = control && service_run(node, error);
	control_stop(control);
	node_close(node);
	if (loop)
		loop_destroy(loop);
	return served;
}

static enum cli_status serve(const struct cli_arguments *arguments)
{
	const char **room = calloc(arguments->given_count + 1, sizeof(*room));
	enum cli_status status = CLI_DONE;
	struct config_flags flags;
	struct error error;

	if (!room)
		return cli_fail(&(struct error){ "out of memory" });
	flags = gather_flags(arguments, room);
	if (!config_check_flags(&flags, &error))
		status = cli_wrong_usage(arguments, "%s", error.text);
	else if (!run_node(&flags, cli_value(arguments, "handover"), &error))
		status = cli_fail(&error);
	if (status != CLI_DONE)
		inheritance_refuse(&error);
	free(room);
	return upgrade_outlast(status);
}

const struct cli_command serve_command = {
	.name = "serve",
	.summary = "Run the edge, in the foreground.",
	.details =
		"It needs --origin or --config. SIGHUP reloads, SIGUSR1 reopens the access log,\n"
		"and SIGTERM finishes the running responses and exits.",
	.options = options,
	.run = serve,
};
