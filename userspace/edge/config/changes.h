/* Comparing settings between configurations, and blaming one for a failure. */
#pragma once

#include "edge/config/config.h"

/* Sets "FILE:LINE: cause", or the cause alone for line 0, which stands for a flag. Always false. */
bool setting_error(struct error *error, const struct config *config, unsigned line,
		   const struct error *cause);

/* Lists the keys that differ and that only a restart applies, separated by commas. */
void settings_needing_restart(const struct config *running, const struct config *wanted, char *text,
			      size_t size);
