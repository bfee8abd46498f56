/* The `kernel` section of a configuration. Only a restart applies a change to it. */
#pragma once

#include "config/types.h"
#include "net/cidr.h"

#define CONFIG_MAX_INTERFACES 16

enum config_xdp_mode {
	CONFIG_XDP_AUTO, /* native, else generic */
	CONFIG_XDP_NATIVE,
	CONFIG_XDP_GENERIC,
};

struct config_kernel {
	const char *pin_directory;
	struct string_list interfaces; /* empty without XDP */
	enum config_xdp_mode xdp_mode;
	unsigned syn_rate, syn_burst; /* for each source; a rate of 0 is no limit */
	bool steering;
	unsigned tunnel_port;
	int64_t second_chance_ms, heartbeat_timeout_ms;
	bool sockmap;
};

extern const struct value_type kernel_section;

bool kernel_settings_are_same(const struct config_kernel *a, const struct config_kernel *b);
