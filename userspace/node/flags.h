/* The flags of `serve`, read as if they were the file's keys. */
#pragma once

#include "config/schema.h"
#include "node/config.h"

/* Replaces the settings that the reader's flags give, and adds a listener if there is none. */
bool flags_apply(struct reader *reader, struct config *config);
