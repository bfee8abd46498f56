/* The `access_log` section of a configuration. */
#pragma once

#include "config/types.h"

enum config_log_format {
	CONFIG_LOG_JSON,
	CONFIG_LOG_COMBINED,
};

/* At most one of `file` and `socket` is set; with neither, there is no log. */
struct config_access_log {
	const char *file; /* "-" for standard output */
	const char *socket; /* the path of a Unix socket */
	enum config_log_format format;
};

extern const struct value_type log_section;
