/* The checks that need several sections of a configuration at once. */
#pragma once

#include "config/schema.h"

/*
 * After the flags have been applied and the zones indexed. It also gives the admin listener its
 * default certificates, and tokens their zones' own spelling. `root` is the whole file.
 */
bool consistency_check(struct reader *reader, struct config *config,
		       const struct document_node *root);
