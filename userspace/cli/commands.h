/* Every subcommand, in the order of --help. X(name) stands for `name_command`. */
#pragma once

#include "cli/cli.h"

/* clang-format off */
#define CLI_COMMANDS(X) \
	X(serve) \
	X(check) \
	X(status) \
	X(top) \
	X(explain) \
	X(purge) \
	X(warm) \
	X(put) \
	X(reload) \
	X(upgrade) \
	X(drain) \
	X(resume) \
	X(block) \
	X(unblock) \
	X(detach) \
	X(announce) \
	X(readmit) \
	X(cluster) \
	X(zone) \
	X(store) \
	X(sign)
/* clang-format on */

#define X(name) extern const struct cli_command name##_command;
CLI_COMMANDS(X)
#undef X
