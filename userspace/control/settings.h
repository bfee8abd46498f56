/* The `control` and `admin` sections of a configuration. */
#pragma once

#include "config/types.h"

/* Each role includes those before it. */
enum config_role {
	CONFIG_ROLE_READ,
	CONFIG_ROLE_PURGE,
	CONFIG_ROLE_ADMIN,
};

struct config_token {
	const char *name; /* for the audit log */
	struct slice secret;
	enum config_role role;
	struct slice_list zones; /* names; empty for the whole node */
	unsigned line;
};

struct config_admin {
	struct address_list listen; /* empty without an admin listener */
	struct certificate_list certificates;
	LIST_OF(struct config_token) tokens;
};

struct config_control {
	const char *socket;
	const char *group;
};

extern const struct value_type control_section, admin_section;
