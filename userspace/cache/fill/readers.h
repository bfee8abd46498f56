/* What a fill shows its readers, who may be on any thread. Their own side is in fill.h. */
#pragma once

#include "cache/fill/private.h"
#include "net/stream.h"

/* What a connection to an origin buffers of a body that its other end is slow to take. */
#define FILL_BACKLOG_BYTES (2 * STREAM_INPUT_BYTES)

/* With the fill's lock held. */
void readers_attach_locked(struct fill *fill, struct fill_reader *reader, uint64_t position);
bool readers_may_expect_locked(const struct fill *fill, uint64_t position);
void readers_wake_locked(struct fill *fill);
void readers_show_locked(struct fill *fill); /* what has arrived, without waking them */

void readers_detach(struct fill_reader *reader);
bool readers_remain(struct fill *fill);

/* Tells them of a new state, and shows them what has arrived. */
void readers_announce(struct fill *fill, enum fill_state state);

/* Shows them what has arrived. */
void readers_reveal(struct fill *fill);
