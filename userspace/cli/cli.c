#include "cli/cli.h"

#include <stdarg.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/slice.h"

#define HELP_COLUMN 28

static const struct cli_option help_option = { .name = "help", .help = "Show this text." };

static const struct cli_option *find_option(const struct cli_command *command, struct slice name)
{
	for (const struct cli_option *option = command->options; option && option->name; option++)
		if (slice_equal(name, slice_from_string(option->name)))
			return option;
	return NULL;
}

size_t cli_count(const struct cli_arguments *arguments, const char *name)
{
	const struct cli_option *option = find_option(arguments->command, slice_from_string(name));
	size_t count = 0;

	assert(option);
	for (size_t i = 0; i < arguments->given_count; i++)
		count += arguments->given[i].option == option;
	return count;
}

const char *cli_value_at(const struct cli_arguments *arguments, const char *name, size_t index)
{
	const struct cli_option *option = find_option(arguments->command, slice_from_string(name));

	assert(option);
	for (size_t i = 0; i < arguments->given_count; i++)
		if (arguments->given[i].option == option && index-- == 0)
			return arguments->given[i].value;
	return NULL;
}

enum cli_status cli_fail(const struct error *error)
{
	log_line("%s", error->text);
	return CLI_FAILED;
}

enum cli_status cli_wrong_usage(const struct cli_arguments *arguments, const char *format, ...)
{
	struct error cause;
	va_list values;

	va_start(values, format);
	vsnprintf(cause.text, sizeof(cause.text), format, values);
	va_end(values);
	log_line("%s; see 'ringside %s --help'", cause.text, arguments->command->name);
	return CLI_WRONG_USAGE;
}

static void print_option(const struct cli_option *option)
{
	int width = printf("  --%s %s", option->name, option->value_name ?: "");

	printf("%*s%s\n", MAX(HELP_COLUMN - width, 1), "", option->help);
}

static void print_help(const struct cli_command *command)
{
	printf("Usage: ringside %s%s%s%s\n\n%s\n", command->name,
	       command->options ? " [OPTION]..." : "", command->operands ? " " : "",
	       command->operands ?: "", command->summary);
	if (command->details)
		printf("\n%s\n", command->details);
	printf("\nOptions:\n");
	for (const struct cli_option *option = command->options; option && option->name; option++)
		print_option(option);
	print_option(&help_option);
}

static bool asks_for_help(size_t count, char **words)
{
	for (size_t i = 0; i < count && strcmp(words[i], "--") != 0; i++)
		if (strcmp(words[i], "--help") == 0 || strcmp(words[i], "-h") == 0)
			return true;
	return false;
}

/* Takes the option at `*index`, and moves past its value if that is a word of its own. */
static enum cli_status take_option(struct cli_arguments *arguments, size_t count, char **words,
				   size_t *index)
{
	const char *word = words[*index];
	const char *equals = strchrnul(word, '=');
	const char *value = *equals ? equals + 1 : NULL;
	struct slice written = slice_make(word, (size_t)(equals - word));
	const struct cli_option *option = NULL;

	if (slice_starts_with(written, SLICE("--")))
		option = find_option(arguments->command, slice_skip(written, 2));
	if (!option)
		return cli_wrong_usage(arguments, "unknown option '%.*s'", SLICE_PRINT(written));
	if (!option->repeats && cli_flag(arguments, option->name))
		return cli_wrong_usage(arguments, "--%s is given twice", option->name);
	if (!option->value_name && value)
		return cli_wrong_usage(arguments, "--%s takes no value", option->name);
	if (option->value_name && !value) {
		if (*index + 1 == count || strncmp(words[*index + 1], "--", 2) == 0)
			return cli_wrong_usage(arguments, "--%s needs a value, %s", option->name,
					       option->value_name);
		value = words[++*index];
	}
	arguments->given[arguments->given_count++] = (struct cli_given){ option, value };
	return CLI_DONE;
}

static enum cli_status parse(struct cli_arguments *arguments, size_t count, char **words)
{
	const struct cli_command *command = arguments->command;
	bool options_ended = false;

	for (size_t i = 0; i < count; i++) {
		if (options_ended || words[i][0] != '-' || !words[i][1])
			arguments->operands[arguments->operand_count++] = words[i];
		else if (strcmp(words[i], "--") == 0)
			options_ended = true;
		else if (take_option(arguments, count, words, &i) != CLI_DONE)
			return CLI_WRONG_USAGE;
	}
	if (arguments->operand_count < command->min_operands)
		return cli_wrong_usage(arguments, "%s needs %s", command->name, command->operands);
	if (arguments->operand_count > command->max_operands)
		return cli_wrong_usage(arguments, "unexpected argument '%s'",
				       arguments->operands[command->max_operands]);
	return CLI_DONE;
}

enum cli_status cli_run(const struct cli_command *command, size_t count, char **words)
{
	struct cli_arguments arguments = { .command = command };
	enum cli_status status = CLI_FAILED;

	if (asks_for_help(count, words)) {
		print_help(command);
		return CLI_DONE;
	}
	arguments.operands = calloc(count + 1, sizeof(*arguments.operands));
	arguments.given = calloc(count + 1, sizeof(*arguments.given));
	if (arguments.operands && arguments.given)
		status = parse(&arguments, count, words);
	else
		log_line("out of memory");
	if (status == CLI_DONE)
		status = command->run(&arguments);
	free(arguments.operands);
	free(arguments.given);
	return status;
}
