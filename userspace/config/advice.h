/* What to tell someone who has written a key that does not exist. */
#pragma once

#include "config/schema.h"

/* Sets the reader's error for `name`, a key of `mapping` that `section` does not have. */
void advice_refuse_key(struct reader *reader, const struct value_type *section,
		       const struct document_node *mapping, const struct document_node *name);
