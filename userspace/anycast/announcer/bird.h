/* BIRD 2's configuration. It follows the devices of beacon.h, so no change of state rewrites it. */
#pragma once

#include "anycast/settings.h"
#include "base/buffer.h"

void bird_write_configuration(struct buffer *out, const struct config_anycast *settings);
