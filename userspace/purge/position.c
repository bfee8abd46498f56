#include "purge/position.h"

#include <inttypes.h>
#include <stdio.h>

#define MAX_DIGITS 16

struct purge_position_text purge_position_format(const struct purge_position *position)
{
	struct purge_position_text result;

	snprintf(result.text, sizeof(result.text), "%" PRIx64 "-%" PRIx64 "-%" PRIx64 "-%" PRIx64,
		 position->log, position->sequence, position->mark, position->scope);
	return result;
}

static bool parse_number(struct slice text, uint64_t *number)
{
	*number = 0;
	for (size_t i = 0; i < text.length; i++) {
		char c = text.data[i];

		if ((c < '0' || c > '9') && (c < 'a' || c > 'f'))
			return false;
		*number = *number << 4 | (uint64_t)(c <= '9' ? c - '0' : c - 'a' + 10);
	}
	return text.length && text.length <= MAX_DIGITS;
}

bool purge_position_parse(struct purge_position *position, struct slice text)
{
	struct purge_position found;

	if (!parse_number(slice_cut(&text, '-'), &found.log) ||
	    !parse_number(slice_cut(&text, '-'), &found.sequence) ||
	    !parse_number(slice_cut(&text, '-'), &found.mark) || !parse_number(text, &found.scope))
		return false;
	*position = found;
	return true;
}

bool purge_position_equal(const struct purge_position *a, const struct purge_position *b)
{
	return a->log == b->log && a->sequence == b->sequence && a->mark == b->mark &&
	       a->scope == b->scope;
}

bool purge_position_covers(const struct purge_position *position,
			   const struct purge_position *other)
{
	return !other->log ||
	       (position->log == other->log && position->sequence >= other->sequence);
}
