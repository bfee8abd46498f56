/* The check of all listeners together, whichever sections name them. */
#pragma once

#include "config/schema.h"
#include "node/config.h"

bool consistency_check(struct reader *reader, const struct config *config,
		       const struct document_node *root);
