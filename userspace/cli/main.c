#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "cli/commands.h"
#include "upgrade/launch.h"
#include "version.h"

static const struct cli_command *const commands[] = {
#define X(name) &name##_command,
	CLI_COMMANDS(X)
#undef X
};

static void print_overview(FILE *stream)
{
	fprintf(stream, "Usage: ringside COMMAND [ARGUMENT]...\n\n"
			"A CDN edge in one box. To start: ringside serve --origin URL\n\n"
			"Commands:\n");
	for (size_t i = 0; i < ARRAY_LENGTH(commands); i++)
		fprintf(stream, "  %-9s %s\n", commands[i]->name, commands[i]->summary);
	fprintf(stream, "\n'ringside COMMAND --help' lists a command's options, and "
			"'ringside --version' the version.\n"
			"Exit status: 0 done, 1 failed, 2 wrong usage.\n");
}

static enum cli_status run_command(const char *name, size_t count, char **words)
{
	for (size_t i = 0; i < ARRAY_LENGTH(commands); i++)
		if (strcmp(name, commands[i]->name) == 0)
			return cli_run(commands[i], count, words);
	log_line("unknown command '%s'; see 'ringside --help'", name);
	return CLI_WRONG_USAGE;
}

static enum cli_status dispatch(size_t count, char **words)
{
	if (!count) {
		print_overview(stderr);
		return CLI_WRONG_USAGE;
	}
	if (strcmp(words[0], "--version") == 0) {
		printf("ringside %s\n", RINGSIDE_VERSION);
		return CLI_DONE;
	}
	if (strcmp(words[0], "help") == 0 && count > 1)
		return run_command(words[1], 1, (char *[]){ "--help" });
	if (strcmp(words[0], "--help") == 0 || strcmp(words[0], "-h") == 0 ||
	    strcmp(words[0], "help") == 0) {
		print_overview(stdout);
		return CLI_DONE;
	}
	return run_command(words[0], count - 1, words + 1);
}

int main(int argc, char **argv)
{
	launch_run_if_asked(argv);

	enum cli_status status = dispatch(argc ? (size_t)argc - 1 : 0, argv + 1);

	if (fflush(stdout) != 0 && status == CLI_DONE) {
		log_line("cannot write the output: %s", strerror(errno));
		return CLI_FAILED;
	}
	return (int)status;
}
