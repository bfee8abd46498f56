/* What `ringside top` shows: two answers of /v1/status, turned into lines of rates. */
#pragma once

#include <jansson.h>

#include "base/buffer.h"

/* Appends lines of printable ASCII, each ended by a newline. `before` may be NULL. */
void top_view_draw(struct buffer *out, const json_t *before, const json_t *now);
