/* What to tell someone who has written a key that does not exist. */
#pragma once

#include "config/schema.h"

enum hint_place {
	HINT_AT_TOP = 1 << 0,
	HINT_IN_ZONE = 1 << 1, /* or in a route */
	HINT_IN_ORIGIN = 1 << 2,
	HINT_ELSEWHERE = 1 << 3,
	HINT_ANYWHERE = HINT_AT_TOP | HINT_IN_ZONE | HINT_IN_ORIGIN | HINT_ELSEWHERE,
};

/* A table of these ends with a zeroed one. The first that fits applies. */
struct hint {
	enum hint_place places;
	const char *words; /* separated by spaces; a final "*" stands for any ending */
	const char *text;
};

/* Sets the reader's error for `name`, a key of `mapping` that `section` does not have. */
void advice_refuse_key(struct reader *reader, const struct value_type *section,
		       const struct document_node *mapping, const struct document_node *name);
