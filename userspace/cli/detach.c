#include "cli/commands.h"
#include "kernel/attach.h"
#include "kernel/object.h"

static enum cli_status run(const struct cli_arguments *arguments)
{
	const char *directory = cli_value(arguments, "pin-directory");
	struct error error;

	return kernel_detach_all(directory ?: KERNEL_DEFAULT_PIN_DIRECTORY, &error)
		       ? CLI_DONE
		       : cli_fail(&error);
}

static const struct cli_option options[] = {
	{ "pin-directory", "DIRECTORY", "The node's, if not " KERNEL_DEFAULT_PIN_DIRECTORY ".",
	  false },
	{ 0 },
};

const struct cli_command detach_command = {
	.name = "detach",
	.summary = "Remove a stopped node's BPF programs and maps from the kernel.",
	.details = "They outlive the daemon, so that a restart loses nothing. This needs root.",
	.options = options,
	.run = run,
};
