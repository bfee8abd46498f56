/* The request that a fill sends. */
#pragma once

#include "cache/fill/private.h"

/* An overflow of the fill's arena reports a failure. */
void request_prepare(struct fill *fill, const struct fill_order *order);

void request_drop_conditions(struct fill *fill);

/* Leaves out those of the client that the object does not vary by. False if there were none. */
bool request_drop_credentials(struct fill *fill);

/* Changes the Range that the cache chose; an end of 0 asks for the whole. */
void request_set_span(struct fill *fill, struct range span);

/* Asks for the whole, in place of the cache's Range or the client's. */
void request_drop_ranges(struct fill *fill);

/* Asks for what the fill's object lacks of the span, if the origin still has that version. */
void request_ask_for_rest(struct fill *fill);
