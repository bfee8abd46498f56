/* Whether and when a fill asks again for the rest of an object, after the origin has failed it. */
#pragma once

#include "cache/fill/private.h"

enum retry_cause {
	RETRY_SILENCE, /* no origin answered */
	RETRY_CUT, /* the body stopped short */
	RETRY_ERROR, /* the answer was an error that may pass */
	RETRY_REFUSAL, /* it was one that will not */
};

/* Whether the rest of the fill's object could be asked for at all. */
bool retry_is_possible(const struct fill *fill);

/* True if the request has been changed, and is to be sent after `pause_ms`. */
bool retry_plan(struct fill *fill, enum retry_cause cause, int64_t *pause_ms);
