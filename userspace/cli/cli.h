/*
 * What subcommands share. Each is a `const struct cli_command NAME_command` in a file of its own,
 * listed in cli/commands.h. Its options are declared once, for parsing and for --help.
 */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "base/error.h"

enum cli_status {
	CLI_DONE = 0,
	CLI_FAILED = 1,
	CLI_WRONG_USAGE = 2,
};

/* Written "--name", "--name VALUE" or "--name=VALUE", before or after operands; "--" ends them. */
struct cli_option {
	const char *name; /* without the dashes */
	const char *value_name; /* NULL if it takes no value */
	const char *help;
	bool repeats; /* otherwise giving it twice is wrong usage */
};

struct cli_arguments;

#define CLI_ANY_NUMBER UINT_MAX

struct cli_command {
	const char *name;
	const char *operands; /* for the usage line, as in "URL FILE"; NULL without any */
	const char *summary; /* one line */
	const char *details; /* more for --help, or NULL */
	const struct cli_option *options; /* ended by a zeroed entry; NULL without any */
	unsigned min_operands, max_operands;
	enum cli_status (*run)(const struct cli_arguments *arguments);
};

struct cli_given {
	const struct cli_option *option;
	const char *value;
};

/* Its strings are those of argv. */
struct cli_arguments {
	const struct cli_command *command;
	const char **operands;
	size_t operand_count;
	struct cli_given *given;
	size_t given_count;
};

/* Parses what follows the subcommand's name, and runs it or answers --help. */
enum cli_status cli_run(const struct cli_command *command, size_t count, char **words);

/* How often an option was given. The command must have declared `name`. */
size_t cli_count(const struct cli_arguments *arguments, const char *name);

/* The value of an option's `index`th use, or NULL. */
const char *cli_value_at(const struct cli_arguments *arguments, const char *name, size_t index);

static inline const char *cli_value(const struct cli_arguments *arguments, const char *name)
{
	return cli_value_at(arguments, name, 0);
}

static inline bool cli_flag(const struct cli_arguments *arguments, const char *name)
{
	return cli_count(arguments, name) > 0;
}

/* Each prints one line on standard error, and gives the status to exit with. */
enum cli_status cli_fail(const struct error *error);
enum cli_status cli_wrong_usage(const struct cli_arguments *arguments, const char *format, ...)
	PRINTF_LIKE(2, 3);
