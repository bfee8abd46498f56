/* Where a configuration comes from. */
#pragma once

#include "config/types.h"

/* The command line of `serve`, unparsed. Whatever is given replaces the file's setting. */
struct config_flags {
	const char *file; /* --config */
	struct string_list origins; /* of the zone "default", made for any Host if need be */
	struct string_list listen, listen_tls;
	struct string_list stores; /* --store PATH[:SIZE], or ram:SIZE */
	const char *cert, *key, *workers, *control, *state;
	bool overwrite_store;

	/* Opens each file that is read: a descriptor, or -1 and errno. NULL for open(2). */
	int (*open_file)(void *context, const char *path);

	/* If set, it is given "FILE:LINE: warning: ..." for what is valid but cannot be meant. */
	void (*warn)(void *context, const char *text);
	void *context; /* for both */
};
