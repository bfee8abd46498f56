/* The leader's request body, as a body that may outlive the leader. */
#pragma once

#include "cache/fill/private.h"

void upload_init(struct fill *fill);

/* The leader's body no longer wakes the fetch. */
void upload_detach(struct fill *fill);
