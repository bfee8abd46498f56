/* Drops what a successful unsafe request may have changed (RFC 9111, section 4.4). */
#pragma once

#include "cache/fill/private.h"

void invalidate_after_response(struct fill *fill);
