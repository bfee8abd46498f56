/* The request that a fill sends. */
#pragma once

#include "cache/fill/private.h"

/* An overflow of the fill's arena reports a failure. */
void request_prepare(struct fill *fill, const struct fill_order *order);

void request_drop_conditions(struct fill *fill);
