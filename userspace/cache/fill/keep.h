/*
 * Puts a fill's chunks and head in the store. The head is published before the readers see the last
 * byte, so that a client which has had a whole response finds it cached.
 */
#pragma once

#include "cache/fill/private.h"

/* Each is false if the fill must wait for the store; its task is scheduled again. */

/* Offers the chunks before `limit`. */
bool keep_chunks(struct fill *fill, struct window *window, const struct object *object,
		 uint64_t limit);

/* Once all has arrived, and any compression has finished: offers the rest, and then the head. */
bool keep_object(struct fill *fill);
