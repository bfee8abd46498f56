/* Takes a body in, at the pace of its fastest reader and in bounded memory. */
#pragma once

#include "cache/fill/private.h"

enum pump_result {
	PUMP_WAIT, /* for the origin, the store or the readers; the fill's task is run again */
	PUMP_END, /* the whole span has arrived */
	PUMP_SHORT, /* the response has ended, as it said it would, before the span */
	PUMP_UNSOUND, /* it has ended elsewhere than it said */
	PUMP_CUT,
	PUMP_ABANDONED, /* nobody reads it, and it is not worth finishing */
	PUMP_NO_MEMORY,
};

enum pump_result pump_body(struct fill *fill);

/* Frees the chunks that need not stay in memory. */
void pump_trim(struct fill *fill);
